//! The `If-…` headers of reads, copies and changes.

use hyper::HeaderMap;
use regrow_catalog::model::Version;
use regrow_catalog::{Condition, Pattern};
use regrow_objects::Target;
use s3s::S3Request;
use s3s::dto::Timestamp;

use super::store::{Store, right, timestamp};
use crate::query::{header, parse_date};
use crate::refusal::{Code, Refusal, Result, refuse};

fn pattern(headers: &HeaderMap, name: &str) -> Option<Pattern> {
    let text = header(headers, name)?.trim();
    // A weak tag never satisfies If-Match.
    let weak = if name.ends_with("none-match") { "W/" } else { "" };
    let bare = |etag: &str| etag.trim().trim_start_matches(weak).trim_matches('"').to_owned();
    Some(if text == "*" {
        Pattern::Any
    } else {
        Pattern::OneOf(text.split(',').map(bare).collect())
    })
}

/// What the catalog must find when it makes a change.
pub fn of_change(headers: &HeaderMap) -> Condition {
    match (pattern(headers, "if-match"), pattern(headers, "if-none-match")) {
        (None, None) => Condition::None,
        (matches, differs) => Condition::Etag { matches, differs },
    }
}

/// The key that a request changes, with its condition and its right.
pub fn target<Input>(request: &S3Request<Input>, bucket: &str, key: &str) -> Result<Target> {
    let (condition, right) = (of_change(&request.headers), right(request)?);
    Ok(Target { pool: bucket.parse()?, key: key.parse()?, condition, right })
}

/// S3 answers `If-Match` on a missing key with `NoSuchKey`.
pub async fn explain(
    store: &Store,
    bucket: &str,
    key: &str,
    headers: &HeaderMap,
    refusal: Refusal,
) -> Refusal {
    let may_be_missing =
        refusal.code == Code::PreconditionFailed && headers.contains_key("if-match");
    if may_be_missing
        && let Err(missing @ Refusal { code: Code::NoSuchKey, .. }) =
            store.open(bucket, key, &None).await
    {
        return missing;
    }
    refusal
}

/// Fails if `If-Match` or `If-Unmodified-Since` does. The headers' names start with `prefix`.
pub fn is_modified(version: &Version, headers: &HeaderMap, prefix: &str) -> Result<bool> {
    let etag = version.etag();
    let stored = timestamp(version.summary.stored_unix_ms);
    let fits = |name: &str| Some(pattern(headers, &format!("{prefix}{name}"))?.fits(&etag));
    let is_later = |name: &str| {
        let text = header(headers, &format!("{prefix}{name}"))?;
        Some(stored > Timestamp::from(parse_date(text)?))
    };
    let is_expected = fits("if-match").or(is_later("if-unmodified-since").map(|later| !later));
    if is_expected == Some(false) {
        return refuse(
            Code::PreconditionFailed,
            "the object is not as the request's condition demands",
        );
    }
    Ok(fits("if-none-match").map(|fits| !fits).or(is_later("if-modified-since")).unwrap_or(true))
}
