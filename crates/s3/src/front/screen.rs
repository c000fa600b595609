//! Refuses, by their heads, the requests that s3s would accept and should not.

use hyper::Method;
use hyper::http::request::Parts;

use crate::query::{Query, header};
use crate::refusal::{Code, Result, refuse};

/// The longest life of a presigned URL.
pub const WEEK_SECONDS: u64 = 7 * 24 * 3600;

pub fn check(head: &Parts) -> Result<()> {
    let query = Query::of(&head.uri);
    check_is_no_form(head)?;
    check_nothing_repeats(head, &query)?;
    let authorization = header(&head.headers, "authorization");
    let signed = match (authorization, query.get("X-Amz-Signature"), query.get("Signature")) {
        (Some(authorization), None, None) => signed_in_header(authorization)?,
        (None, Some(_), None) => signed_in_url(&query)?,
        // Version 2 signs every x-amz header.
        (None, None, Some(_)) => return Ok(()),
        (None, None, None) => return refuse(Code::AccessDenied, "the request is not signed"),
        _ => return refuse(Code::InvalidArgument, "the request has more than one signature"),
    };
    // Otherwise the holder of a URL for a put could add x-amz-copy-source, and read as the signer.
    let needs_signing = |name: &&str| name.starts_with("x-amz-") && *name != "x-amz-content-sha256";
    let mut names = head.headers.keys().map(|name| name.as_str()).filter(needs_signing);
    match names.find(|name| !signed.split(';').any(|signed| signed == *name)) {
        Some(name) => refuse(Code::AccessDenied, format!("the header {name} is not signed")),
        None => Ok(()),
    }
}

/// s3s would hold all of a form in memory before it checks access.
fn check_is_no_form(head: &Parts) -> Result<()> {
    let content_type = header(&head.headers, "content-type").unwrap_or_default();
    let is_form = content_type.to_ascii_lowercase().starts_with("multipart/form-data");
    if head.method == Method::POST && is_form {
        return refuse(Code::NotImplemented, "forms are not supported; use a presigned PUT");
    }
    Ok(())
}

/// s3s takes some repeated names for absent, so it and these checks would see different requests.
fn check_nothing_repeats(head: &Parts, query: &Query) -> Result<()> {
    let mut names: Vec<&str> = query.pairs().map(|(name, _)| name).collect();
    names.sort_unstable();
    let parameter = names.windows(2).find(|pair| pair[0] == pair[1]).map(|pair| pair[0]);
    let must_be_single = |name: &&str| {
        let is_list =
            matches!(*name, "x-amz-object-attributes" | "x-amz-optional-object-attributes");
        let is_ours = name.starts_with("x-amz-") || name.starts_with("if-");
        matches!(*name, "authorization" | "host" | "content-type" | "content-md5")
            || (is_ours && !is_list)
    };
    let mut headers = head.headers.keys().map(|name| name.as_str()).filter(must_be_single);
    let header = headers.find(|name| head.headers.get_all(*name).iter().count() > 1);
    match parameter.or(header) {
        Some(name) => refuse(Code::InvalidArgument, format!("{name:?} is given twice")),
        None => Ok(()),
    }
}

fn signed_in_header(authorization: &str) -> Result<&str> {
    // s3s checks no date in version 2, so such a request could be repeated for ever.
    let Some(fields) = authorization.strip_prefix("AWS4-HMAC-SHA256 ") else {
        return refuse(Code::InvalidRequest, "sign the request with AWS4-HMAC-SHA256");
    };
    let lists: Vec<&str> = fields.split("SignedHeaders=").skip(1).collect();
    match lists[..] {
        [list] => Ok(list.split([',', ' ']).next().unwrap_or_default()),
        _ => refuse(Code::AuthorizationHeaderMalformed, "it must have one list of SignedHeaders"),
    }
}

fn signed_in_url(query: &Query) -> Result<&str> {
    match query.get("X-Amz-Expires").and_then(|seconds| seconds.parse::<i64>().ok()) {
        Some(..=0) => refuse(Code::AccessDenied, "Request has expired"),
        Some(seconds) if seconds as u64 <= WEEK_SECONDS => {
            Ok(query.get("X-Amz-SignedHeaders").unwrap_or_default())
        }
        _ => refuse(
            Code::AuthorizationQueryParametersError,
            "X-Amz-Expires must be at most 604800 seconds",
        ),
    }
}
