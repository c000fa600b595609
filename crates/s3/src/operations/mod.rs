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
mod store;
mod tags;

use s3s::dto::*;
use s3s::{S3, S3Request, S3Response, S3Result};

pub use self::store::Store;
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
    Read "GetBucketVersioning" buckets::get_bucket_versioning(GetBucketVersioningInput)
        -> GetBucketVersioningOutput;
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
}
