//! The body of a request on its way to s3s.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use http_body_util::{BodyExt, StreamBody};
use hyper::HeaderMap;
use hyper::body::{Body, Frame, Incoming};
use hyper::http::request::Parts;
use s3s::crypto::{Checksum, Sha256};

use super::chunks;
use super::exchange::Exchange;
use super::traffic::Traffic;
use crate::checksum::Kind;
use crate::digests::Digests;
use crate::query::{Payload, announced_bytes};
use crate::refusal::{Code, Refusal, Result, refuse};

/// For XML. The list of 10,000 parts with their checksums takes half of it.
const DOCUMENT_BYTES: usize = 4 << 20;
const DOCUMENT_TIME: Duration = Duration::from_secs(60);

type Data = BoxStream<'static, Result<Bytes>>;

/// Nothing is read until s3s asks, which it does after the check of access.
pub fn guard(
    head: &Parts,
    body: Incoming,
    exchange: Arc<Exchange>,
    traffic: Arc<Traffic>,
) -> s3s::Body {
    if body.is_end_stream() {
        exchange.end_body();
        return s3s::Body::empty();
    }
    let mut data = receive(body, exchange.clone(), traffic);
    if let Payload::Chunks { are_signed } = Payload::of(&head.headers) {
        data = chunks::guard(data, are_signed, announced_bytes(&head.headers).unwrap_or(0));
    }
    let data =
        stream::once(by_operation(data, head.headers.clone(), exchange.clone())).try_flatten();
    let data = data.inspect_err(move |refusal| exchange.refuse(refusal));
    s3s::Body::http_body_unsync(StreamBody::new(data.map_ok(Frame::data).boxed()))
}

fn receive(body: Incoming, exchange: Arc<Exchange>, traffic: Arc<Traffic>) -> Data {
    let data = body.into_data_stream().inspect_ok(move |data| traffic.count_received(data.len()));
    let data = data.map_err(|_| {
        Refusal::new(Code::IncompleteBody, "the body was cut off; nothing was stored")
    });
    let end = stream::poll_fn(move |_| {
        exchange.end_body();
        None.into()
    });
    data.chain(end).boxed()
}

/// An object's data is checked as it is stored. Any other body is a document, and is checked here.
async fn by_operation(data: Data, mut headers: HeaderMap, exchange: Arc<Exchange>) -> Result<Data> {
    match exchange.operation() {
        "PutObject" | "UploadPart" => return Ok(data),
        // Its checksum is that of the object.
        "CompleteMultipartUpload" => {
            Kind::ALL.iter().for_each(|kind| drop(headers.remove(kind.header())))
        }
        _ => {}
    }
    let document = tokio::time::timeout(DOCUMENT_TIME, read_document(data, &headers)).await;
    let document = document
        .or_else(|_| refuse(Code::RequestTimeout, "the document took over a minute to arrive"))?;
    Ok(stream::iter([Ok(document?)]).boxed())
}

async fn read_document(mut data: Data, headers: &HeaderMap) -> Result<Bytes> {
    let payload = Payload::of(headers);
    if matches!(payload, Payload::Chunks { .. }) {
        return refuse(Code::NotImplemented, "only the data of an object may come in aws-chunked");
    }
    let mut digests = Digests::expecting(headers)?;
    let mut document = BytesMut::new();
    while let Some(piece) = data.try_next().await? {
        if document.len() + piece.len() > DOCUMENT_BYTES {
            return refuse(Code::MaxMessageLengthExceeded, "a document has at most 4 MiB");
        }
        document.extend_from_slice(&piece);
    }
    if let Payload::Hashed(hash) = payload
        && hash != hex::encode(Sha256::checksum(&document))
    {
        return Err(Refusal::wrong_payload_hash());
    }
    // s3s drops such text, and would then delete another key than the one that was named.
    if document.windows(2).any(|pair| pair == b"<!") {
        return refuse(Code::MalformedXML, "CDATA, comments and DOCTYPE are not supported");
    }
    digests.update(&document);
    digests.finish(&HeaderMap::new())?;
    Ok(document.freeze())
}
