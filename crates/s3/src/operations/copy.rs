//! Copies an object, or a range of it into a part. The data is read and stored anew.

use std::ops::Range;

use percent_encoding::percent_decode_str;
use regrow_objects::Version;
use s3s::S3Request;
use s3s::dto::{self, *};

use super::metadata::{self, REDIRECT, USUAL_HEADERS};
use super::put::{Intake, Target, store_object};
use super::store::{Store, etag, signer, timestamp};
use super::{conditions, multipart, tags};
use crate::checksum::{Kind, checksums, with_checksums};
use crate::digests::Digests;
use crate::keys::Key;
use crate::query::header;
use crate::refusal::{Code, Refusal, Result, refuse};
use crate::versions::check_version;

/// Finds the object that `x-amz-copy-source` names, as `[/]BUCKET/KEY[?versionId=…]`.
async fn find_source(store: &Store, signer: &Key, source: &str) -> Result<Version> {
    let (path, version) = source.split_once("?versionId=").unzip();
    let path = path.unwrap_or(source);
    let open = async |path: &str| {
        let decoded = percent_decode_str(path).decode_utf8().unwrap_or_default();
        let names = decoded.strip_prefix('/').unwrap_or(&decoded).split_once('/');
        let Some((bucket, key)) = names.filter(|(bucket, _)| !bucket.starts_with("arn:aws")) else {
            return refuse(
                Code::InvalidArgument,
                "the source must be BUCKET/KEY, in escaped UTF-8",
            );
        };
        if !signer.opens(bucket) {
            return refuse(Code::AccessDenied, "this key is not for the source's bucket");
        }
        check_version(version, Code::InvalidArgument)?;
        store.open(bucket, key).await
    };
    if !path.contains('+') {
        return open(path).await;
    }
    // To Amazon a plus is a space, and some clients escape one so. Others mean a plus.
    match open(&path.replace('+', " ")).await {
        Err(Refusal {
            code: Code::NoSuchKey | Code::NoSuchBucket | Code::AccessDenied, ..
        }) => open(path).await,
        outcome => outcome,
    }
}

async fn open_source<Input>(store: &Store, request: &S3Request<Input>) -> Result<Version> {
    let source = header(&request.headers, "x-amz-copy-source").unwrap_or_default();
    let version = find_source(store, signer(request)?, source).await?;
    if !conditions::is_modified(&version, &request.headers, "x-amz-copy-source-")? {
        return refuse(
            Code::PreconditionFailed,
            "the source is not as the request's condition demands",
        );
    }
    Ok(version)
}

fn intake(store: &Store, source: Version, bytes: Range<u64>, kind: Option<Kind>) -> Intake {
    let summary = source.object.summary;
    let size = bytes.end - bytes.start;
    Intake {
        data: store.objects.clone().read(source, bytes),
        size: Some(size),
        digests: Digests::default().with(kind),
        trailers: Default::default(),
        checksum: (size == summary.size).then_some(summary.checksum),
    }
}

fn replaces(directive: Option<&str>) -> Result<bool> {
    match directive {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(other) => {
            refuse(Code::InvalidArgument, format!("the directive {other:?} is not COPY or REPLACE"))
        }
    }
}

pub async fn copy_object(
    store: &Store,
    request: S3Request<CopyObjectInput>,
) -> Result<CopyObjectOutput> {
    let input = &request.input;
    let CopyObjectInput { bucket, key, .. } = input;
    let replaces_metadata = replaces(input.metadata_directive.as_ref().map(|it| it.as_str()))?;
    let replaces_tags = replaces(input.tagging_directive.as_ref().map(|it| it.as_str()))?;
    let chosen =
        input.checksum_algorithm.as_ref().map(|it| Kind::parse(it.as_str())).transpose()?;
    let source = open_source(store, &request).await?;
    let is_onto_itself = source.pool.name.as_str() == bucket && source.key.as_str() == key;
    let redirect = header(&request.headers, REDIRECT);
    let changes_more = chosen.is_some()
        || redirect.is_some()
        || request.headers.contains_key("x-amz-storage-class");
    if is_onto_itself && !replaces_metadata && !replaces_tags && !changes_more {
        return refuse(
            Code::InvalidRequest,
            "a copy of an object onto itself must change its metadata",
        );
    }

    let (attributes, mut headers) = if replaces_metadata {
        (metadata::attributes(&request.headers)?, metadata::usual_headers(&request.headers)?)
    } else {
        let mut headers = source.object.headers.clone();
        headers.retain(|name, _| USUAL_HEADERS.contains(&name.as_str()));
        if redirect.is_some() {
            headers.extend(metadata::usual_headers(&request.headers)?.remove_entry(REDIRECT));
        }
        (source.object.attributes.clone(), headers)
    };
    headers.extend(if replaces_tags {
        metadata::tag_headers(&request.headers)?
    } else {
        tags::current(store, &source).await?
    });
    let kind = chosen.or(checksums(&source.object.headers).next().map(|(kind, _)| kind));
    let bytes = 0..source.object.summary.size;
    let target = Target { bucket, key, attributes, headers };
    let receipt =
        store_object(store, target, &request.headers, intake(store, source, bytes, kind)).await?;
    let result = CopyObjectResult {
        e_tag: etag(&receipt.headers),
        last_modified: Some(timestamp(receipt.object.summary.stored_unix_ms)),
        ..Default::default()
    };
    let copy_object_result = Some(with_checksums!(result, checksums(&receipt.headers)));
    Ok(CopyObjectOutput { copy_object_result, ..Default::default() })
}

pub async fn upload_part_copy(
    store: &Store,
    request: S3Request<UploadPartCopyInput>,
) -> Result<UploadPartCopyOutput> {
    let input = &request.input;
    let upload = multipart::find(store, &input.bucket, &input.key, &input.upload_id).await?;
    let source = open_source(store, &request).await?;
    let size = source.object.summary.size;
    let bytes = match input.copy_source_range.as_deref().map(dto::Range::parse) {
        None => 0..size,
        Some(Ok(dto::Range::Int { first, last: Some(last) })) if last < size => first..last + 1,
        Some(Ok(dto::Range::Int { last: Some(_), .. })) => {
            return refuse(Code::InvalidRange, format!("the source has only {size} bytes"));
        }
        Some(_) => return refuse(Code::InvalidArgument, "the range must be bytes=FIRST-LAST"),
    };
    let intake = intake(store, source, bytes, upload.kind()?);
    let part = upload.store_part(store, input.part_number, intake).await?;
    let result = CopyPartResult {
        e_tag: etag(&part.headers),
        last_modified: Some(timestamp(part.stored_unix_ms)),
        ..Default::default()
    };
    let copy_part_result = Some(with_checksums!(result, checksums(&part.headers)));
    Ok(UploadPartCopyOutput { copy_part_result, ..Default::default() })
}
