//! Refuses a parameter that asks for another operation than the one that s3s has chosen.
//!
//! s3s takes a request with a subresource that it does not know for the plain operation on its path.
//! So `DELETE /bucket?something` would remove the bucket. Other unknown parameters mean nothing.

use super::head::is_header;
use crate::query::Query;
use crate::refusal::{Code, Result, refuse};

/// Each selects an operation, whatever its value.
const SUBRESOURCES: &str = "abac accelerate acl analytics annotation attributes cors delete \
    encryption intelligent-tiering inventory legal-hold lifecycle location logging \
    metadataConfiguration metadataInventoryTable metadataJournalTable metadataTable metrics \
    notification object-lock ownershipControls policy policyStatus publicAccessBlock renameObject \
    replication requestPayment restore retention select session tagging torrent uploads versioning \
    versions website";

/// Each narrows what an operation acts on.
const ARGUMENTS: &str = "bucket-region continuation-token delimiter encoding-type fetch-owner id \
    key-marker list-type marker max-buckets max-keys max-parts max-uploads part-number-marker \
    partNumber prefix start-after upload-id-marker uploadId version-id-marker versionId";

fn is_among(names: &str, name: &str) -> bool {
    names.split(' ').any(|known| known.eq_ignore_ascii_case(name))
}

/// Amazon adds new ones, and each is a word without a value.
fn is_subresource(name: &str, value: &str) -> bool {
    if !value.is_empty() {
        return is_among(SUBRESOURCES, name);
    }
    let is_known = is_among(ARGUMENTS, name)
        || is_header(&name.to_ascii_lowercase())
        || name.starts_with("response-")
        || name.starts_with(['x', 'X']) && name[1..].starts_with('-');
    !is_known && name.starts_with(|first: char| first.is_ascii_alphabetic())
}

pub fn check(operation: &str, query: &Query) -> Result<()> {
    // To ignore it would put or list something other than what was meant.
    let takes_version = operation.contains("Object")
        && !operation.starts_with("List")
        && !matches!(operation, "PutObject" | "CopyObject" | "DeleteObjects");
    if !takes_version && query.get("versionId").is_some_and(|id| id != "null") {
        return refuse(Code::InvalidArgument, format!("{operation} takes no versionId"));
    }
    let is_plain_change = matches!(
        operation,
        "PutObject" | "CopyObject" | "DeleteObject" | "CreateBucket" | "DeleteBucket"
    );
    let is_plain_read = matches!(
        operation,
        "GetObject" | "HeadObject" | "HeadBucket" | "ListBuckets" | "ListObjects" | "ListObjectsV2"
    );
    let is_on_an_upload = matches!(
        operation,
        "UploadPart"
            | "UploadPartCopy"
            | "ListParts"
            | "CompleteMultipartUpload"
            | "AbortMultipartUpload"
    );
    let selects = |&(name, value): &(&str, &str)| {
        // Browsers add words such as `?v=` or `?nocache` to get around a cache.
        if matches!(operation, "GetObject" | "HeadObject") {
            return is_among(SUBRESOURCES, name);
        }
        // A condition counts only as a header.
        let is_condition = !is_plain_read && name.to_ascii_lowercase().starts_with("if-");
        // `PUT /bucket/key?uploadId=…` without its part's number is no put of the whole object.
        is_subresource(name, value)
            || is_condition
            || is_plain_change && name != "versionId" && is_among(ARGUMENTS, name)
    };
    let names: Vec<&str> = query.pairs().filter(selects).map(|(name, _)| name).collect();
    let expected = if is_plain_change || is_plain_read || is_on_an_upload { 0 } else { 1 };
    if names.len() > expected {
        let cause = format!("a request with {:?} is not supported here", names.join("&"));
        return refuse(Code::NotImplemented, cause);
    }
    Ok(())
}
