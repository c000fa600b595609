//! Keeps a client waiting for a slow copy or completion, as Amazon does.
//!
//! The answer starts as 200, goes on with white space, and ends with the result or the error.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use http_body_util::StreamBody;
use hyper::Response;
use hyper::body::Frame;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use s3s::Body;
use tokio::time::timeout;

use super::answer;
use super::exchange::Exchange;
use super::route::Work;

/// An error that is found within this time has its own status.
const SILENCE: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_secs(1);
/// No white space may come before it.
const DECLARATION: &[u8] = br#"<?xml version="1.0" encoding="UTF-8"?>"#;

/// The work belongs to this future and then to the answer's body, so it ends when the client goes.
pub async fn answer(mut work: Work, exchange: Arc<Exchange>) -> Response<Body> {
    // Only for these do all SDKs look for an error in the body of a 200.
    if !matches!(exchange.operation(), "CopyObject" | "UploadPartCopy" | "CompleteMultipartUpload")
    {
        return answer::finish(work.await, &exchange);
    }
    if let Ok(outcome) = timeout(SILENCE, &mut work).await {
        return answer::finish(outcome, &exchange);
    }
    let mut response = Response::new(());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/xml"));
    answer::add_common_headers(response.headers_mut(), false, &exchange);
    let rest = stream::unfold(Some((work, exchange)), |state| async {
        let (mut work, exchange) = state?;
        Some(match timeout(PAUSE, &mut work).await {
            Err(_) => (Bytes::from_static(b" "), Some((work, exchange))),
            Ok(outcome) => (without_declaration(answer::finish(outcome, &exchange).body()), None),
        })
    });
    let pieces = stream::iter([DECLARATION, b" "].map(Bytes::from_static)).chain(rest);
    let frames = pieces.map(|piece| Ok::<_, Infallible>(Frame::data(piece))).boxed();
    response.map(|()| Body::http_body_unsync(StreamBody::new(frames)))
}

fn without_declaration(body: &Body) -> Bytes {
    let document = body.bytes().unwrap_or_default();
    document.slice_ref(document.strip_prefix(DECLARATION).unwrap_or(&document))
}
