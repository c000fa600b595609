//! Gets an object, a range or a part of it, or only its headers.

use std::ops::Range;

use futures::{StreamExt, TryStreamExt, stream};
use http_body_util::StreamBody;
use hyper::HeaderMap;
use hyper::body::Frame;
use hyper::header::HeaderValue;
use regrow_catalog::model::Version;
use regrow_objects::OpenObject;
use regrow_types::Printable;
use s3s::dto::{self, GetObjectInput, GetObjectOutput, HeadObjectInput, HeadObjectOutput};
use s3s::{Body, S3Request};

use super::metadata::{self, REDIRECT, USUAL_HEADERS};
use super::store::Store;
use super::{conditions, locks, receipt};
use crate::checksum::type_of;
use crate::query::{Query, header};
use crate::refusal::{Code, Refusal, Result, refuse};
use crate::values::{http_date, set};

/// Which bytes of the object a request wants.
struct Selection {
    bytes: Range<u64>,
    is_partial: bool,
    /// The position of the part, in an object that has parts.
    part: Option<usize>,
}

pub async fn get_object(
    store: &Store,
    request: S3Request<GetObjectInput>,
) -> Result<(GetObjectOutput, HeaderMap)> {
    let GetObjectInput { bucket, key, part_number, version_id, .. } = &request.input;
    let object = store.open_to_read(&request, bucket, key, version_id).await?;
    let (bytes, mut headers) = describe(&request, &object.version, *part_number)?;
    headers.extend(protection(store, &object, version_id.is_none()).await);
    confine(&mut headers);
    let (metadata, missing_meta) = metadata::user_metadata(&object.version);
    let mut data = store.objects.clone().read(&object, bytes);
    // A failure before the first byte can still be told. A later one breaks the connection off,
    // short of the length that was announced.
    let first = data.try_next().await?;
    let key = key.clone();
    let rest = data.inspect_err(
        move |error| tracing::warn!(key = %Printable(&key), %error, "an S3 get broke off"),
    );
    let frames = stream::iter(first).map(Ok).chain(rest).map_ok(Frame::data).boxed();
    let body = Some(Body::http_body_unsync(StreamBody::new(frames)).into());
    Ok((GetObjectOutput { body, metadata, missing_meta, ..Default::default() }, headers))
}

pub async fn head_object(
    store: &Store,
    request: S3Request<HeadObjectInput>,
) -> Result<(HeadObjectOutput, HeaderMap)> {
    let HeadObjectInput { bucket, key, part_number, version_id, .. } = &request.input;
    let object = store.open_to_read(&request, bucket, key, version_id).await?;
    let (_, mut headers) = describe(&request, &object.version, *part_number)?;
    headers.extend(protection(store, &object, version_id.is_none()).await);
    let (metadata, missing_meta) = metadata::user_metadata(&object.version);
    Ok((HeadObjectOutput { metadata, missing_meta, ..Default::default() }, headers))
}

fn add(headers: &mut HeaderMap, name: &'static str, value: impl ToString) -> Result<()> {
    let value = HeaderValue::from_bytes(value.to_string().as_bytes());
    headers.insert(
        name,
        value
            .or_else(|_| refuse(Code::InvalidArgument, format!("{name} cannot have this value")))?,
    );
    Ok(())
}

async fn protection(store: &Store, object: &OpenObject, is_latest: bool) -> HeaderMap {
    let OpenObject { pool, key, version, .. } = object;
    let mut headers = match is_latest {
        true => receipt::of_latest(store, pool, key.as_str(), version, object.name()).await,
        false => receipt::of_version(version, object.name()),
    };
    locks::describe(&mut headers, version.lock);
    headers
}

/// A browser runs no script of an object, and gives it an origin of its own. So it cannot use the
/// status page, even if a proxy serves both under one name.
fn confine(headers: &mut HeaderMap) {
    set(headers, "x-content-type-options", "nosniff");
    // Browsers show no PDF in a sandbox, and have one of their own for it.
    if header(headers, "content-type") != Some("application/pdf") {
        set(headers, "content-security-policy", "sandbox");
    }
}

fn describe<Input>(
    request: &S3Request<Input>,
    version: &Version,
    part_number: Option<i32>,
) -> Result<(Range<u64>, HeaderMap)> {
    let summary = version.summary;
    let etag = format!("\"{}\"", version.etag());
    let mut headers = HeaderMap::new();
    add(&mut headers, "etag", &etag)?;
    add(&mut headers, "last-modified", http_date(summary.stored_unix_ms))?;
    let query = Query::of(&request.uri);
    let usual = |name: &str| {
        let kept = version.headers.get(name).map(String::as_str);
        query.get(&format!("response-{name}")).or(kept)
    };
    if !conditions::is_modified(version, &request.headers, "")? {
        // A cache renews its copy by these.
        for name in ["cache-control", "expires"] {
            usual(name).map(|value| add(&mut headers, name, value)).transpose()?;
        }
        return Err(Refusal::new(Code::NotModified, "Not Modified").with_headers(headers));
    }
    // HTTP lets a server ignore a range that is senseless, or several, and Amazon does.
    let range = header(&request.headers, "range").filter(|range| *range != "bytes=-");
    let mut range = range.and_then(|range| dto::Range::parse(range).ok());
    // A download that resumes must not join two versions.
    if header(&request.headers, "if-range").is_some_and(|expected| expected != etag) {
        range = None;
    }
    let Selection { bytes, is_partial, part } = select(version, range, part_number)?;
    add(&mut headers, "accept-ranges", "bytes")?;
    add(&mut headers, "content-length", bytes.end - bytes.start)?;
    if is_partial && !bytes.is_empty() {
        add(
            &mut headers,
            "content-range",
            format!("bytes {}-{}/{}", bytes.start, bytes.end - 1, summary.size),
        )?;
    }

    add(&mut headers, "content-type", "application/octet-stream")?;
    for name in USUAL_HEADERS {
        usual(name).map(|value| add(&mut headers, name, value)).transpose()?;
    }
    if let Some(target) = version.headers.get(REDIRECT) {
        add(&mut headers, REDIRECT, target)?;
    }
    if let count @ 1.. = version.tags.len() {
        add(&mut headers, "x-amz-tagging-count", count)?;
    }
    if part.is_some() {
        add(&mut headers, "x-amz-mp-parts-count", version.parts.len())?;
    }
    let (kind, of_object) = metadata::checksum(version);
    let checksum = match part {
        Some(position) => &version.parts[position].label,
        None if range.is_some() => "",
        None => &of_object,
    };
    let mode = header(&request.headers, "x-amz-checksum-mode").unwrap_or_default();
    if !checksum.is_empty() && mode.eq_ignore_ascii_case("ENABLED") {
        add(&mut headers, kind.header(), checksum)?;
        add(&mut headers, "x-amz-checksum-type", type_of(&of_object))?;
    }
    Ok((bytes, headers))
}

fn select(
    version: &Version,
    range: Option<dto::Range>,
    part_number: Option<i32>,
) -> Result<Selection> {
    let size = version.summary.size;
    let parts = &version.parts;
    match (range, part_number) {
        (Some(_), Some(_)) => refuse(Code::InvalidRequest, "give a range or a part, and not both"),
        (None, None) => Ok(Selection { bytes: 0..size, is_partial: false, part: None }),
        (Some(range), None) => match range.check(size) {
            Ok(bytes) => Ok(Selection { bytes, is_partial: true, part: None }),
            Err(_) => {
                let mut headers = HeaderMap::new();
                add(&mut headers, "content-range", format!("bytes */{size}"))?;
                let message = format!("the range is outside the object, which has {size} bytes");
                Err(Refusal::new(Code::InvalidRange, message).with_headers(headers))
            }
        },
        (None, Some(1)) if parts.is_empty() => {
            Ok(Selection { bytes: 0..size, is_partial: true, part: None })
        }
        // Clients count from 1 to the number of parts, whatever numbers the upload used.
        (None, Some(number @ 1..)) if number as usize <= parts.len() => {
            let position = number as usize - 1;
            let start: u64 = parts[..position].iter().map(|part| part.size).sum();
            Ok(Selection {
                bytes: start..start + parts[position].size,
                is_partial: true,
                part: Some(position),
            })
        }
        (None, Some(number)) => {
            refuse(Code::InvalidPart, format!("the object has no part {number}"))
        }
    }
}
