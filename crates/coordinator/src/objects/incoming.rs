//! The client's side of a put: a header, data and a trailer, checked as they arrive.

use bytes::{Bytes, BytesMut};
use regrow_proto::PutRequest;
use regrow_proto::put_request::{Header, Part};
use regrow_types::checksum::Crc64;
use regrow_types::{Geometry, Invalid, limits};
use tonic::{Code, Status, Streaming};

use super::memory::{IDLE_TIMEOUT, stalled};
use crate::error::{Error, Result};

pub struct Incoming {
    stream: Streaming<PutRequest>,
    announced_bytes: Option<u64>,
    received_bytes: u64,
    checksum: Crc64,
    /// Received, and not yet taken.
    pending: Bytes,
    ended: bool,
}

fn invalid(message: String) -> Error {
    Invalid(format!("{message}; nothing was stored")).into()
}

fn too_large() -> Error {
    Error::Exhausted(
        "a message is above the limit of 4 MiB; send the data in smaller pieces".to_owned(),
    )
}

async fn next(stream: &mut Streaming<PutRequest>) -> Result<Part> {
    match tokio::time::timeout(IDLE_TIMEOUT, stream.message()).await.map_err(|_| stalled())? {
        Ok(Some(PutRequest { part: Some(part) })) => Ok(part),
        Ok(Some(_)) => Err(invalid("a message is empty".to_owned())),
        // A cancelled call looks just like one that has ended, which is why there is a trailer.
        Ok(None) => Err(Error::Client(Status::aborted(
            "the upload ended without its trailer; nothing was stored",
        ))),
        Err(status) if status.code() == Code::OutOfRange => Err(too_large()),
        Err(status) => Err(Error::Client(status)),
    }
}

impl Incoming {
    pub async fn start(mut stream: Streaming<PutRequest>) -> Result<(Header, Self)> {
        let Part::Header(header) = next(&mut stream).await? else {
            return Err(invalid("the first message must be the header".to_owned()));
        };
        let count = header.attributes.len();
        let bytes =
            header.attributes.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>();
        if count > limits::ATTRIBUTE_COUNT || bytes > limits::ATTRIBUTE_BYTES {
            let most = limits::ATTRIBUTE_COUNT;
            let most_bytes = limits::ATTRIBUTE_BYTES;
            return Err(invalid(format!(
                "an object has at most {most} attributes of {most_bytes} bytes in all, and this one has {count} of {bytes}"
            )));
        }
        let incoming = Self {
            stream,
            announced_bytes: header.size,
            received_bytes: 0,
            checksum: Crc64::default(),
            pending: Bytes::new(),
            ended: false,
        };
        Ok((header, incoming))
    }

    /// The bytes that have yet to be taken, if that is known.
    pub fn remaining_bytes(&self) -> Option<u64> {
        self.announced_bytes
            .map(|announced| announced - self.received_bytes + self.pending.len() as u64)
    }

    /// Waits for more data. False once the trailer has come and agrees with the data.
    pub async fn has_more(&mut self) -> Result<bool> {
        while self.pending.is_empty() && !self.ended {
            match next(&mut self.stream).await? {
                Part::Header(_) => return Err(invalid("there is a second header".to_owned())),
                Part::Data(data) if data.len() > limits::PAYLOAD_BYTES => return Err(too_large()),
                Part::Data(data) => {
                    self.received_bytes += data.len() as u64;
                    self.checksum.update(&data);
                    self.pending = data;
                }
                Part::Trailer(trailer)
                    if trailer
                        .checksum
                        .is_some_and(|expected| expected != self.checksum.value()) =>
                {
                    return Err(Error::Corrupt(
                        "the data does not match the trailer's checksum; nothing was stored"
                            .to_owned(),
                    ));
                }
                Part::Trailer(_) => self.ended = true,
            }
            if let Some(announced) = self.announced_bytes
                && (self.received_bytes > announced
                    || (self.ended && self.received_bytes < announced))
            {
                return Err(invalid(format!(
                    "the header announced {announced} bytes, and {} arrived",
                    self.received_bytes
                )));
            }
        }
        Ok(!self.pending.is_empty())
    }

    /// The data of one stripe of `geometry`, in pieces the size of a column. It falls short only
    /// at the end of the data.
    pub async fn stripe(&mut self, geometry: Geometry, stripe: usize) -> Result<Vec<Bytes>> {
        let mut left = geometry.stripe_data_bytes(stripe);
        let mut pieces = Vec::new();
        while left > 0 && self.has_more().await? {
            let piece = self.take(left.min(geometry.column_stripe_bytes(stripe))).await?;
            left -= piece.len();
            pieces.push(piece);
        }
        Ok(pieces)
    }

    /// Copies only what spans messages.
    async fn take(&mut self, length: usize) -> Result<Bytes> {
        if self.pending.len() >= length {
            return Ok(self.pending.split_to(length));
        }
        let mut buffer = BytesMut::with_capacity(length);
        while buffer.len() < length && self.has_more().await? {
            let count = self.pending.len().min(length - buffer.len());
            buffer.extend_from_slice(&self.pending.split_to(count));
        }
        Ok(buffer.freeze())
    }

    /// The size and checksum of all the data, once it has ended.
    pub fn totals(&self) -> (u64, u64) {
        (self.received_bytes, self.checksum.value())
    }
}
