//! Bounds the message of a status. A client drops headers that are too large, and the code with them.

use http_body_util::BodyExt;
use hyper::header::HeaderValue;
use hyper::{HeaderMap, Response};
use tonic::Status;
use tonic::body::Body;

/// As it is sent, with its percent-encoding. The C core of gRPC takes 8 KiB for all headers
/// together, and proxies often 4 KiB.
const MESSAGE_BYTES: usize = 3 << 10;
const GAP: &[u8] = b"[...]";

pub fn bound(mut response: Response<Body>) -> Response<Body> {
    shorten(response.headers_mut());
    response.map(|body| {
        Body::new(body.map_frame(|mut frame| {
            if let Some(trailers) = frame.trailers_mut() {
                shorten(trailers);
            }
            frame
        }))
    })
}

/// The middle goes, since a message starts with what failed and ends with the cause or the remedy.
fn shorten(headers: &mut HeaderMap) {
    let Some(value) = headers.get_mut(Status::GRPC_MESSAGE) else { return };
    let message = value.as_bytes();
    if message.len() <= MESSAGE_BYTES {
        return;
    }
    let half = (MESSAGE_BYTES - GAP.len()) / 2;
    let can_cut = |&at: &usize| starts_character(message, at);
    let head = (0..=half).rfind(can_cut).unwrap_or(0);
    let tail = (message.len() - half..message.len()).find(can_cut).unwrap_or(message.len());
    *value = HeaderValue::from_bytes(&[&message[..head], GAP, &message[tail..]].concat())
        .expect("its parts were valid");
}

/// Whether `at` is neither within an escape, nor at one for a later byte of a UTF-8 character.
fn starts_character(encoded: &[u8], at: usize) -> bool {
    let is_in_escape = encoded[at.saturating_sub(2)..at].contains(&b'%');
    !is_in_escape && !matches!(encoded[at..], [b'%', b'8' | b'9' | b'A' | b'B', ..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_long_message_keeps_its_code_and_both_ends_in_headers_and_in_trailers() {
        for filler in ["a", "%", " ", "é", "😀", "é%41"] {
            for padding in 0..12 {
                let padding = "x".repeat(padding);
                let message = format!("start{padding}{}{padding}end", filler.repeat(4000));
                let (head, _) = Status::not_found(message).into_http::<Body>().into_parts();
                let trailers = std::future::ready(Some(Ok(head.headers.clone())));
                let body = Body::new(Body::empty().with_trailers(trailers));
                let (head, body) = bound(Response::from_parts(head, body)).into_parts();
                for headers in [&head.headers, body.collect().await.unwrap().trailers().unwrap()] {
                    assert!(headers[Status::GRPC_MESSAGE].len() <= MESSAGE_BYTES);
                    let status = Status::from_header_map(headers).unwrap();
                    assert_eq!(status.code(), tonic::Code::NotFound);
                    let (start, end) = status.message().split_once("[...]").unwrap();
                    assert!(start.starts_with("start") && end.ends_with("end"));
                }
            }
        }
    }
}
