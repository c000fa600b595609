//! Makes an object of the parts that a client lists.

use hyper::HeaderMap;
use regrow_catalog::model::ETAG;
use regrow_objects::{Receipt, StagedPart, Upload};
use s3s::S3Request;
use s3s::crypto::{Checksum as _, Md5};
use s3s::dto::*;

use super::multipart::{self, ALGORITHM, TYPE};
use super::store::{Store, etag};
use super::{conditions, receipt};
use crate::checksum::{FULL_OBJECT, Kind, checksums, crc_text, field, type_of, with_checksums};
use crate::query::header;
use crate::refusal::{Code, Refusal, Result, refuse};

type Request = S3Request<CompleteMultipartUploadInput>;

pub async fn complete_multipart_upload(
    store: &Store,
    mut request: Request,
) -> Result<(CompleteMultipartUploadOutput, HeaderMap)> {
    let listed = in_order(request.input.multipart_upload.take())?;
    let CompleteMultipartUploadInput { bucket, key, upload_id, .. } = &request.input;
    let etag_of_list = etag_of(&listed);
    let outcome = match multipart::find(store, &request, bucket, key, upload_id).await {
        Ok(upload) => complete(store, &request, upload, listed).await,
        Err(refusal) => Err(refusal),
    };
    let Receipt { pool, version, name, .. } = match outcome {
        Ok(receipt) => receipt,
        Err(gone @ Refusal { code: Code::NoSuchUpload, .. }) => {
            completed_before(store, &request, &etag_of_list).await?.ok_or(gone)?
        }
        Err(refusal) => {
            return Err(conditions::explain(store, bucket, key, &request.headers, refusal).await);
        }
    };
    let receipt = receipt::of_change(store, &pool, key, &version, name).await;
    let headers = version.headers;
    let output = CompleteMultipartUploadOutput {
        bucket: Some(bucket.clone()),
        key: Some(key.clone()),
        location: Some(request.uri.path().to_owned()),
        e_tag: etag(&headers),
        checksum_type: checksums(&headers)
            .next()
            .map(|(_, text)| ChecksumType::from_static(type_of(text))),
        ..Default::default()
    };
    Ok((with_checksums!(output, checksums(&headers)), receipt))
}

/// Of a part that is listed twice in a row, the second entry counts.
fn in_order(document: Option<CompletedMultipartUpload>) -> Result<Vec<CompletedPart>> {
    let mut parts = document.and_then(|document| document.parts).unwrap_or_default();
    if parts.is_empty() {
        return refuse(Code::MalformedXML, "an upload needs at least one part");
    }
    if !parts.is_sorted_by_key(|part| part.part_number) {
        return refuse(Code::InvalidPartOrder, "the parts must be in the order of their numbers");
    }
    parts.reverse();
    parts.dedup_by_key(|part| part.part_number);
    parts.reverse();
    Ok(parts)
}

fn etag_of(listed: &[CompletedPart]) -> String {
    let mut md5 = Md5::new();
    for etag in listed.iter().filter_map(|part| part.e_tag.as_ref()) {
        md5.update(&hex::decode(etag.value()).unwrap_or_default());
    }
    format!("{}-{}", hex::encode(md5.finalize()), listed.len())
}

/// A client that had no answer asks again. It gets the object, if that is of this upload.
async fn completed_before(store: &Store, request: &Request, etag: &str) -> Result<Option<Receipt>> {
    let CompleteMultipartUploadInput { bucket, key, upload_id, .. } = &request.input;
    let id = multipart::parse_id(upload_id)?;
    match store.open(bucket, key, &None).await {
        Ok(object) if object.version.id == id && object.version.etag() == etag => {
            store.objects.confirm(&object).await?;
            Ok(Some(Receipt {
                name: object.name(),
                pool: object.pool,
                version: object.version,
                columns_missing: 0,
            }))
        }
        Ok(_) | Err(Refusal { code: Code::NoSuchKey, .. }) => Ok(None),
        Err(refusal) => Err(refusal),
    }
}

async fn complete(
    store: &Store,
    request: &Request,
    mut upload: Upload,
    listed: Vec<CompletedPart>,
) -> Result<Receipt> {
    let condition = conditions::of_change(&request.headers);
    let kind = multipart::kind_of(&upload)?;
    let headers = &mut upload.version.headers;
    headers.remove(ALGORITHM);
    let (chosen, expected) = (headers.remove(TYPE), header(&request.headers, TYPE));
    if chosen.as_deref().zip(expected).is_some_and(|(chosen, expected)| chosen != expected) {
        return refuse(Code::BadDigest, format!("the upload was begun with another {TYPE}"));
    }
    let is_of_whole = chosen.as_deref().or(expected).is_none_or(|name| name == FULL_OBJECT);
    headers.insert(ETAG.to_owned(), etag_of(&listed));

    let mut staged = store.objects.staged(&upload).await?;
    staged.parts = choose(staged.parts, listed, kind)?;
    check_sizes(&staged.parts, store.least_part_bytes, request.input.mpu_object_size)?;
    let crc64 = store.objects.checksum_of(&upload, &staged.parts).await?;
    for wanted in Kind::ALL {
        let expected = header(&request.headers, wanted.header());
        if expected.is_none() && kind != Some(wanted) {
            continue;
        }
        let actual = match wanted {
            Kind::Crc64Nvme if is_of_whole => crc_text(crc64, 8),
            _ => tokio::task::block_in_place(|| checksum_of(&staged.parts, wanted, is_of_whole))?,
        };
        // Clients send a composite checksum with the number of parts or without.
        let fits = |expected| expected == actual || actual.split('-').next() == Some(expected);
        if !expected.is_none_or(fits) {
            return refuse(Code::BadDigest, format!("the parts do not match {}", wanted.header()));
        }
        if kind == Some(wanted) {
            upload.version.headers.insert(wanted.header().to_owned(), actual);
        }
    }
    match store.objects.clone().complete(upload, staged, crc64, condition).await {
        Ok(receipt) => Ok(receipt),
        Err(regrow_cluster::Error::NotFound(cause)) => refuse(Code::InvalidPart, cause),
        Err(error) => Err(error.into()),
    }
}

/// The listed ones of the staged parts, each labelled with its checksum of this kind.
fn choose(
    staged: Vec<StagedPart>,
    listed: Vec<CompletedPart>,
    kind: Option<Kind>,
) -> Result<Vec<StagedPart>> {
    let mut staged = staged.into_iter();
    let mut chosen = Vec::new();
    for mut entry in listed {
        let number = entry.part_number.unwrap_or(0);
        let invalid = |cause| Refusal::new(Code::InvalidPart, format!("part {number} {cause}"));
        let part = staged.find(|staged| i32::from(staged.number) == number);
        let mut part = part.ok_or_else(|| invalid("was not uploaded"))?;
        if entry.e_tag.as_ref().map(ETag::value)
            != part.version.headers.get(ETAG).map(String::as_str)
        {
            return Err(invalid("has another ETag"));
        }
        for kind in Kind::ALL {
            if field!(entry, kind)
                .take()
                .is_some_and(|listed| Some(listed) != checksum_of_part(&part, kind))
            {
                return Err(invalid("has another checksum"));
            }
        }
        part.label = kind.and_then(|kind| checksum_of_part(&part, kind)).unwrap_or_default();
        chosen.push(part);
    }
    Ok(chosen)
}

fn check_sizes(parts: &[StagedPart], least_bytes: u64, expected: Option<i64>) -> Result<()> {
    let mut all_but_last = parts.iter().rev().skip(1);
    if let Some(small) = all_but_last.find(|part| part.version.summary.size < least_bytes) {
        let message =
            format!("part {} is not the last, and has under {least_bytes} bytes", small.number);
        return refuse(Code::EntityTooSmall, message);
    }
    let size: u64 = parts.iter().map(|staged| staged.version.summary.size).sum();
    if expected.is_some_and(|expected| expected != size as i64) {
        return refuse(
            Code::InvalidRequest,
            format!("x-amz-mp-object-size is not the {size} bytes of the parts"),
        );
    }
    Ok(())
}

fn checksum_of_part(staged: &StagedPart, kind: Kind) -> Option<String> {
    match kind {
        Kind::Crc64Nvme => staged.checksum().map(|checksum| crc_text(checksum, 8)),
        _ => staged.version.headers.get(kind.header()).cloned(),
    }
}

fn checksum_of(parts: &[StagedPart], kind: Kind, is_of_whole: bool) -> Result<String> {
    let each: Option<Vec<String>> = parts.iter().map(|part| checksum_of_part(part, kind)).collect();
    let Some(each) = each else {
        return refuse(
            Code::InvalidRequest,
            format!("not every part has a checksum of {}", kind.name()),
        );
    };
    let each = each.iter().map(String::as_str);
    let sizes = parts.iter().map(|staged| staged.version.summary.size);
    let whole = is_of_whole.then(|| kind.join(each.clone().zip(sizes))).flatten();
    Ok(whole.unwrap_or_else(|| kind.composite(each)))
}
