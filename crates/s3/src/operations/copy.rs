//! Copies an object, or a range of it into a part. The data is read and stored anew.

use std::ops::Range;

use regrow_objects::Version;
use s3s::S3Request;
use s3s::dto::{self, *};

use super::metadata::{self, USUAL_HEADERS};
use super::put::{Intake, Target, store_object};
use super::store::{Store, etag, signer, timestamp};
use super::{conditions, multipart, tags};
use crate::checksum::{Kind, checksums, with_checksums};
use crate::digests::Digests;
use crate::refusal::{Code, Result, refuse};
use crate::versions::check_version;

async fn open_source<Input>(
    store: &Store,
    request: &S3Request<Input>,
    source: &CopySource,
) -> Result<Version> {
    let CopySource::Bucket { bucket, key, version_id } = source else {
        return refuse(Code::NotImplemented, "the source must be BUCKET/KEY");
    };
    if !signer(request)?.opens(bucket) {
        return refuse(Code::AccessDenied, "this key is not for the source's bucket");
    }
    check_version(version_id.as_deref(), Code::InvalidArgument)?;
    let version = store.open(bucket, key).await?;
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
        size,
        digests: Digests::default().with(kind),
        trailers: None,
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
    let source = open_source(store, &request, &input.copy_source).await?;
    let is_onto_itself = source.pool.name.as_str() == bucket && source.key.as_str() == key;
    if is_onto_itself && !replaces_metadata && !replaces_tags && chosen.is_none() {
        return refuse(
            Code::InvalidRequest,
            "a copy of an object onto itself must change its metadata",
        );
    }

    let (attributes, mut headers) = if replaces_metadata {
        (metadata::attributes(&request, &input.metadata)?, metadata::usual_headers(&request)?)
    } else {
        let mut headers = source.object.headers.clone();
        headers.retain(|name, _| USUAL_HEADERS.contains(&name.as_str()));
        (source.object.attributes.clone(), headers)
    };
    headers.extend(if replaces_tags {
        metadata::tag_headers(&request)?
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
    let source = open_source(store, &request, &input.copy_source).await?;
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
