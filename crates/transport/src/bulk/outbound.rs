//! Turns messages into the frames of a body.

use bytes::{BufMut, Bytes};
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};
use http_body_util::{Full, StreamBody};
use hyper::HeaderMap;
use hyper::body::Frame;
use tonic::Status;
use tonic::body::Body;

use super::message::{Carrier, LEAST_SHARED_BYTES, PREFIX_BYTES, payload_key};

/// The bytes of a message, in up to three parts. The payload is its first field.
pub(super) fn encode<M: Carrier>(mut message: M) -> Vec<Bytes> {
    let payload = message.take_payload();
    let mut start = Vec::new();
    if let Some((payload, key)) = payload.as_ref().zip(payload_key::<M>()) {
        start.push(key);
        prost::encode_length_delimiter(payload.len(), &mut start).expect("a vector grows");
    }
    let payload = payload.unwrap_or_default();
    let rest = message.encode_to_vec();
    let mut prefix = Vec::with_capacity(PREFIX_BYTES + start.len());
    prefix.put_u8(0);
    prefix.put_u32((start.len() + payload.len() + rest.len()) as u32);
    prefix.extend(start);
    if payload.len() < LEAST_SHARED_BYTES {
        return vec![[&prefix[..], &payload, &rest].concat().into()];
    }
    let mut parts = vec![prefix.into(), payload];
    parts.extend((!rest.is_empty()).then(|| rest.into()));
    parts
}

/// Its length is known, so the frame that has it also ends the stream.
pub(super) fn one_request<M: Carrier>(request: M) -> Body {
    Body::new(Full::new(Bytes::from(encode(request).concat())))
}

pub(super) fn requests<M: Carrier>(requests: BoxStream<'static, M>) -> Body {
    body(requests.flat_map(|request| stream::iter(encode(request))).map(Frame::data))
}

/// The first error ends them, and is the call's status.
pub(super) fn answers<M: Carrier>(answers: BoxStream<'static, Result<M, Status>>) -> Body {
    let frames = stream::unfold(Some(answers), |answers| async {
        let mut answers = answers?;
        let status = match answers.next().await {
            Some(Ok(answer)) => {
                return Some((
                    encode(answer).into_iter().map(Frame::data).collect(),
                    Some(answers),
                ));
            }
            Some(Err(status)) => status,
            None => Status::ok(""),
        };
        let mut trailers = HeaderMap::new();
        status.add_header(&mut trailers).expect("its message is escaped");
        Some((vec![Frame::trailers(trailers)], None))
    });
    body(frames.flat_map(stream::iter))
}

fn body(frames: impl Stream<Item = Frame<Bytes>> + Send + 'static) -> Body {
    Body::new(StreamBody::new(frames.map(Ok::<_, Status>)))
}
