//! Finds the key that signed a request, and checks the signature and its age.

mod common;
mod version2;
mod version4;

use hyper::HeaderMap;
use hyper::http::request::Parts;

pub use self::version4::{Chain, Signed};
use super::host::Domain;
use crate::keys::Keys;
use crate::query::{Query, header};
use crate::refusal::{Code, Result, refuse};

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
