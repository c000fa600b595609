//! Copies an object, or a range of it into a part. Within a bucket the copy shares the data, and
//! has the ETag of its source. For another bucket, or to be encrypted, it is read and stored anew.

use std::ops::Range;

use futures::TryStreamExt;
use hyper::HeaderMap;
use percent_encoding::percent_decode_str;
use regrow_catalog::model::{ETAG, Labels, Version};
use regrow_objects::{Model, OpenObject, PartCopy, Receipt};
use regrow_types::checksum::Crc64;
use s3s::S3Request;
use s3s::crypto::{Checksum as _, Md5};
use s3s::dto::{self, *};

use super::metadata::{self, REDIRECT, USUAL_HEADERS};
use super::put::{Intake, store_object};
use super::store::{Store, etag, signer, timestamp, version_id};
use super::{conditions, multipart, receipt};
use crate::checksum::{FULL_OBJECT, Kind, checksums, type_of, with_checksums};
use crate::digests::Digests;
use crate::keys::Key;
use crate::query::header;
use crate::refusal::{Code, Refusal, Result, refuse};

/// Finds the object that `x-amz-copy-source` names, as `[/]BUCKET/KEY[?versionId=…]`.
async fn find_source(store: &Store, signer: &Key, source: &str) -> Result<OpenObject> {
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
        match store.open(bucket, key, &version.map(String::from)).await {
            Err(Refusal { code: Code::MethodNotAllowed, message, .. }) => {
                refuse(Code::InvalidRequest, message)
            }
            outcome => outcome,
        }
    };
    if !path.contains('+') {
        return open(path).await;
    }
    // To Amazon a plus is a space, and some clients escape one so. Others mean a plus.
    match open(&path.replace('+', " ")).await {
        Err(Refusal {
            code: Code::NoSuchKey | Code::NoSuchVersion | Code::NoSuchBucket | Code::AccessDenied,
            ..
        }) => open(path).await,
        outcome => outcome,
    }
}

async fn open_source<Input>(store: &Store, request: &S3Request<Input>) -> Result<OpenObject> {
    let source = header(&request.headers, "x-amz-copy-source").unwrap_or_default();
    let object = find_source(store, signer(request)?, source).await?;
    if !conditions::is_modified(&object.version, &request.headers, "x-amz-copy-source-")? {
        return refuse(
            Code::PreconditionFailed,
            "the source is not as the request's condition demands",
        );
    }
    Ok(object)
}

fn intake(store: &Store, source: &OpenObject, bytes: Range<u64>, kind: Option<Kind>) -> Intake {
    let summary = source.version.summary;
    let size = bytes.end - bytes.start;
    Intake {
        data: store.objects.clone().read(source, bytes),
        size: Some(size),
        digests: Digests::default().with(kind),
        trailers: Default::default(),
        checksum: (size == summary.size).then_some(summary.checksum),
    }
}

/// Reads `range` for the ETag and the checksum that a put of it would get, and for its CRC-64.
async fn digest(
    store: &Store,
    source: &OpenObject,
    range: Range<u64>,
    kind: Option<Kind>,
) -> Result<(Labels, u64)> {
    let mut digests = Digests::default().with(kind);
    let mut checksum = Crc64::default();
    let mut data = store.objects.clone().read(source, range);
    while let Some(piece) = data.try_next().await? {
        digests.update(&piece);
        checksum.update(&piece);
    }
    Ok((digests.finish(&Default::default())?, checksum.value()))
}

/// The copy as it will be within the source's pool. Its data is read only for a checksum that the source lacks.
async fn model(
    store: &Store,
    source: &OpenObject,
    mut model: Model,
    chosen: Option<Kind>,
) -> Result<Model> {
    let own = &source.version;
    let (kind, checksum) = metadata::checksum(own);
    let has_it = |chosen| chosen == kind && type_of(&checksum) == FULL_OBJECT;
    if chosen.is_none_or(has_it) {
        model.parts = own.parts.clone();
        model.headers.insert(ETAG.to_owned(), own.etag());
        let is_named = chosen.is_some() || checksums(&own.headers).next().is_some();
        model.headers.extend(is_named.then(|| (kind.header().to_owned(), checksum)));
    } else {
        model.headers.extend(digest(store, source, 0..own.summary.size, chosen).await?.0);
    }
    Ok(model)
}

/// What a part gets that is not read. Only the MD5 of a whole source can be known, so any other ETag
/// just tells one range from another.
fn etag_of_range(source: &Version, range: &Range<u64>) -> String {
    let etag = source.etag();
    if *range == (0..source.summary.size) && !etag.contains('-') {
        return etag;
    }
    let mut md5 = Md5::new();
    md5.update(format!("{} {range:?}", source.id).as_bytes());
    hex::encode(md5.finalize())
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
) -> Result<(CopyObjectOutput, HeaderMap)> {
    let input = &request.input;
    let CopyObjectInput { bucket, key, .. } = input;
    let replaces_metadata = replaces(input.metadata_directive.as_ref().map(|it| it.as_str()))?;
    let replaces_tags = replaces(input.tagging_directive.as_ref().map(|it| it.as_str()))?;
    let chosen =
        input.checksum_algorithm.as_ref().map(|it| Kind::parse(it.as_str())).transpose()?;
    let source = open_source(store, &request).await?;
    let is_onto_itself = source.pool.name.as_str() == bucket && source.key.as_str() == key;
    let redirect = header(&request.headers, REDIRECT);
    let protection = metadata::protection(store, &request.headers)?;
    let is_encrypted = protection.is_encrypted || source.version.cipher.is_some();
    let names_version =
        header(&request.headers, "x-amz-copy-source").is_some_and(|it| it.contains("?versionId="));
    let changes_more = chosen.is_some()
        || names_version
        || protection.is_encrypted
        || (source.pool.protection.encrypts && !is_encrypted)
        || redirect.is_some()
        || request.headers.contains_key("x-amz-storage-class");
    if is_onto_itself && !replaces_metadata && !replaces_tags && !changes_more {
        return refuse(
            Code::InvalidRequest,
            "a copy of an object onto itself must change its metadata",
        );
    }

    let (attributes, headers) = if replaces_metadata {
        (metadata::attributes(&request.headers)?, metadata::usual_headers(&request.headers)?)
    } else {
        let mut headers = source.version.headers.clone();
        headers.retain(|name, _| USUAL_HEADERS.contains(&name.as_str()));
        if redirect.is_some() {
            headers.extend(metadata::usual_headers(&request.headers)?.remove_entry(REDIRECT));
        }
        (source.version.attributes.clone(), headers)
    };
    let tags =
        if replaces_tags { metadata::tags(&request.headers)? } else { source.version.tags.clone() };
    let wanted = Model { attributes, headers, tags, is_encrypted, ..protection };
    let copy_source_version_id = version_id(source.name());
    let Receipt { pool, version: copy, name, .. } = if source.pool.name.as_str() == bucket {
        let model = model(store, &source, wanted, chosen).await?;
        match store
            .objects
            .clone()
            .copy(source, conditions::target(&request, bucket, key)?, model)
            .await
        {
            Ok(copy) => copy,
            Err(error) => {
                return Err(conditions::explain(
                    store,
                    bucket,
                    key,
                    &request.headers,
                    error.into(),
                )
                .await);
            }
        }
    } else {
        let kind = chosen.or(checksums(&source.version.headers).next().map(|(kind, _)| kind));
        let intake = intake(store, &source, 0..source.version.summary.size, kind);
        store_object(store, &request, bucket, key, wanted, intake).await?
    };
    let result = CopyObjectResult {
        e_tag: etag(&copy.headers),
        last_modified: Some(timestamp(copy.summary.stored_unix_ms)),
        ..Default::default()
    };
    let copy_object_result = Some(with_checksums!(result, checksums(&copy.headers)));
    let output =
        CopyObjectOutput { copy_object_result, copy_source_version_id, ..Default::default() };
    Ok((output, receipt::of_change(store, &pool, key, &copy, name).await))
}

pub async fn upload_part_copy(
    store: &Store,
    request: S3Request<UploadPartCopyInput>,
) -> Result<(UploadPartCopyOutput, HeaderMap)> {
    let input = &request.input;
    let upload =
        multipart::find(store, &request, &input.bucket, &input.key, &input.upload_id).await?;
    let source = open_source(store, &request).await?;
    let (size, copy_source_version_id) = (source.version.summary.size, version_id(source.name()));
    let bytes = match input.copy_source_range.as_deref().map(dto::Range::parse) {
        None => 0..size,
        Some(Ok(dto::Range::Int { first, last: Some(last) })) if last < size => first..last + 1,
        Some(Ok(dto::Range::Int { last: Some(_), .. })) => {
            return refuse(Code::InvalidRange, format!("the source has only {size} bytes"));
        }
        Some(_) => return refuse(Code::InvalidArgument, "the range must be bytes=FIRST-LAST"),
    };
    let number = multipart::part_number(input.part_number)?;
    let kind = multipart::kind_of(&upload)?;
    let is_plain = upload.version.cipher.is_none();
    if is_plain && source.version.cipher.is_some() {
        let cause = "the source is encrypted and this upload is not. Begin the upload with x-amz-server-side-encryption, or turn on the encryption of its bucket first";
        return refuse(Code::InvalidRequest, cause);
    }
    let part = if source.pool.id == upload.pool.id && is_plain {
        let (headers, checksum) = match kind {
            // The CRC-64 of the object can be found without those of its parts.
            None | Some(Kind::Crc64Nvme) => {
                ([(ETAG.to_owned(), etag_of_range(&source.version, &bytes))].into(), None)
            }
            Some(_) => digest(store, &source, bytes.clone(), kind)
                .await
                .map(|(headers, crc)| (headers, Some(crc)))?,
        };
        store
            .objects
            .clone()
            .copy_part(source, upload, PartCopy { number, range: bytes, headers, checksum })
            .await?
    } else {
        multipart::store_part(store, upload, number, intake(store, &source, bytes, kind)).await?
    };
    let result = CopyPartResult {
        e_tag: etag(&part.headers),
        last_modified: Some(timestamp(part.summary.stored_unix_ms)),
        ..Default::default()
    };
    let copy_part_result = Some(with_checksums!(result, checksums(&part.headers)));
    let output =
        UploadPartCopyOutput { copy_part_result, copy_source_version_id, ..Default::default() };
    Ok((output, receipt::of_version(&part, None)))
}
