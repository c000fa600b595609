//! Starts an upload in parts, takes its parts, lists them, and aborts it.

use hyper::HeaderMap;
use regrow_catalog::model::Version;
use regrow_objects::{StagedPart, Upload};
use regrow_types::{ObjectKey, VersionId};
use s3s::S3Request;
use s3s::dto::*;

use super::metadata;
use super::paging::{self, Place, Scope};
use super::put::Intake;
use super::receipt::{self, ENCRYPTION};
use super::store::{OWNER, STORAGE_CLASS, Store, etag, owner, right, timestamp};
use crate::checksum::{COMPOSITE, FULL_OBJECT, Kind, checksums, with_checksums};
use crate::refusal::{Code, Refusal, Result, refuse};

/// Among the headers of an upload, until it is complete.
pub const ALGORITHM: &str = "x-amz-checksum-algorithm";
pub const TYPE: &str = "x-amz-checksum-type";
const MOST_PARTS: i32 = 10_000;

pub fn parse_id(id: &str) -> Result<VersionId> {
    id.parse().map_err(|_| Refusal::new(Code::NoSuchUpload, "this is not the id of an upload"))
}

pub async fn find<Input>(
    store: &Store,
    request: &S3Request<Input>,
    bucket: &str,
    key: &str,
    id: &str,
) -> Result<Upload> {
    let pool = store.pool(bucket).await?;
    let upload = store.objects.upload(pool, key.parse()?, parse_id(id)?, right(request)?).await?;
    if request.headers.contains_key(ENCRYPTION) && upload.version.cipher.is_none() {
        return refuse(Code::InvalidRequest, "the upload was begun without encryption");
    }
    Ok(upload)
}

/// The checksum that each part gets.
pub fn kind_of(upload: &Upload) -> Result<Option<Kind>> {
    upload.version.headers.get(ALGORITHM).map(|name| Kind::parse(name)).transpose()
}

pub fn part_number(number: i32) -> Result<u16> {
    if !(1..=MOST_PARTS).contains(&number) {
        return refuse(Code::InvalidArgument, "a part's number is from 1 to 10000");
    }
    Ok(number as u16)
}

pub async fn store_part(
    store: &Store,
    upload: Upload,
    number: u16,
    intake: Intake,
) -> Result<Version> {
    let size = intake.size;
    Ok(store.objects.clone().put_part(upload, number, size, intake.into_body()?).await?)
}

fn initiator() -> Option<Initiator> {
    Some(Initiator { display_name: Some(OWNER.to_owned()), id: Some(OWNER.to_owned()) })
}

fn checksum_type(kind: Kind, wanted: Option<&str>) -> Result<&'static str> {
    match (kind, wanted) {
        (Kind::Crc64Nvme, None) => Ok(FULL_OBJECT),
        (_, Some(FULL_OBJECT)) if kind.is_crc() => Ok(FULL_OBJECT),
        (_, None | Some(COMPOSITE)) if kind != Kind::Crc64Nvme => Ok(COMPOSITE),
        _ => {
            refuse(Code::InvalidRequest, format!("{} cannot have this checksum type", kind.name()))
        }
    }
}

pub async fn create_multipart_upload(
    store: &Store,
    request: S3Request<CreateMultipartUploadInput>,
) -> Result<(CreateMultipartUploadOutput, HeaderMap)> {
    let input = &request.input;
    let mut model = metadata::model(store, &request.headers)?;
    let headers = &mut model.headers;
    if let Some(name) = &input.checksum_algorithm {
        let kind = Kind::parse(name.as_str())?;
        let wanted = input.checksum_type.as_ref().map(ChecksumType::as_str);
        headers.insert(TYPE.to_owned(), checksum_type(kind, wanted)?.to_owned());
        headers.insert(ALGORITHM.to_owned(), kind.name());
    }
    let pool = store.pool(&input.bucket).await?;
    let version =
        store.objects.create_upload(&pool, input.key.parse()?, model, right(&request)?).await?;
    let receipt = receipt::of_version(&version, None);
    let Version { id, mut headers, .. } = version;
    let output = CreateMultipartUploadOutput {
        bucket: Some(input.bucket.clone()),
        key: Some(input.key.clone()),
        upload_id: Some(id.to_string()),
        checksum_algorithm: headers.remove(ALGORITHM).map(Into::into),
        checksum_type: headers.remove(TYPE).map(Into::into),
        ..Default::default()
    };
    Ok((output, receipt))
}

pub async fn upload_part(
    store: &Store,
    mut request: S3Request<UploadPartInput>,
) -> Result<(UploadPartOutput, HeaderMap)> {
    let body = request.input.body.take();
    let input = &request.input;
    let upload = find(store, &request, &input.bucket, &input.key, &input.upload_id).await?;
    let intake = Intake::of_request(&request, body, kind_of(&upload)?)?;
    let part = store_part(store, upload, part_number(input.part_number)?, intake).await?;
    let output = UploadPartOutput { e_tag: etag(&part.headers), ..Default::default() };
    Ok((with_checksums!(output, checksums(&part.headers)), receipt::of_version(&part, None)))
}

pub async fn abort_multipart_upload(
    store: &Store,
    request: S3Request<AbortMultipartUploadInput>,
) -> Result<AbortMultipartUploadOutput> {
    let input = &request.input;
    let upload = find(store, &request, &input.bucket, &input.key, &input.upload_id).await?;
    store.objects.abort(&upload).await?;
    Ok(AbortMultipartUploadOutput::default())
}

pub async fn list_parts(
    store: &Store,
    request: S3Request<ListPartsInput>,
) -> Result<ListPartsOutput> {
    let ListPartsInput { bucket, key, max_parts, part_number_marker, upload_id, .. } =
        request.input.clone();
    let mut upload = find(store, &request, &bucket, &key, &upload_id).await?;
    let limit = paging::limit(max_parts)?;
    let marker = part_number_marker.unwrap_or(0).clamp(0, MOST_PARTS);
    let staged = store.objects.parts(&upload, marker as u16, limit + 1).await?;
    let describe = |StagedPart { number, version: staged, .. }: &StagedPart| {
        let part = Part {
            e_tag: etag(&staged.headers),
            last_modified: Some(timestamp(staged.summary.stored_unix_ms)),
            part_number: Some((*number).into()),
            size: Some(staged.summary.size as i64),
            ..Default::default()
        };
        with_checksums!(part, checksums(&staged.headers))
    };
    let parts: Vec<Part> = staged.iter().take(limit).map(describe).collect();
    Ok(ListPartsOutput {
        bucket: Some(bucket),
        key: Some(key),
        upload_id: Some(upload_id),
        checksum_algorithm: upload.version.headers.remove(ALGORITHM).map(Into::into),
        checksum_type: upload.version.headers.remove(TYPE).map(Into::into),
        initiator: initiator(),
        owner: owner(),
        storage_class: Some(StorageClass::from_static(STORAGE_CLASS)),
        is_truncated: Some(limit > 0 && staged.len() > limit),
        max_parts: Some(limit as i32),
        part_number_marker: Some(marker),
        next_part_number_marker: parts.last().and_then(|last| last.part_number),
        parts: Some(parts),
        ..Default::default()
    })
}

pub async fn list_multipart_uploads(
    store: &Store,
    request: S3Request<ListMultipartUploadsInput>,
) -> Result<ListMultipartUploadsOutput> {
    let input = request.input;
    let scope =
        &Scope::new(input.prefix, input.delimiter, input.max_uploads, &input.encoding_type)?;
    let pool = &store.pool(&input.bucket).await?;
    let describe = |(key, mut row): (ObjectKey, Version)| {
        let upload = MultipartUpload {
            checksum_algorithm: row.headers.remove(ALGORITHM).map(Into::into),
            checksum_type: row.headers.remove(TYPE).map(Into::into),
            initiated: Some(timestamp(row.summary.stored_unix_ms)),
            initiator: initiator(),
            key: scope.show(key.as_str()),
            owner: owner(),
            storage_class: Some(StorageClass::from_static(STORAGE_CLASS)),
            upload_id: Some(row.id.to_string()),
        };
        (Place { key: (&key).into(), id: Some(row.id) }, upload)
    };
    let fetch = |after: Option<Place<VersionId>>, limit| async move {
        let highest = VersionId([u8::MAX; _]);
        let after = after.as_ref().map(|place| (place.key.as_str(), place.id.unwrap_or(highest)));
        let rows = store.objects.uploads(pool, &scope.prefix, after, limit).await?;
        let may_be_more = !rows.is_empty();
        Ok((rows.into_iter().map(describe).collect(), may_be_more))
    };
    let id = input.upload_id_marker.as_ref().and_then(|id| id.parse().ok());
    let page = scope.page(input.key_marker.clone().map(|key| Place { key, id }), fetch).await?;
    Ok(ListMultipartUploadsOutput {
        bucket: Some(input.bucket),
        prefix: scope.show(&scope.prefix),
        delimiter: scope.show_delimiter(),
        encoding_type: input.encoding_type,
        key_marker: scope.show(&input.key_marker.unwrap_or_default()),
        upload_id_marker: Some(input.upload_id_marker.unwrap_or_default()),
        max_uploads: Some(scope.limit as i32),
        is_truncated: Some(page.next.is_some()),
        next_key_marker: page.next.as_ref().and_then(|next| scope.show(&next.key)),
        next_upload_id_marker: page.next.and_then(|next| next.id).map(|id| id.to_string()),
        uploads: Some(page.entries),
        common_prefixes: Some(page.common_prefixes),
        ..Default::default()
    })
}
