//! What is kept with an object beside its data. User metadata are the attributes that gRPC shows.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::HeaderMap;
use hyper::header::HeaderName;
use percent_encoding::percent_decode_str;
use regrow_catalog::model::Labels;
use regrow_catalog::model::Version;
use regrow_objects::Model;
use regrow_types::limits::ATTRIBUTE_BYTES;
use s3s::dto::Metadata;

use super::receipt::ENCRYPTION;
use super::store::Store;
use super::{acl, locks, tags};
use crate::checksum::{Kind, checksums, crc_text};
use crate::query::{METADATA, header};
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
/// Kept like those, but a copy does not inherit it. No website follows it.
pub const REDIRECT: &str = "x-amz-website-redirect-location";
const USUAL_BYTES: usize = 2048;

fn bytes(labels: &Labels) -> usize {
    labels.iter().map(|(name, value)| name.len() + value.len()).sum()
}

/// One encoded word of RFC 2047, such as `=?UTF-8?B?w6k=?=`.
fn decode_word(word: &str) -> Option<Vec<u8>> {
    let mut fields = word.strip_prefix("=?")?.strip_suffix("?=")?.splitn(3, '?');
    let (charset, encoding, text) = (fields.next()?, fields.next()?, fields.next()?);
    match encoding {
        _ if !charset.eq_ignore_ascii_case("utf-8") => None,
        "B" | "b" => STANDARD.decode(text).ok(),
        "Q" | "q" => {
            let escaped = text.replace('%', "%25").replace('=', "%").replace('_', " ");
            Some(percent_decode_str(&escaped).collect())
        }
        _ => None,
    }
}

/// A value that is not made of encoded words alone stays as it is.
fn decode(value: &str) -> String {
    let words: Option<Vec<_>> = value.split_ascii_whitespace().map(decode_word).collect();
    let text = words.and_then(|words| String::from_utf8(words.concat()).ok());
    text.unwrap_or_else(|| value.to_owned())
}

pub fn attributes(request: &HeaderMap) -> Result<Labels> {
    let attribute = |name: &HeaderName| {
        let short = name.as_str().strip_prefix(METADATA).filter(|short| !short.is_empty())?;
        Some((short.to_owned(), decode(header(request, name.as_str())?)))
    };
    let attributes: Labels = request.keys().filter_map(attribute).collect();
    if bytes(&attributes) > ATTRIBUTE_BYTES {
        return refuse(Code::MetadataTooLarge, "user metadata has at most 2 KiB");
    }
    Ok(attributes)
}

pub fn usual_headers(request: &HeaderMap) -> Result<Labels> {
    let mut headers = Labels::new();
    for name in USUAL_HEADERS.into_iter().chain([REDIRECT]) {
        let mut value = header(request, name).unwrap_or_default().to_owned();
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

/// All that the headers of a put ask for.
pub fn model(store: &Store, request: &HeaderMap) -> Result<Model> {
    let (attributes, headers) = (attributes(request)?, usual_headers(request)?);
    Ok(Model { attributes, headers, tags: tags(request)?, ..protection(store, request)? })
}

/// The part of that which a copy never takes from its source.
pub fn protection(store: &Store, request: &HeaderMap) -> Result<Model> {
    Ok(Model {
        lock: locks::of_request(request)?,
        is_public: acl::wants_public(store, request, None)?,
        is_encrypted: request.contains_key(ENCRYPTION),
        ..Model::default()
    })
}

/// Those of `x-amz-tagging`.
pub fn tags(request: &HeaderMap) -> Result<Labels> {
    tags::parse(header(request, "x-amz-tagging").unwrap_or_default())
}

/// With the number of attributes that gRPC allows and a header cannot carry.
pub fn user_metadata(version: &Version) -> (Option<Metadata>, Option<i32>) {
    let attributes = &version.attributes;
    let is_token = |name: &str| HeaderName::from_bytes(name.as_bytes()).is_ok();
    let shown = attributes.iter().filter(|(name, _)| is_token(name));
    let shown: Metadata =
        shown.map(|(name, value)| (name.to_ascii_lowercase(), value.clone())).collect();
    let missing = (attributes.len() - shown.len()) as i32;
    (Some(shown), (missing > 0).then_some(missing))
}

/// Every object has a CRC-64/NVME, which stands in if its client chose no checksum.
pub fn checksum(version: &Version) -> (Kind, String) {
    match checksums(&version.headers).next() {
        Some((kind, text)) => (kind, text.to_owned()),
        None => (Kind::Crc64Nvme, crc_text(version.summary.checksum, 8)),
    }
}
