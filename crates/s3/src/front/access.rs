//! Decides whether a request may do what it asks, by its key or without one.

use hyper::HeaderMap;

use super::route::Route;
use crate::keys::{Key, Role};
use crate::operations::{OWNER, Store, role_for, unsigned};
use crate::query::{Query, header};
use crate::refusal::{Code, Result, refuse};

pub fn check(
    key: &Key,
    Route { operation, bucket, .. }: &Route,
    headers: &HeaderMap,
) -> Result<()> {
    if headers.contains_key("x-amz-security-token") {
        let advice = "no key has a session token. Is AWS_SESSION_TOKEN set from another account?";
        return refuse(Code::InvalidToken, advice);
    }
    if bucket.as_ref().is_some_and(|bucket| !key.opens(bucket)) {
        return refuse(Code::AccessDenied, "this key is not for this bucket");
    }
    for name in ["x-amz-expected-bucket-owner", "x-amz-source-expected-bucket-owner"] {
        if header(headers, name).is_some_and(|owner| owner != OWNER) {
            let cause = format!("every bucket belongs to {OWNER}, and {name} names another owner");
            return refuse(Code::AccessDenied, cause);
        }
    }
    match role_for(operation) {
        None => refuse(Code::NotImplemented, format!("{operation} is not supported")),
        Some(role) if role <= key.role => Ok(()),
        Some(Role::Admin) => refuse(Code::AccessDenied, format!("{operation} needs an admin key")),
        Some(_) if key.role == Role::Append => {
            refuse(Code::AccessDenied, format!("{operation} is not for the role append"))
        }
        Some(_) => refuse(Code::AccessDenied, "this key may only read"),
    }
}

/// Whether an object is public is decided when it has been opened.
pub async fn check_unsigned(store: &Store, route: &Route, query: &Query) -> Result<()> {
    match (route.operation.as_str(), &route.bucket) {
        // Otherwise anyone could have a public text shown as a page.
        ("GetObject" | "HeadObject", _)
            if query.pairs().any(|(name, _)| name.starts_with("response-")) =>
        {
            refuse(
                Code::InvalidRequest,
                "only a signed request can choose the headers of its answer",
            )
        }
        ("GetObject" | "HeadObject", _) => Ok(()),
        ("HeadBucket" | "ListObjects" | "ListObjectsV2", Some(bucket)) => {
            store.check_listable(bucket).await
        }
        _ => Err(unsigned()),
    }
}
