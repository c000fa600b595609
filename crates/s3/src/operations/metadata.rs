//! What is kept with an object beside its data. User metadata are the attributes that gRPC shows.

use hyper::header::HeaderName;
use regrow_catalog::rows::Labels;
use regrow_objects::Version;
use regrow_types::limits::ATTRIBUTE_BYTES;
use s3s::S3Request;
use s3s::dto::Metadata;

use super::tags;
use crate::checksum::{Kind, checksums, crc_text};
use crate::query::{Query, header};
use crate::refusal::{Code, Result, refuse};

/// They are kept under these names, and given back as they came.
pub const USUAL_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];
const USUAL_BYTES: usize = 2048;

fn bytes(labels: &Labels) -> usize {
    labels.iter().map(|(name, value)| name.len() + value.len()).sum()
}

/// Some clients move headers into a presigned URL. Only version 4 signs them there.
fn in_url<Input>(request: &S3Request<Input>) -> Query {
    let query = Query::of(&request.uri);
    if query.get("X-Amz-Signature").is_some() { query } else { Query::parse(b"") }
}

pub fn attributes<Input>(
    request: &S3Request<Input>,
    metadata: &Option<Metadata>,
) -> Result<Labels> {
    let mut attributes: Labels =
        metadata.iter().flatten().map(|(name, value)| (name.clone(), value.clone())).collect();
    for (name, value) in in_url(request).pairs() {
        if let Some(name) = name.to_ascii_lowercase().strip_prefix("x-amz-meta-") {
            attributes.insert(name.to_owned(), value.to_owned());
        }
    }
    if bytes(&attributes) > ATTRIBUTE_BYTES {
        return refuse(Code::MetadataTooLarge, "user metadata has at most 2 KiB");
    }
    Ok(attributes)
}

pub fn usual_headers<Input>(request: &S3Request<Input>) -> Result<Labels> {
    let mut headers = Labels::new();
    for name in USUAL_HEADERS {
        let lines = request.headers.get_all(name).iter();
        let lines: Vec<_> = lines.map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
        let mut value = lines.join(",");
        if name == "content-encoding" {
            let codings: Vec<&str> =
                value.split(',').filter(|coding| coding.trim() != "aws-chunked").collect();
            value = codings.join(",").trim().to_owned();
        }
        if !value.is_empty() {
            headers.insert(name.to_owned(), value);
        }
    }
    if bytes(&headers) > USUAL_BYTES {
        return refuse(Code::MetadataTooLarge, "Content-Type and its like have at most 2 KiB");
    }
    Ok(headers)
}

/// Those of `x-amz-tagging`, as they are kept among the headers.
pub fn tag_headers<Input>(request: &S3Request<Input>) -> Result<Labels> {
    let query = in_url(request);
    let text = header(&request.headers, "x-amz-tagging").or(query.get("x-amz-tagging"));
    tags::parse(text.unwrap_or_default())
}

/// The usual headers and the tags.
pub fn headers<Input>(request: &S3Request<Input>) -> Result<Labels> {
    Ok(usual_headers(request)?.into_iter().chain(tag_headers(request)?).collect())
}

/// With the number of attributes that gRPC allows and a header cannot carry.
pub fn user_metadata(version: &Version) -> (Option<Metadata>, Option<i32>) {
    let attributes = &version.object.attributes;
    let is_token = |name: &str| HeaderName::from_bytes(name.as_bytes()).is_ok();
    let shown = attributes.iter().filter(|(name, _)| is_token(name));
    let shown: Metadata =
        shown.map(|(name, value)| (name.to_ascii_lowercase(), value.clone())).collect();
    let missing = (attributes.len() - shown.len()) as i32;
    (Some(shown), (missing > 0).then_some(missing))
}

/// Every object has a CRC-64/NVME, which stands in if its client chose no checksum.
pub fn checksum(version: &Version) -> (Kind, String) {
    match checksums(&version.object.headers).next() {
        Some((kind, text)) => (kind, text.to_owned()),
        None => (Kind::Crc64Nvme, crc_text(version.object.summary.checksum, 8)),
    }
}
