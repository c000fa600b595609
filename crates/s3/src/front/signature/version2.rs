//! Signatures of version 2, with which boto3 presigns by default.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use hyper::HeaderMap;
use hyper::header::HeaderValue;
use hyper::http::request::Parts;
use sha1::Sha1;

use super::common::{SKEW, WEEK, check_is_recent, expired, find_key, mismatch, undated};
use super::version4::Signed;
use crate::front::host::Domain;
use crate::keys::{Key, Keys};
use crate::query::{Query, header, parse_date};
use crate::refusal::{Code, Result, refuse};

/// The parameters that are signed, beside `response-…`.
const SIGNED_PARAMETERS: &str = "accelerate acl analytics cors delete inventory lifecycle location \
    logging metrics notification object-lock partNumber policy replication requestPayment restore \
    select select-type tagging torrent uploadId uploads versionId versioning versions website";

/// What a request says of its signature. Its time has been checked.
pub struct Claim<'a> {
    access_key: &'a str,
    signature: &'a str,
    /// As it is signed.
    time: &'a str,
}

pub fn in_header<'a>(fields: &'a str, headers: &'a HeaderMap) -> Result<Claim<'a>> {
    let Some((access_key, signature)) = fields.split_once(':') else {
        return refuse(Code::InvalidArgument, "Authorization must be AWS KEY:SIGNATURE");
    };
    let (date, time) = match (header(headers, "x-amz-date"), header(headers, "date")) {
        // It is signed among the other x-amz headers.
        (Some(date), _) => (date, ""),
        (None, date) => (date.unwrap_or_default(), date.unwrap_or_default()),
    };
    check_is_recent(parse_date(date).ok_or_else(undated)?)?;
    Ok(Claim { access_key, signature, time })
}

pub fn in_url(query: &Query) -> Result<Claim<'_>> {
    let field = |name| query.get(name).unwrap_or_default();
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    match field("Expires").parse::<u64>() {
        Ok(expires) if expires <= now.as_secs() => Err(expired()),
        Ok(expires) if expires <= (now + WEEK + SKEW).as_secs() => Ok(Claim {
            access_key: field("AWSAccessKeyId"),
            signature: field("Signature"),
            time: field("Expires"),
        }),
        _ => refuse(Code::AccessDenied, "Expires must be a time within the next seven days"),
    }
}

pub fn check(
    claim: Claim,
    head: &Parts,
    query: &Query,
    headers: &HeaderMap,
    keys: &Keys,
    domain: &Domain,
) -> Result<Signed> {
    let key = find_key(keys, claim.access_key)?;
    let mut mac = keyed(&key);
    let value = |name: &str| headers.get(name).map_or(&[][..], HeaderValue::as_bytes).trim_ascii();
    let method = head.method.as_str().as_bytes();
    for line in [method, value("content-md5"), value("content-type"), claim.time.as_bytes()] {
        mac.update(&[line, b"\n"].concat());
    }
    let mut names: Vec<&str> = headers.keys().map(|name| name.as_str()).collect();
    names.retain(|name| name.starts_with("x-amz-"));
    names.sort_unstable();
    for name in names {
        mac.update(&[name.as_bytes(), b":", value(name), b"\n"].concat());
    }

    let bucket = domain.bucket(header(headers, "host").unwrap_or_default());
    let path = bucket.map(|name| format!("/{name}")).unwrap_or_default() + head.uri.path();
    // boto3 signs the path of a bucket with a slash at its end, and sends it without.
    let is_bare_bucket = path.len() > 1 && path.matches('/').count() == 1;
    let ends: &[&str] = if is_bare_bucket { &["", "/"] } else { &[""] };
    let parameters = signed_parameters(query);
    let signature = STANDARD.decode(claim.signature).unwrap_or_default();
    let fits = |end: &&str| {
        let resource = format!("{path}{end}{parameters}");
        mac.clone().chain_update(resource).verify_slice(&signature).is_ok()
    };
    if ends.iter().any(fits) { Ok(Signed { key, chain: None }) } else { Err(mismatch()) }
}

pub fn check_policy(
    policy: &str,
    access_key: &str,
    signature: &str,
    keys: &Keys,
) -> Result<Arc<Key>> {
    let key = find_key(keys, access_key)?;
    let signature = STANDARD.decode(signature).unwrap_or_default();
    keyed(&key).chain_update(policy).verify_slice(&signature).map(|()| key).map_err(|_| mismatch())
}

fn keyed(key: &Key) -> Hmac<Sha1> {
    Hmac::new_from_slice(key.secret.expose().as_bytes()).expect("a key may have any length")
}

fn signed_parameters(query: &Query) -> String {
    let mut parameters: Vec<_> = query.pairs().collect();
    parameters.retain(|(name, _)| {
        SIGNED_PARAMETERS.split(' ').any(|signed| signed == *name) || name.starts_with("response-")
    });
    parameters.sort_unstable();
    let mut text = String::new();
    for (name, value) in parameters {
        let separator = if text.is_empty() { '?' } else { '&' };
        let equals = if value.is_empty() { "" } else { "=" };
        text += &format!("{separator}{name}{equals}{value}");
    }
    text
}
