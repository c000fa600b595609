//! Decides whether the key that signed a request may do what it asks.

use hyper::HeaderMap;

use super::route::Route;
use crate::keys::{Key, Role};
use crate::operations::{OWNER, role_for};
use crate::query::header;
use crate::refusal::{Code, Result, refuse};

pub fn check(key: &Key, Route { operation, bucket }: &Route, headers: &HeaderMap) -> Result<()> {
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
        Some(_) => refuse(Code::AccessDenied, "this key may only read"),
    }
}
