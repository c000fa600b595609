//! Answers a browser that asks what a page of another origin may do.

use hyper::http::request::Parts;
use hyper::{HeaderMap, Method, Response};
use s3s::Body;

use crate::operations::{Store, Wish};
use crate::query::header;
use crate::refusal::{Code, Result, refuse};

const METHOD: &str = "access-control-request-method";

/// What the answer to a request gets, whether that succeeds or not. It is empty unless a rule allows it.
pub async fn grant(store: &Store, bucket: Option<&str>, head: &Parts) -> Result<HeaderMap> {
    let Some((bucket, origin)) = bucket.zip(header(&head.headers, "origin")) else {
        return Ok(HeaderMap::new());
    };
    let method = header(&head.headers, METHOD).unwrap_or(head.method.as_str());
    let names = header(&head.headers, "access-control-request-headers");
    let headers = names.filter(|_| head.method == Method::OPTIONS).unwrap_or_default();
    Ok(store.grant(bucket, &Wish { origin, method, headers }).await?.unwrap_or_default())
}

/// It needs no signature, and tells nothing of any object.
pub fn preflight(head: &Parts, granted: Result<HeaderMap>) -> Result<Response<Body>> {
    if !head.headers.contains_key("origin") || !head.headers.contains_key(METHOD) {
        return refuse(
            Code::InvalidRequest,
            "OPTIONS needs Origin and Access-Control-Request-Method",
        );
    }
    match granted {
        Ok(headers) if !headers.is_empty() => Ok(Response::new(Body::empty())),
        Err(refusal) if refusal.status().is_server_error() => Err(refusal),
        _ => refuse(
            Code::AccessDenied,
            "no CORS rule of the bucket allows this origin, method and headers",
        ),
    }
}
