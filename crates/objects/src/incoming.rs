//! The client's side of a put: its data, checked as it arrives and cut into stripes.

use bytes::{Bytes, BytesMut};
use futures::StreamExt;
use futures::stream::BoxStream;
use regrow_catalog::rows::Labels;
use regrow_cluster::{Error, Result};
use regrow_types::checksum::Crc64;
use regrow_types::{Geometry, Invalid};

use crate::memory::IDLE_TIMEOUT;

/// The data of a put. Unless it ends with [`Piece::End`], nothing is stored.
pub type Body = BoxStream<'static, Result<Piece>>;

pub enum Piece {
    Data(Bytes),
    End {
        /// The CRC-64 of all the data, if the client has sent one.
        checksum: Option<u64>,
        /// To be kept with the object, as far as they follow from the data.
        headers: Labels,
    },
}

pub struct Incoming {
    body: Body,
    announced_bytes: Option<u64>,
    received_bytes: u64,
    checksum: Crc64,
    /// Received, and not yet taken.
    pending: Bytes,
    ended: bool,
    /// Those that came with the end.
    pub headers: Labels,
}

pub fn invalid(message: String) -> Error {
    Invalid(format!("{message}; nothing was stored")).into()
}

impl Incoming {
    pub fn new(body: Body, announced_bytes: Option<u64>) -> Self {
        Self {
            body,
            announced_bytes,
            received_bytes: 0,
            checksum: Crc64::default(),
            pending: Bytes::new(),
            ended: false,
            headers: Labels::new(),
        }
    }

    async fn next(&mut self) -> Result<Piece> {
        match tokio::time::timeout(IDLE_TIMEOUT, self.body.next()).await {
            Ok(Some(piece)) => piece,
            Ok(None) => Err(invalid("the data was cut off".to_owned())),
            Err(_) => Err(Error::Stalled),
        }
    }

    /// The bytes that have yet to be taken, if that is known.
    pub fn remaining_bytes(&self) -> Option<u64> {
        self.announced_bytes
            .map(|announced| announced - self.received_bytes + self.pending.len() as u64)
    }

    /// Waits for more data. False once the end has come and agrees with the data.
    pub async fn has_more(&mut self) -> Result<bool> {
        while self.pending.is_empty() && !self.ended {
            match self.next().await? {
                Piece::Data(data) => {
                    self.received_bytes += data.len() as u64;
                    self.checksum.update(&data);
                    self.pending = data;
                }
                Piece::End { checksum: Some(expected), .. }
                    if expected != self.checksum.value() =>
                {
                    return Err(Error::Corrupt(
                        "the data does not match the trailer's checksum; nothing was stored"
                            .to_owned(),
                    ));
                }
                Piece::End { headers, .. } => {
                    self.headers = headers;
                    self.ended = true;
                }
            }
            self.check_size()?;
        }
        Ok(!self.pending.is_empty())
    }

    fn check_size(&self) -> Result<()> {
        let Some(announced) = self.announced_bytes else { return Ok(()) };
        let received = self.received_bytes;
        let is_short = self.ended && received < announced;
        if is_short || received > announced {
            return Err(invalid(format!(
                "the header announced {announced} bytes, and {received} arrived"
            )));
        }
        Ok(())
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

    /// All of the data, if it is shorter than `limit`. Otherwise none is taken.
    pub async fn all_if_below(&mut self, limit: usize) -> Result<Option<Bytes>> {
        let mut head = Bytes::new();
        // The first message is most often the only one, and is then not copied.
        let mut joined = BytesMut::new();
        while head.len() + joined.len() < limit && self.has_more().await? {
            let piece = std::mem::take(&mut self.pending);
            if head.is_empty() && joined.is_empty() {
                head = piece;
            } else {
                joined.extend_from_slice(&std::mem::take(&mut head));
                joined.extend_from_slice(&piece);
            }
        }
        let data = if joined.is_empty() { head } else { joined.freeze() };
        if data.len() < limit {
            return Ok(Some(data));
        }
        self.pending = data;
        Ok(None)
    }

    /// The size and checksum of all the data, once it has ended.
    pub fn totals(&self) -> (u64, u64) {
        (self.received_bytes, self.checksum.value())
    }
}
