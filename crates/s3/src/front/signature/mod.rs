//! Finds the key that signed a request, and checks the signature and its age.

mod version2;
mod version4;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hyper::HeaderMap;
use hyper::http::request::Parts;

pub use self::version4::Chain;
use super::host::Domain;
use crate::keys::{Key, Keys};
use crate::query::{Query, header};
use crate::refusal::{Code, Refusal, Result, refuse};

/// The longest life of a presigned URL.
const WEEK: Duration = Duration::from_secs(7 * 24 * 3600);
/// The most by which the clocks of a client and the coordinator may differ.
const SKEW: Duration = Duration::from_secs(15 * 60);

pub struct Signed {
    pub key: Arc<Key>,
    /// Only version 4 can sign the chunks of a body.
    pub chain: Option<Chain>,
}

/// `all_headers` includes those that are in the URL, which version 2 signs as headers.
pub fn check(
    head: &Parts,
    query: &Query,
    all_headers: &HeaderMap,
    keys: &Keys,
    domain: &Domain,
) -> Result<Signed> {
    let version2 = |claim| version2::check(claim, head, query, all_headers, keys, domain);
    let version4 = |claim| version4::check(claim, head, query, keys);
    let authorization = header(&head.headers, "authorization");
    match (authorization, query.get("X-Amz-Signature"), query.get("Signature")) {
        (Some(authorization), None, None) => match authorization.split_once(' ') {
            Some((version4::ALGORITHM, fields)) => version4(version4::in_header(fields, head)?),
            Some(("AWS", fields)) => version2(version2::in_header(fields, all_headers)?),
            _ => refuse(Code::InvalidRequest, "sign the request with AWS4-HMAC-SHA256"),
        },
        (None, Some(_), None) => version4(version4::in_url(query, all_headers)?),
        (None, None, Some(_)) => version2(version2::in_url(query)?),
        (None, None, None) => refuse(Code::AccessDenied, "the request is not signed"),
        _ => refuse(Code::InvalidArgument, "the request has more than one signature"),
    }
}

/// Version 2 leaves most subresources unsigned. So whoever has a URL that deletes a bucket's
/// `?encryption` could cut that word off.
pub fn check_covers(operation: &str, query: &Query) -> Result<()> {
    if operation == "DeleteBucket" && query.get("Signature").is_some() {
        return refuse(Code::AccessDenied, "presign a bucket's removal with AWS4-HMAC-SHA256");
    }
    Ok(())
}

fn find_key(keys: &Keys, access_key: &str) -> Result<Arc<Key>> {
    keys.get(access_key)
        .ok_or_else(|| Refusal::new(Code::InvalidAccessKeyId, "there is no such access key"))
}

/// Otherwise whoever has seen a request could repeat it for ever.
fn check_is_recent(time: SystemTime) -> Result<()> {
    let now = SystemTime::now();
    if time > now + SKEW || time < now - SKEW {
        let cause = format!(
            "the request's time is over 15 minutes from the server's, which is {}",
            httpdate::fmt_http_date(now)
        );
        return refuse(Code::RequestTimeTooSkewed, cause);
    }
    Ok(())
}

/// Clients look for these words.
fn expired() -> Refusal {
    Refusal::new(Code::AccessDenied, "Request has expired")
}

fn undated() -> Refusal {
    Refusal::new(Code::AccessDenied, "the request needs a valid x-amz-date or Date")
}

fn mismatch() -> Refusal {
    let cause = "the signature is not that of this request. Check the secret key, and that no \
                 proxy changes the host, the path or a signed header";
    Refusal::new(Code::SignatureDoesNotMatch, cause)
}
