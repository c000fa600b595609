//! Gives every answer its request id, and keeps its XML well formed.

use std::fmt::Write;

use hyper::header::{self, HeaderValue};
use hyper::{HeaderMap, Response, StatusCode};
use regrow_types::Printable;
use s3s::xml::{Serialize, Serializer};
use s3s::{Body, S3Error};

use super::exchange::Exchange;
use crate::refusal::{Refusal, Result};

pub fn finish(outcome: Result<Response<Body>>, exchange: &Exchange) -> Response<Body> {
    let (mut head, mut body) = outcome.unwrap_or_else(write_refusal).into_parts();
    let is_error = head.status.is_client_error() || head.status.is_server_error();
    // An object's data is a stream, so what is here in one piece is XML.
    let mut code = None;
    let is_json = exchange.operation() == "GetBucketPolicy" && !is_error;
    if is_json {
        head.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    } else if let Some(document) = body.bytes().filter(|document| !document.is_empty()) {
        let mut text = with_references(&String::from_utf8_lossy(&document));
        if let Some(start) = text.strip_suffix("</Error>") {
            code = Some(code_of(start).to_owned());
            text = format!(
                "{start}{}<RequestId>{}</RequestId></Error>",
                missing_message(start),
                exchange.id
            );
        }
        // S3 quotes an ETag everywhere but here.
        if exchange.operation() == "GetObjectAttributes" && !is_error {
            text = text.replace("<ETag>\"", "<ETag>").replace("\"</ETag>", "</ETag>");
        }
        if head.status == StatusCode::INTERNAL_SERVER_ERROR {
            tracing::warn!(operation = exchange.operation(), answer = %Printable(&text), "an S3 request failed");
        }
        head.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/xml"));
        head.headers.insert(header::CONTENT_LENGTH, text.len().into());
        body = text.into();
    } else if body.bytes().is_some() && exchange.operation() != "HeadObject" {
        head.headers.entry(header::CONTENT_LENGTH).or_insert(0.into());
    }
    if matches!(head.status, StatusCode::NOT_MODIFIED | StatusCode::NO_CONTENT) {
        head.headers.remove(header::CONTENT_TYPE);
        head.headers.remove(header::CONTENT_LENGTH);
        body = Body::empty();
    }
    if head.status == StatusCode::OK && head.headers.contains_key(header::CONTENT_RANGE) {
        head.status = StatusCode::PARTIAL_CONTENT;
    }
    add_common_headers(&mut head.headers, is_error, exchange);
    if let Some(id) = crate::query::header(&head.headers, "x-amz-version-id") {
        exchange.access.set("version", id);
    }
    exchange.count_outcome(head.status, code.as_deref());
    Response::from_parts(head, body)
}

pub fn add_common_headers(headers: &mut HeaderMap, is_error: bool, exchange: &Exchange) {
    // After an answer without `100 Continue`, the AWS command takes its status for that of each
    // later put on the connection, even of one that has failed.
    if (is_error && !exchange.has_read_body()) || exchange.may_lack_continue() {
        headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    headers.insert("x-amz-request-id", exchange.id.parse().expect("digits are a valid value"));
}

fn code_of(error: &str) -> &str {
    error.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).unwrap_or_default().0
}

/// s3s gives some of its own errors only a code, and clients show only the message.
fn missing_message(error: &str) -> String {
    if error.contains("<Message>") {
        return String::new();
    }
    let message = match code_of(error) {
        "InvalidBucketName" => "no bucket can have this name",
        "InvalidURI" => "the path is not escaped UTF-8",
        "KeyTooLongError" => "a key has at most 1024 bytes",
        "MalformedXML" => "the document is not one that this operation takes",
        "MissingRequestBodyError" => "this operation needs a document",
        code => code,
    };
    format!("<Message>{message}</Message>")
}

fn write_refusal(refusal: Refusal) -> Response<Body> {
    let status = refusal.status();
    let mut document = Vec::new();
    let mut writer = Serializer::new(&mut document);
    let written = writer.decl().and_then(|()| S3Error::from(refusal).serialize(&mut writer));
    written.expect("a vector takes any bytes");
    let mut response = Response::new(document.into());
    *response.status_mut() = status;
    response
}

/// A parser would turn a carriage return in a key into a line feed, and so name another key.
fn with_references(document: &str) -> String {
    let mut text = String::with_capacity(document.len());
    for character in document.chars() {
        if character.is_control() || character == '\u{2028}' {
            write!(text, "&#x{:X};", u32::from(character)).expect("a string takes any text");
        } else {
            text.push(character);
        }
    }
    text
}
