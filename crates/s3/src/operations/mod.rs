//! The operations that are supported, and the role that each needs.

mod acl;
mod attributes;
mod buckets;
mod complete;
mod conditions;
mod copy;
mod cors;
mod delete;
mod documents;
mod get;
mod lifecycle;
mod listing;
mod locks;
mod metadata;
mod multipart;
mod paging;
mod policy;
mod protection;
mod public;
mod put;
mod receipt;
mod settings;
mod store;
mod tags;

use s3s::dto::*;
use s3s::{S3, S3Request, S3Response, S3Result};

pub use self::acl::PUBLIC_READ;
pub use self::buckets::LOCKS;
pub use self::cors::Wish;
pub use self::locks::{HOLD, MODE, UNTIL};
pub use self::receipt::{AES256, ENCRYPTION};
pub use self::store::{Admitted, OWNER, Store, unsigned};
pub use self::tags::of_form as tags_of_form;
use crate::keys::Role;

macro_rules! operations {
    ($($role:ident $name:literal $module:ident::$method:ident($input:ty) -> $output:ty;)*) => {
        /// `None` for an operation that is not supported.
        pub fn role_for(operation: &str) -> Option<Role> {
            match operation {
                $($name => Some(Role::$role),)*
                _ => None,
            }
        }

        #[async_trait::async_trait]
        impl S3 for Store {
            $(async fn $method(&self, request: S3Request<$input>) -> S3Result<S3Response<$output>> {
                let request = store::as_admitted(request)?;
                Ok(store::Reply::into_response($module::$method(self, request).await?))
            })*
        }
    };
}

operations! {
    Read "ListBuckets" buckets::list_buckets(ListBucketsInput) -> ListBucketsOutput;
    Read "HeadBucket" buckets::head_bucket(HeadBucketInput) -> HeadBucketOutput;
    Read "GetBucketLocation" buckets::get_bucket_location(GetBucketLocationInput)
        -> GetBucketLocationOutput;
    // Clients ask for a bucket that is there already. To make a new one takes an admin.
    Append "CreateBucket" buckets::create_bucket(CreateBucketInput) -> CreateBucketOutput;
    Admin "DeleteBucket" buckets::delete_bucket(DeleteBucketInput) -> DeleteBucketOutput;

    Read "ListObjects" listing::list_objects(ListObjectsInput) -> ListObjectsOutput;
    Read "ListObjectsV2" listing::list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output;
    Read "ListObjectVersions" listing::list_object_versions(ListObjectVersionsInput)
        -> ListObjectVersionsOutput;

    Read "GetObject" get::get_object(GetObjectInput) -> GetObjectOutput;
    Read "HeadObject" get::head_object(HeadObjectInput) -> HeadObjectOutput;
    Read "GetObjectAttributes" attributes::get_object_attributes(GetObjectAttributesInput)
        -> GetObjectAttributesOutput;
    Append "PutObject" put::put_object(PutObjectInput) -> PutObjectOutput;
    Append "CopyObject" copy::copy_object(CopyObjectInput) -> CopyObjectOutput;
    Append "DeleteObject" delete::delete_object(DeleteObjectInput) -> DeleteObjectOutput;
    Append "DeleteObjects" delete::delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput;

    Append "CreateMultipartUpload" multipart::create_multipart_upload(CreateMultipartUploadInput)
        -> CreateMultipartUploadOutput;
    Append "UploadPart" multipart::upload_part(UploadPartInput) -> UploadPartOutput;
    Append "UploadPartCopy" copy::upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput;
    Read "ListParts" multipart::list_parts(ListPartsInput) -> ListPartsOutput;
    Read "ListMultipartUploads" multipart::list_multipart_uploads(ListMultipartUploadsInput)
        -> ListMultipartUploadsOutput;
    Append "CompleteMultipartUpload" complete::complete_multipart_upload(CompleteMultipartUploadInput)
        -> CompleteMultipartUploadOutput;
    Append "AbortMultipartUpload" multipart::abort_multipart_upload(AbortMultipartUploadInput)
        -> AbortMultipartUploadOutput;

    Read "GetObjectTagging" tags::get_object_tagging(GetObjectTaggingInput)
        -> GetObjectTaggingOutput;
    Write "PutObjectTagging" tags::put_object_tagging(PutObjectTaggingInput)
        -> PutObjectTaggingOutput;
    Write "DeleteObjectTagging" tags::delete_object_tagging(DeleteObjectTaggingInput)
        -> DeleteObjectTaggingOutput;
    Read "GetBucketTagging" tags::get_bucket_tagging(GetBucketTaggingInput)
        -> GetBucketTaggingOutput;
    Write "PutBucketTagging" tags::put_bucket_tagging(PutBucketTaggingInput)
        -> PutBucketTaggingOutput;
    Write "DeleteBucketTagging" tags::delete_bucket_tagging(DeleteBucketTaggingInput)
        -> DeleteBucketTaggingOutput;

    Read "GetObjectAcl" acl::get_object_acl(GetObjectAclInput) -> GetObjectAclOutput;
    Append "PutObjectAcl" acl::put_object_acl(PutObjectAclInput) -> PutObjectAclOutput;
    Read "GetBucketAcl" acl::get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput;
    Append "PutBucketAcl" acl::put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput;

    Admin "PutBucketVersioning" protection::put_bucket_versioning(PutBucketVersioningInput)
        -> PutBucketVersioningOutput;
    Admin "PutBucketEncryption" protection::put_bucket_encryption(PutBucketEncryptionInput)
        -> PutBucketEncryptionOutput;
    Admin "PutObjectLockConfiguration" locks::put_object_lock_configuration(PutObjectLockConfigurationInput)
        -> PutObjectLockConfigurationOutput;
    Append "PutObjectRetention" locks::put_object_retention(PutObjectRetentionInput)
        -> PutObjectRetentionOutput;
    Append "PutObjectLegalHold" locks::put_object_legal_hold(PutObjectLegalHoldInput)
        -> PutObjectLegalHoldOutput;
    Admin "PutBucketLifecycleConfiguration" lifecycle::put_bucket_lifecycle_configuration(PutBucketLifecycleConfigurationInput)
        -> PutBucketLifecycleConfigurationOutput;
    Admin "PutBucketCors" cors::put_bucket_cors(PutBucketCorsInput) -> PutBucketCorsOutput;
    Admin "PutBucketPolicy" public::put_bucket_policy(PutBucketPolicyInput)
        -> PutBucketPolicyOutput;

    Read "GetBucketVersioning" protection::get_bucket_versioning(GetBucketVersioningInput)
        -> GetBucketVersioningOutput;
    Read "GetBucketAccelerateConfiguration"
        settings::get_bucket_accelerate_configuration(GetBucketAccelerateConfigurationInput)
        -> GetBucketAccelerateConfigurationOutput;
    Read "GetBucketLogging" settings::get_bucket_logging(GetBucketLoggingInput)
        -> GetBucketLoggingOutput;
    Read "GetBucketNotificationConfiguration"
        settings::get_bucket_notification_configuration(GetBucketNotificationConfigurationInput)
        -> GetBucketNotificationConfigurationOutput;
    Read "GetBucketRequestPayment"
        settings::get_bucket_request_payment(GetBucketRequestPaymentInput)
        -> GetBucketRequestPaymentOutput;
    Read "GetBucketPolicy" public::get_bucket_policy(GetBucketPolicyInput)
        -> GetBucketPolicyOutput;
    Read "GetBucketPolicyStatus" public::get_bucket_policy_status(GetBucketPolicyStatusInput)
        -> GetBucketPolicyStatusOutput;
    Read "GetBucketCors" cors::get_bucket_cors(GetBucketCorsInput) -> GetBucketCorsOutput;
    Read "GetBucketLifecycleConfiguration"
        lifecycle::get_bucket_lifecycle_configuration(GetBucketLifecycleConfigurationInput)
        -> GetBucketLifecycleConfigurationOutput;
    Read "GetBucketWebsite" settings::get_bucket_website(GetBucketWebsiteInput)
        -> GetBucketWebsiteOutput;
    Read "GetBucketReplication" settings::get_bucket_replication(GetBucketReplicationInput)
        -> GetBucketReplicationOutput;
    Read "GetBucketEncryption" protection::get_bucket_encryption(GetBucketEncryptionInput)
        -> GetBucketEncryptionOutput;
    Read "GetBucketOwnershipControls"
        settings::get_bucket_ownership_controls(GetBucketOwnershipControlsInput)
        -> GetBucketOwnershipControlsOutput;
    Read "GetPublicAccessBlock" settings::get_public_access_block(GetPublicAccessBlockInput)
        -> GetPublicAccessBlockOutput;
    Read "GetObjectLockConfiguration"
        locks::get_object_lock_configuration(GetObjectLockConfigurationInput)
        -> GetObjectLockConfigurationOutput;
    Read "GetObjectRetention" locks::get_object_retention(GetObjectRetentionInput)
        -> GetObjectRetentionOutput;
    Read "GetObjectLegalHold" locks::get_object_legal_hold(GetObjectLegalHoldInput)
        -> GetObjectLegalHoldOutput;
    Read "GetBucketAnalyticsConfiguration"
        settings::get_bucket_analytics_configuration(GetBucketAnalyticsConfigurationInput)
        -> GetBucketAnalyticsConfigurationOutput;
    Read "ListBucketAnalyticsConfigurations"
        settings::list_bucket_analytics_configurations(ListBucketAnalyticsConfigurationsInput)
        -> ListBucketAnalyticsConfigurationsOutput;
    Read "GetBucketIntelligentTieringConfiguration"
        settings::get_bucket_intelligent_tiering_configuration(GetBucketIntelligentTieringConfigurationInput)
        -> GetBucketIntelligentTieringConfigurationOutput;
    Read "ListBucketIntelligentTieringConfigurations"
        settings::list_bucket_intelligent_tiering_configurations(ListBucketIntelligentTieringConfigurationsInput)
        -> ListBucketIntelligentTieringConfigurationsOutput;
    Read "GetBucketInventoryConfiguration"
        settings::get_bucket_inventory_configuration(GetBucketInventoryConfigurationInput)
        -> GetBucketInventoryConfigurationOutput;
    Read "ListBucketInventoryConfigurations"
        settings::list_bucket_inventory_configurations(ListBucketInventoryConfigurationsInput)
        -> ListBucketInventoryConfigurationsOutput;
    Read "GetBucketMetricsConfiguration"
        settings::get_bucket_metrics_configuration(GetBucketMetricsConfigurationInput)
        -> GetBucketMetricsConfigurationOutput;
    Read "ListBucketMetricsConfigurations"
        settings::list_bucket_metrics_configurations(ListBucketMetricsConfigurationsInput)
        -> ListBucketMetricsConfigurationsOutput;
    Admin "DeleteBucketPolicy" public::delete_bucket_policy(DeleteBucketPolicyInput)
        -> DeleteBucketPolicyOutput;
    Admin "DeleteBucketCors" cors::delete_bucket_cors(DeleteBucketCorsInput)
        -> DeleteBucketCorsOutput;
    Admin "DeleteBucketLifecycle" lifecycle::delete_bucket_lifecycle(DeleteBucketLifecycleInput)
        -> DeleteBucketLifecycleOutput;
    Admin "DeleteBucketWebsite" settings::delete_bucket_website(DeleteBucketWebsiteInput)
        -> DeleteBucketWebsiteOutput;
    Admin "DeleteBucketReplication"
        settings::delete_bucket_replication(DeleteBucketReplicationInput)
        -> DeleteBucketReplicationOutput;
    Admin "DeleteBucketEncryption" protection::delete_bucket_encryption(DeleteBucketEncryptionInput)
        -> DeleteBucketEncryptionOutput;
    Admin "DeleteBucketOwnershipControls"
        settings::delete_bucket_ownership_controls(DeleteBucketOwnershipControlsInput)
        -> DeleteBucketOwnershipControlsOutput;
    Admin "DeletePublicAccessBlock"
        settings::delete_public_access_block(DeletePublicAccessBlockInput)
        -> DeletePublicAccessBlockOutput;
    Write "RestoreObject" settings::restore_object(RestoreObjectInput) -> RestoreObjectOutput;
}
