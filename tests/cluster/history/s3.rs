//! Requests through S3, and a way to give up on them.

use std::time::Duration;

use bytes::Bytes;
use tokio::io::AsyncWriteExt;

use super::contents::{self, WRITE};
use super::record::{Outcome, Version};
use crate::s3::client::{Answer, Request, S3, list_of_parts};

fn path(key: &str) -> String {
    format!("/default/{key}")
}

fn attribute() -> String {
    format!("x-amz-meta-{WRITE}")
}

/// The version comes with its ETag.
pub async fn read(s3: &S3, key: &str) -> Result<Option<(Version, String)>, Answer> {
    let answer = s3.get(&path(key)).await;
    let is_whole = answer.header("content-length") == answer.body.len().to_string();
    match answer.status {
        200 if is_whole => {
            let version = contents::identify(answer.header(&attribute()), &answer.body);
            Ok(Some((version, answer.header("etag").to_owned())))
        }
        404 if answer.code() == "NoSuchKey" => Ok(None),
        _ => Err(answer),
    }
}

pub fn put(s3: &S3, key: &str, write: u32, bytes: Bytes) -> Request {
    s3.request("PUT", &path(key)).header(&attribute(), write).body(bytes)
}

pub fn copy(s3: &S3, source: &str, key: &str, write: u32) -> Request {
    let request = put(s3, key, write, Bytes::new()).header("x-amz-copy-source", path(source));
    request.header("x-amz-metadata-directive", "REPLACE")
}

pub fn delete(s3: &S3, key: &str) -> Request {
    s3.request("DELETE", &path(key))
}

/// Uploads `bytes` in two parts, and returns the request that completes the upload.
pub async fn upload(s3: &S3, key: &str, write: u32, bytes: Bytes) -> Result<Request, Answer> {
    let succeeded = |answer: Answer| if answer.status == 200 { Ok(answer) } else { Err(answer) };
    let begin = s3.request("POST", &format!("{}?uploads", path(key))).header(&attribute(), write);
    let id = succeeded(begin.send().await)?.text("UploadId");
    let upload = format!("{}?uploadId={id}", path(key));
    let middle = bytes.len() / 2;
    let mut parts = Vec::new();
    for (number, part) in [(1, bytes.slice(..middle)), (2, bytes.slice(middle..))] {
        let answer = s3.send("PUT", &format!("{upload}&partNumber={number}"), part).await;
        parts.push((number, succeeded(answer)?.header("etag").to_owned()));
    }
    Ok(s3.request("POST", &upload).body(list_of_parts(&parts)))
}

/// Sends a change, and returns its outcome and the code of its error.
///
/// After `patience` the client closes its half of the connection. It returns only once the
/// coordinator has closed the other half, which proves that it has seen the client go.
pub async fn send(request: Request, patience: Option<Duration>) -> (Outcome, String) {
    let mut socket = request.signed().open().await.unwrap();
    if let Some(patience) = patience {
        tokio::time::sleep(patience).await;
        socket.shutdown().await.ok();
    }
    let answer = Answer::read(Some(socket)).await;
    // A slow copy or completion may send the status 200 early, and then only its document counts.
    let code = answer.text("Code");
    let is_empty = answer.status == 204 || answer.header("content-length") == "0";
    let has_result = is_empty || !answer.text("ETag").is_empty();
    let outcome = match (answer.status, code.as_str()) {
        (200 | 204, "") if has_result => Outcome::Made,
        (_, "PreconditionFailed" | "NoSuchKey" | "NoSuchUpload") => Outcome::Refused,
        _ if patience.is_some() => Outcome::Abandoned,
        (_, "") => panic!("a client that waited got no whole answer: {answer:?}"),
        _ => {
            eprintln!("a change through S3 has failed: {answer:?}");
            Outcome::Failed
        }
    };
    (outcome, code)
}
