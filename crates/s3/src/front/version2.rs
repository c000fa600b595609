//! Checks a URL that is presigned with version 2, as boto3 does by default.
//!
//! s3s checks it again, but the time that its comparison takes would give the signature away.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use hyper::http::request::Parts;
use regrow_cluster::unix_ms;
use sha1::Sha1;

use super::access::find_key;
use super::host::Domain;
use super::screen::WEEK_SECONDS;
use crate::keys::Keys;
use crate::query::{Query, header};
use crate::refusal::{Code, Result, refuse};

/// As much as version 4 allows between two clocks.
const SKEW_SECONDS: u64 = 900;
/// Those of the signed parameters that a supported operation has, beside `response-…`.
const SIGNED_PARAMETERS: [&str; 10] = [
    "acl",
    "delete",
    "location",
    "partNumber",
    "tagging",
    "uploadId",
    "uploads",
    "versionId",
    "versioning",
    "versions",
];

pub fn check(head: &Parts, keys: &Keys, domain: &Domain) -> Result<()> {
    let query = Query::of(&head.uri);
    let Some(signature) = query.get("Signature") else { return Ok(()) };
    let expires = query.get("Expires").unwrap_or_default();
    let latest = unix_ms() / 1000 + WEEK_SECONDS + SKEW_SECONDS;
    if !expires.parse::<u64>().is_ok_and(|expires| expires <= latest) {
        return refuse(Code::AccessDenied, "Expires must be a time within the next seven days");
    }
    let key = find_key(keys, query.get("AWSAccessKeyId").unwrap_or_default())?;
    let mut mac = Hmac::<Sha1>::new_from_slice(key.secret.expose().as_bytes())
        .expect("a key may have any length");
    mac.update(signed_text(head, &query, expires, domain).as_bytes());
    let outcome = mac.verify_slice(&STANDARD.decode(signature).unwrap_or_default());
    outcome
        .or_else(|_| refuse(Code::SignatureDoesNotMatch, "the URL is not signed for this request"))
}

fn signed_text(head: &Parts, query: &Query, expires: &str, domain: &Domain) -> String {
    let value = |name| header(&head.headers, name).unwrap_or_default();
    let mut lines = [head.method.as_str(), value("content-md5"), value("content-type"), expires]
        .map(String::from)
        .to_vec();
    let mut names: Vec<&str> = head.headers.keys().map(|name| name.as_str()).collect();
    names.retain(|name| name.starts_with("x-amz-"));
    names.sort_unstable();
    lines.extend(names.into_iter().map(|name| format!("{name}:{}", value(name).trim())));

    let mut resource =
        domain.bucket(value("host")).map(|name| format!("/{name}")).unwrap_or_default();
    resource += head.uri.path();
    let mut parameters: Vec<_> = query.pairs().collect();
    parameters
        .retain(|(name, _)| SIGNED_PARAMETERS.contains(name) || name.starts_with("response-"));
    parameters.sort_unstable();
    for (index, (name, value)) in parameters.into_iter().enumerate() {
        let separator = if index == 0 { '?' } else { '&' };
        let equals = if value.is_empty() { "" } else { "=" };
        resource += &format!("{separator}{name}{equals}{value}");
    }
    lines.push(resource);
    lines.join("\n")
}
