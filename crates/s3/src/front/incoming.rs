//! The body of a request: an object's data as a stream, or a document in one piece.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::stream;
use futures::{StreamExt, TryStreamExt};
use http_body_util::{BodyExt, StreamBody};
use hyper::HeaderMap;
use hyper::body::{Frame, Incoming};
use sha2::{Digest, Sha256};
use tokio::time::timeout;

use super::chunks::{self, Data};
use super::document;
use super::exchange::Exchange;
use super::signature::Chain;
use crate::checksum::Kind;
use crate::digests::{Digests, Trailers};
use crate::query::{Payload, announced_bytes};
use crate::refusal::{Code, Refusal, Result, refuse};

/// For XML. The list of 10,000 parts with their checksums takes half of it.
const DOCUMENT_BYTES: usize = 4 << 20;
/// How long its client may send nothing. It is in memory meanwhile, so this is short.
const DOCUMENT_PAUSE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Content {
    /// A stream fails with a [`Refusal`], and ends only if it is what was signed.
    pub body: s3s::Body,
    pub trailers: Trailers,
}

/// Of an object's data nothing is read yet.
pub async fn read(
    body: Incoming,
    headers: &HeaderMap,
    chain: Option<Chain>,
    exchange: &Arc<Exchange>,
) -> Result<Content> {
    let trailers = Trailers::default();
    let data = receive(body, exchange.clone());
    let decode =
        |data, chain| chunks::decode(data, chain, announced_bytes(headers), trailers.clone());
    let data = match Payload::of(headers)? {
        Payload::Unsigned => data,
        Payload::Hashed(hash) => with_hash(data, hash),
        Payload::Chunks { are_signed: false } => decode(data, None),
        Payload::Chunks { are_signed: true } if chain.is_some() => decode(data, chain),
        Payload::Chunks { are_signed: true } => {
            return refuse(Code::InvalidRequest, "only AWS4-HMAC-SHA256 can sign chunks");
        }
    };
    let body = match exchange.operation() {
        "PutObject" | "UploadPart" => streamed(data),
        operation => read_document(data, operation, headers, &trailers).await?.into(),
    };
    Ok(Content { body, trailers })
}

pub fn streamed(data: Data) -> s3s::Body {
    s3s::Body::http_body_unsync(StreamBody::new(data.map_ok(Frame::data).boxed()))
}

pub fn receive(body: Incoming, exchange: Arc<Exchange>) -> Data {
    let counter = exchange.clone();
    let data = body.into_data_stream().inspect_ok(move |data| counter.count_received(data.len()));
    let data = data.map_err(|_| {
        Refusal::new(Code::IncompleteBody, "the body was cut off; nothing was stored")
    });
    let end = stream::poll_fn(move |_| {
        exchange.end_body();
        None.into()
    });
    data.chain(end).boxed()
}

fn with_hash(data: Data, expected: [u8; 32]) -> Data {
    let checked = stream::try_unfold((data, Sha256::new()), move |(mut data, hash)| async move {
        match data.try_next().await? {
            Some(piece) => Ok(Some((piece.clone(), (data, hash.chain_update(piece))))),
            None if hash.finalize() == expected => Ok(None),
            None => Err(Refusal::wrong_payload_hash()),
        }
    });
    checked.boxed()
}

async fn read_document(
    data: Data,
    operation: &str,
    headers: &HeaderMap,
    trailers: &Trailers,
) -> Result<Bytes> {
    let text = collect(data).await?;
    // Clients repeat an object's digests on requests about it that have no body.
    if text.is_empty() {
        return Ok(text);
    }
    let mut headers = headers.clone();
    let is_completion = operation == "CompleteMultipartUpload";
    if is_completion {
        // Its checksum is that of the object.
        Kind::ALL.iter().for_each(|kind| drop(headers.remove(kind.header())));
    }
    let mut digests = Digests::expecting(&headers)?;
    digests.update(&text);
    digests.finish(trailers)?;
    if operation == "PutBucketPolicy" {
        return Ok(text);
    }
    // Clients give the list of parts all sorts of names.
    document::simplify(&text, is_completion.then_some(operation))
}

async fn collect(mut data: Data) -> Result<Bytes> {
    let mut document = BytesMut::new();
    let stalled = |_| refuse(Code::RequestTimeout, "none of the document has come for a minute");
    while let Some(piece) =
        timeout(DOCUMENT_PAUSE, data.try_next()).await.unwrap_or_else(stalled)?
    {
        if document.len() + piece.len() > DOCUMENT_BYTES {
            return refuse(Code::MaxMessageLengthExceeded, "a document has at most 4 MiB");
        }
        document.extend_from_slice(&piece);
    }
    Ok(document.freeze())
}
