//! The three listings of a bucket's objects.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use regrow_catalog::model::VersionName;
use regrow_catalog::rows::Head;
use regrow_objects::Query;
use s3s::S3Request;
use s3s::dto::*;

use super::paging::{Page, Place, Scope};
use super::store::{STORAGE_CLASS, Store, owner, timestamp, version_name};
use crate::refusal::{Code, Refusal, Result, refuse};

async fn list(
    store: &Store,
    bucket: &str,
    scope: &Scope,
    after: Option<String>,
    with_owner: bool,
) -> Result<Page<(), Object>> {
    let describe = |(key, head): (String, Head)| {
        let object = Object {
            e_tag: Some(ETag::Strong(head.etag())),
            key: scope.show(&key),
            last_modified: Some(timestamp(head.summary.stored_unix_ms)),
            owner: owner().filter(|_| with_owner),
            size: Some(head.summary.size as i64),
            storage_class: Some(ObjectStorageClass::from_static(STORAGE_CLASS)),
            ..Default::default()
        };
        (Place { key, id: None }, object)
    };
    let fetch = |after: Option<Place<()>>, limit| async move {
        let after = after.as_ref().map(|place| place.key.as_str());
        let query = Query { pool: bucket.parse()?, prefix: &scope.prefix, after, limit };
        let page = store.objects.list(query).await?;
        Ok((page.objects.into_iter().map(describe).collect(), page.more))
    };
    scope.page(after.map(|key| Place { key, id: None }), fetch).await
}

pub async fn list_objects(
    store: &Store,
    request: S3Request<ListObjectsInput>,
) -> Result<ListObjectsOutput> {
    let ListObjectsInput { bucket, delimiter, encoding_type, marker, max_keys, prefix, .. } =
        request.input;
    let scope = Scope::new(prefix, delimiter, max_keys, &encoding_type)?;
    let page = list(store, &bucket, &scope, marker.clone(), true).await?;
    Ok(ListObjectsOutput {
        name: Some(bucket),
        marker: scope.show(&marker.unwrap_or_default()),
        max_keys: Some(scope.limit as i32),
        is_truncated: Some(page.next.is_some()),
        next_marker: page.next.and_then(|next| scope.show(&next.key)),
        contents: Some(page.entries),
        common_prefixes: Some(page.common_prefixes),
        delimiter: scope.show_delimiter(),
        encoding_type,
        prefix: Some(scope.show_prefix_sparingly()),
        ..Default::default()
    })
}

fn read_token(token: &str) -> Result<String> {
    let key = URL_SAFE_NO_PAD.decode(token).ok().and_then(|key| String::from_utf8(key).ok());
    key.ok_or_else(|| {
        Refusal::new(Code::InvalidArgument, "the continuation token is not from a listing")
    })
}

pub async fn list_objects_v2(
    store: &Store,
    request: S3Request<ListObjectsV2Input>,
) -> Result<ListObjectsV2Output> {
    let input = request.input;
    let scope = Scope::new(input.prefix, input.delimiter, input.max_keys, &input.encoding_type)?;
    let token = input.continuation_token.as_deref().filter(|token| !token.is_empty());
    let after = token.map(read_token).transpose()?.or(input.start_after.clone());
    let page = list(store, &input.bucket, &scope, after, input.fetch_owner == Some(true)).await?;
    Ok(ListObjectsV2Output {
        name: Some(input.bucket),
        prefix: scope.show(&scope.prefix),
        max_keys: Some(scope.limit as i32),
        key_count: Some((page.entries.len() + page.common_prefixes.len()) as i32),
        continuation_token: input.continuation_token,
        is_truncated: Some(page.next.is_some()),
        next_continuation_token: page.next.map(|next| URL_SAFE_NO_PAD.encode(next.key)),
        contents: Some(page.entries),
        common_prefixes: Some(page.common_prefixes),
        delimiter: scope.show_delimiter(),
        encoding_type: input.encoding_type,
        start_after: input.start_after.and_then(|key| scope.show(&key)),
        ..Default::default()
    })
}

pub async fn list_object_versions(
    store: &Store,
    request: S3Request<ListObjectVersionsInput>,
) -> Result<ListObjectVersionsOutput> {
    let input = request.input;
    let scope = Scope::new(input.prefix, input.delimiter, input.max_keys, &input.encoding_type)?;
    let id = version_name(&input.version_id_marker.clone().filter(|id| !id.is_empty()))?;
    let after = input.key_marker.clone().filter(|key| !key.is_empty()).map(|key| Place { key, id });
    if id.is_some() && after.is_none() {
        return refuse(Code::InvalidArgument, "a version-id-marker needs a key-marker");
    }
    let (bucket, scope) = (&input.bucket, &scope);
    let fetch = |after: Option<Place<VersionName>>, limit| async move {
        let (after, id) = after.as_ref().map(|place| (place.key.as_str(), place.id)).unzip();
        let query = Query { pool: bucket.parse()?, prefix: &scope.prefix, after, limit };
        let page = store.objects.list_versions(query, id.flatten()).await?;
        let place = |(key, head): (String, Head)| {
            (Place { key: key.clone(), id: Some(head.rank.name()) }, (key, head))
        };
        Ok((page.objects.into_iter().map(place).collect(), page.more))
    };
    let page = scope.page(after, fetch).await?;
    let (mut versions, mut markers) = (Vec::new(), Vec::new());
    for (key, head) in page.entries {
        let (key, owner, version_id) =
            (scope.show(&key), owner(), Some(head.rank.name().to_string()));
        let is_latest = Some(head.covered_unix_ms.is_none());
        let last_modified = Some(timestamp(head.summary.stored_unix_ms));
        if head.is_marker {
            markers.push(DeleteMarkerEntry { is_latest, key, last_modified, owner, version_id });
            continue;
        }
        versions.push(ObjectVersion {
            e_tag: Some(ETag::Strong(head.etag())),
            size: Some(head.summary.size as i64),
            storage_class: Some(ObjectVersionStorageClass::from_static(STORAGE_CLASS)),
            is_latest,
            key,
            last_modified,
            owner,
            version_id,
            ..Default::default()
        });
    }
    Ok(ListObjectVersionsOutput {
        name: Some(input.bucket),
        prefix: scope.show(&scope.prefix),
        key_marker: scope.show(&input.key_marker.unwrap_or_default()),
        version_id_marker: Some(input.version_id_marker.unwrap_or_default()),
        max_keys: Some(scope.limit as i32),
        is_truncated: Some(page.next.is_some()),
        // After a common prefix any will do, since the rest of its group is skipped.
        next_version_id_marker: (page.next.as_ref())
            .map(|next| next.id.unwrap_or(VersionName::Null).to_string()),
        next_key_marker: page.next.and_then(|next| scope.show(&next.key)),
        versions: Some(versions),
        delete_markers: Some(markers),
        common_prefixes: Some(page.common_prefixes),
        delimiter: scope.show_delimiter(),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}
