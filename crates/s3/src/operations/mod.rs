//! The operations that are supported, and the role that each needs.

mod acl;
mod attributes;
mod buckets;
mod complete;
mod conditions;
mod copy;
mod delete;
mod get;
mod listing;
mod metadata;
mod multipart;
mod paging;
mod put;
mod settings;
mod store;
mod tags;

use s3s::dto::*;
use s3s::{S3, S3Request, S3Response, S3Result};

pub use self::store::{Admitted, OWNER, Store};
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
    Write "CreateBucket" buckets::create_bucket(CreateBucketInput) -> CreateBucketOutput;
    Admin "DeleteBucket" buckets::delete_bucket(DeleteBucketInput) -> DeleteBucketOutput;

    Read "ListObjects" listing::list_objects(ListObjectsInput) -> ListObjectsOutput;
    Read "ListObjectsV2" listing::list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output;
    Read "ListObjectVersions" listing::list_object_versions(ListObjectVersionsInput)
        -> ListObjectVersionsOutput;

    Read "GetObject" get::get_object(GetObjectInput) -> GetObjectOutput;
    Read "HeadObject" get::head_object(HeadObjectInput) -> HeadObjectOutput;
    Read "GetObjectAttributes" attributes::get_object_attributes(GetObjectAttributesInput)
        -> GetObjectAttributesOutput;
    Write "PutObject" put::put_object(PutObjectInput) -> PutObjectOutput;
    Write "CopyObject" copy::copy_object(CopyObjectInput) -> CopyObjectOutput;
    Write "DeleteObject" delete::delete_object(DeleteObjectInput) -> DeleteObjectOutput;
    Write "DeleteObjects" delete::delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput;

    Write "CreateMultipartUpload" multipart::create_multipart_upload(CreateMultipartUploadInput)
        -> CreateMultipartUploadOutput;
    Write "UploadPart" multipart::upload_part(UploadPartInput) -> UploadPartOutput;
    Write "UploadPartCopy" copy::upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput;
    Read "ListParts" multipart::list_parts(ListPartsInput) -> ListPartsOutput;
    Read "ListMultipartUploads" multipart::list_multipart_uploads(ListMultipartUploadsInput)
        -> ListMultipartUploadsOutput;
    Write "CompleteMultipartUpload" complete::complete_multipart_upload(CompleteMultipartUploadInput)
        -> CompleteMultipartUploadOutput;
    Write "AbortMultipartUpload" multipart::abort_multipart_upload(AbortMultipartUploadInput)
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
    Write "PutObjectAcl" acl::put_object_acl(PutObjectAclInput) -> PutObjectAclOutput;
    Read "GetBucketAcl" acl::get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput;
    Write "PutBucketAcl" acl::put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput;

    Read "GetBucketVersioning" settings::get_bucket_versioning(GetBucketVersioningInput)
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
    Read "GetBucketPolicy" settings::get_bucket_policy(GetBucketPolicyInput)
        -> GetBucketPolicyOutput;
    Read "GetBucketPolicyStatus" settings::get_bucket_policy_status(GetBucketPolicyStatusInput)
        -> GetBucketPolicyStatusOutput;
    Read "GetBucketCors" settings::get_bucket_cors(GetBucketCorsInput) -> GetBucketCorsOutput;
    Read "GetBucketLifecycleConfiguration"
        settings::get_bucket_lifecycle_configuration(GetBucketLifecycleConfigurationInput)
        -> GetBucketLifecycleConfigurationOutput;
    Read "GetBucketWebsite" settings::get_bucket_website(GetBucketWebsiteInput)
        -> GetBucketWebsiteOutput;
    Read "GetBucketReplication" settings::get_bucket_replication(GetBucketReplicationInput)
        -> GetBucketReplicationOutput;
    Read "GetBucketEncryption" settings::get_bucket_encryption(GetBucketEncryptionInput)
        -> GetBucketEncryptionOutput;
    Read "GetBucketOwnershipControls"
        settings::get_bucket_ownership_controls(GetBucketOwnershipControlsInput)
        -> GetBucketOwnershipControlsOutput;
    Read "GetPublicAccessBlock" settings::get_public_access_block(GetPublicAccessBlockInput)
        -> GetPublicAccessBlockOutput;
    Read "GetObjectLockConfiguration"
        settings::get_object_lock_configuration(GetObjectLockConfigurationInput)
        -> GetObjectLockConfigurationOutput;
    Read "GetObjectRetention" settings::get_object_retention(GetObjectRetentionInput)
        -> GetObjectRetentionOutput;
    Read "GetObjectLegalHold" settings::get_object_legal_hold(GetObjectLegalHoldInput)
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
    Admin "DeleteBucketPolicy" settings::delete_bucket_policy(DeleteBucketPolicyInput)
        -> DeleteBucketPolicyOutput;
    Admin "DeleteBucketCors" settings::delete_bucket_cors(DeleteBucketCorsInput)
        -> DeleteBucketCorsOutput;
    Admin "DeleteBucketLifecycle" settings::delete_bucket_lifecycle(DeleteBucketLifecycleInput)
        -> DeleteBucketLifecycleOutput;
    Admin "DeleteBucketWebsite" settings::delete_bucket_website(DeleteBucketWebsiteInput)
        -> DeleteBucketWebsiteOutput;
    Admin "DeleteBucketReplication"
        settings::delete_bucket_replication(DeleteBucketReplicationInput)
        -> DeleteBucketReplicationOutput;
    Admin "DeleteBucketEncryption" settings::delete_bucket_encryption(DeleteBucketEncryptionInput)
        -> DeleteBucketEncryptionOutput;
    Admin "DeleteBucketOwnershipControls"
        settings::delete_bucket_ownership_controls(DeleteBucketOwnershipControlsInput)
        -> DeleteBucketOwnershipControlsOutput;
    Admin "DeletePublicAccessBlock"
        settings::delete_public_access_block(DeletePublicAccessBlockInput)
        -> DeletePublicAccessBlockOutput;
    Write "RestoreObject" settings::restore_object(RestoreObjectInput) -> RestoreObjectOutput;
}
