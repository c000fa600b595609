//! The versioning and the encryption of a bucket.

use regrow_catalog::model::Versioning;
use s3s::S3Request;
use s3s::dto::*;

use super::store::{Store, absent};
use crate::refusal::{Code, Result, refuse};

pub async fn get_bucket_versioning(
    store: &Store,
    request: S3Request<GetBucketVersioningInput>,
) -> Result<GetBucketVersioningOutput> {
    let status = match store.pool(&request.input.bucket).await?.protection.versioning {
        Versioning::Off => None,
        Versioning::On => Some(BucketVersioningStatus::ENABLED),
        Versioning::Suspended => Some(BucketVersioningStatus::SUSPENDED),
    };
    Ok(GetBucketVersioningOutput {
        status: status.map(BucketVersioningStatus::from_static),
        ..Default::default()
    })
}

pub async fn put_bucket_versioning(
    store: &Store,
    request: S3Request<PutBucketVersioningInput>,
) -> Result<PutBucketVersioningOutput> {
    let VersioningConfiguration { mfa_delete, status } = &request.input.versioning_configuration;
    if mfa_delete.as_ref().is_some_and(|it| it.as_str() != MFADelete::DISABLED) {
        return refuse(Code::NotImplemented, "MFA delete is not supported; use object locks");
    }
    let versioning = match status.as_ref().map(BucketVersioningStatus::as_str) {
        Some(BucketVersioningStatus::ENABLED) => Versioning::On,
        Some(BucketVersioningStatus::SUSPENDED) => Versioning::Suspended,
        _ => return refuse(Code::MalformedXML, "the Status is Enabled or Suspended"),
    };
    store.configure(&request.input.bucket, |it| it.protection.versioning = versioning).await?;
    Ok(PutBucketVersioningOutput::default())
}

pub async fn get_bucket_encryption(
    store: &Store,
    request: S3Request<GetBucketEncryptionInput>,
) -> Result<GetBucketEncryptionOutput> {
    if !store.pool(&request.input.bucket).await?.protection.encrypts {
        return absent("ServerSideEncryptionConfigurationNotFoundError", "encryption");
    }
    let sse_algorithm = ServerSideEncryption::from_static(ServerSideEncryption::AES256);
    let default = ServerSideEncryptionByDefault { kms_master_key_id: None, sse_algorithm };
    let rule = ServerSideEncryptionRule {
        apply_server_side_encryption_by_default: Some(default),
        bucket_key_enabled: Some(false),
    };
    let configuration = ServerSideEncryptionConfiguration { rules: vec![rule] };
    Ok(GetBucketEncryptionOutput { server_side_encryption_configuration: Some(configuration) })
}

pub async fn put_bucket_encryption(
    store: &Store,
    request: S3Request<PutBucketEncryptionInput>,
) -> Result<PutBucketEncryptionOutput> {
    let [ServerSideEncryptionRule { apply_server_side_encryption_by_default: Some(default), .. }] =
        &request.input.server_side_encryption_configuration.rules[..]
    else {
        return refuse(Code::MalformedXML, "there must be one Rule, with an SSEAlgorithm");
    };
    let names_a_key = default.kms_master_key_id.as_ref().is_some_and(|id| !id.is_empty());
    if default.sse_algorithm.as_str() != ServerSideEncryption::AES256 || names_a_key {
        return refuse(
            Code::NotImplemented,
            "the only encryption is AES256, with the coordinator's keys",
        );
    }
    store.configure(&request.input.bucket, |it| it.protection.encrypts = true).await?;
    Ok(PutBucketEncryptionOutput::default())
}

pub async fn delete_bucket_encryption(
    store: &Store,
    request: S3Request<DeleteBucketEncryptionInput>,
) -> Result<DeleteBucketEncryptionOutput> {
    store.configure(&request.input.bucket, |it| it.protection.encrypts = false).await?;
    Ok(DeleteBucketEncryptionOutput::default())
}
