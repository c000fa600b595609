//! The settings that no bucket or object can have. Each reads as at Amazon when it is not set.
//!
//! Tools ask for these on their way to other things, and misread `NotImplemented`.

use s3s::S3Request;
use s3s::dto::*;

use super::store::{Store, absent};
use crate::refusal::{Code, Result, refuse};

fn empty<Output: Default>() -> Result<Output> {
    Ok(Output::default())
}

/// Each gives its outcome for any bucket that exists.
macro_rules! constants {
    ($($method:ident($input:ty) -> $output:ty = $outcome:expr;)*) => {
        $(pub async fn $method(store: &Store, request: S3Request<$input>) -> Result<$output> {
            store.pool(&request.input.bucket).await?;
            $outcome
        })*
    };
}

constants! {
    get_bucket_accelerate_configuration(GetBucketAccelerateConfigurationInput)
        -> GetBucketAccelerateConfigurationOutput = empty();
    get_bucket_logging(GetBucketLoggingInput) -> GetBucketLoggingOutput = empty();
    get_bucket_notification_configuration(GetBucketNotificationConfigurationInput)
        -> GetBucketNotificationConfigurationOutput = empty();
    get_bucket_request_payment(GetBucketRequestPaymentInput) -> GetBucketRequestPaymentOutput
        = Ok(GetBucketRequestPaymentOutput { payer: Some(Payer::from_static(Payer::BUCKET_OWNER)) });
    get_bucket_website(GetBucketWebsiteInput) -> GetBucketWebsiteOutput
        = absent("NoSuchWebsiteConfiguration", "website");
    get_bucket_replication(GetBucketReplicationInput) -> GetBucketReplicationOutput
        = absent("ReplicationConfigurationNotFoundError", "replication");
    get_bucket_ownership_controls(GetBucketOwnershipControlsInput)
        -> GetBucketOwnershipControlsOutput
        = absent("OwnershipControlsNotFoundError", "ownership controls");
    get_public_access_block(GetPublicAccessBlockInput) -> GetPublicAccessBlockOutput
        = absent("NoSuchPublicAccessBlockConfiguration", "block of public access");
    get_bucket_analytics_configuration(GetBucketAnalyticsConfigurationInput)
        -> GetBucketAnalyticsConfigurationOutput
        = absent("NoSuchConfiguration", "such configuration");
    list_bucket_analytics_configurations(ListBucketAnalyticsConfigurationsInput)
        -> ListBucketAnalyticsConfigurationsOutput
        = Ok(ListBucketAnalyticsConfigurationsOutput {
            is_truncated: Some(false),
            ..Default::default()
        });
    get_bucket_intelligent_tiering_configuration(GetBucketIntelligentTieringConfigurationInput)
        -> GetBucketIntelligentTieringConfigurationOutput
        = absent("NoSuchConfiguration", "such configuration");
    list_bucket_intelligent_tiering_configurations(ListBucketIntelligentTieringConfigurationsInput)
        -> ListBucketIntelligentTieringConfigurationsOutput
        = Ok(ListBucketIntelligentTieringConfigurationsOutput {
            is_truncated: Some(false),
            ..Default::default()
        });
    get_bucket_inventory_configuration(GetBucketInventoryConfigurationInput)
        -> GetBucketInventoryConfigurationOutput
        = absent("NoSuchConfiguration", "such configuration");
    list_bucket_inventory_configurations(ListBucketInventoryConfigurationsInput)
        -> ListBucketInventoryConfigurationsOutput
        = Ok(ListBucketInventoryConfigurationsOutput {
            is_truncated: Some(false),
            ..Default::default()
        });
    get_bucket_metrics_configuration(GetBucketMetricsConfigurationInput)
        -> GetBucketMetricsConfigurationOutput
        = absent("NoSuchConfiguration", "such configuration");
    list_bucket_metrics_configurations(ListBucketMetricsConfigurationsInput)
        -> ListBucketMetricsConfigurationsOutput
        = Ok(ListBucketMetricsConfigurationsOutput {
            is_truncated: Some(false),
            ..Default::default()
        });
    delete_bucket_website(DeleteBucketWebsiteInput) -> DeleteBucketWebsiteOutput = empty();
    delete_bucket_replication(DeleteBucketReplicationInput) -> DeleteBucketReplicationOutput
        = empty();
    delete_bucket_ownership_controls(DeleteBucketOwnershipControlsInput)
        -> DeleteBucketOwnershipControlsOutput = empty();
    delete_public_access_block(DeletePublicAccessBlockInput) -> DeletePublicAccessBlockOutput
        = empty();
}

pub async fn restore_object(
    store: &Store,
    request: S3Request<RestoreObjectInput>,
) -> Result<RestoreObjectOutput> {
    store.open(&request.input.bucket, &request.input.key, &request.input.version_id).await?;
    refuse(Code::InvalidObjectState, "the object is not archived, and can be read as it is")
}
