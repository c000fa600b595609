//! Finds the key that signed a request, and checks the signature and its age.

mod common;
mod version2;
mod version4;

use std::sync::Arc;

use hyper::HeaderMap;
use hyper::http::request::Parts;

pub use self::version4::{Chain, ESCAPED_IN_PATH, Signed};
use super::host::Domain;
use crate::keys::{Key, Keys};
use crate::query::{Query, header};
use crate::refusal::{Code, Refusal, Result, refuse};

/// `all_headers` includes those that are in the URL, which version 2 signs as headers. `None` if
/// the request has no signature.
pub fn check(
    head: &Parts,
    query: &Query,
    all_headers: &HeaderMap,
    keys: &Keys,
    domain: &Domain,
) -> Result<Option<Signed>> {
    let version2 = |claim| version2::check(claim, head, query, all_headers, keys, domain);
    let version4 = |claim| version4::check(claim, head, query, keys);
    let authorization = header(&head.headers, "authorization");
    let signed = match (authorization, query.get("X-Amz-Signature"), query.get("Signature")) {
        (Some(authorization), None, None) => match authorization.split_once(' ') {
            Some((version4::ALGORITHM, fields)) => version4(version4::in_header(fields, head)?),
            Some(("AWS", fields)) => version2(version2::in_header(fields, all_headers)?),
            _ => refuse(Code::InvalidRequest, "sign the request with AWS4-HMAC-SHA256"),
        },
        (None, Some(_), None) => version4(version4::in_url(query, all_headers)?),
        (None, None, Some(_)) => version2(version2::in_url(query)?),
        (None, None, None) => return Ok(None),
        _ => refuse(Code::InvalidArgument, "the request has more than one signature"),
    };
    signed.map(Some)
}

/// Finds the key that has signed the policy of a form. `field` gives the form's fields.
pub fn check_form<'a>(
    policy: &str,
    field: impl Fn(&str) -> Option<&'a str>,
    keys: &Keys,
) -> Result<Arc<Key>> {
    let needed = |name: &str| {
        field(name).ok_or_else(|| {
            Refusal::new(Code::InvalidArgument, format!("the form needs the field {name}"))
        })
    };
    match field("x-amz-algorithm") {
        Some(version4::ALGORITHM) => version4::check_policy(
            policy,
            needed("x-amz-credential")?,
            needed("x-amz-signature")?,
            keys,
        ),
        Some(_) => refuse(Code::InvalidArgument, "sign the form with AWS4-HMAC-SHA256"),
        None => {
            version2::check_policy(policy, needed("awsaccesskeyid")?, needed("signature")?, keys)
        }
    }
}

/// Version 2 leaves most subresources unsigned. So whoever has a URL that deletes a bucket's
/// `?encryption` could cut that word off, and whoever has one for a put could add `?legal-hold`.
pub fn check_covers(operation: &str, query: &Query) -> Result<()> {
    let is_unsafe = matches!(
        operation,
        "DeleteBucket"
            | "PutBucketEncryption"
            | "DeleteBucketEncryption"
            | "PutObjectRetention"
            | "PutObjectLegalHold"
    );
    if is_unsafe && query.get("Signature").is_some() {
        return refuse(Code::AccessDenied, format!("presign {operation} with AWS4-HMAC-SHA256"));
    }
    Ok(())
}
