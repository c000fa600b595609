//! The client's side of a put: its data, checked and perhaps encrypted as it arrives.

use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::BoxStream;
use regrow_catalog::model::{Labels, Run, sealed_bytes};
use regrow_catalog::rows::Pool;
use regrow_cluster::{Error, Result};
use regrow_types::Invalid;
use regrow_types::checksum::Crc64;
use tokio::time::Instant;

use crate::encryption::Sealer;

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
    stall_timeout: Duration,
    /// When the wait for the next piece ends. It holds also if that wait is dropped and begun again.
    deadline: Option<Instant>,
    /// The pool whose quota limits a body of unknown size, and what that pool holds.
    quota: Option<(Pool, Occupancy)>,
    received_bytes: u64,
    checksum: Crc64,
    sealer: Option<Sealer>,
    /// Received, and not yet taken. From here on the bytes are as they will be stored.
    pending: Bytes,
    taken_bytes: u64,
    ended: bool,
    /// Those that came with the end.
    pub headers: Labels,
}

/// What a pool holds, and how much of that a put replaces.
#[derive(Clone, Copy)]
pub struct Occupancy {
    pub used_bytes: i64,
    pub replaced_bytes: u64,
}

impl Occupancy {
    pub fn check_room(self, pool: &Pool, new_bytes: u64) -> Result<()> {
        let growth_bytes = new_bytes.min(i64::MAX as u64) as i64 - self.replaced_bytes as i64;
        Ok(pool.check_room(self.used_bytes, growth_bytes)?)
    }
}

pub fn invalid(message: String) -> Error {
    Invalid(format!("{message}; nothing was stored")).into()
}

impl Incoming {
    pub fn new(body: Body, announced_bytes: Option<u64>, stall_timeout: Duration) -> Self {
        Self {
            body,
            announced_bytes,
            stall_timeout,
            deadline: None,
            quota: None,
            received_bytes: 0,
            checksum: Crc64::default(),
            sealer: None,
            pending: Bytes::new(),
            taken_bytes: 0,
            ended: false,
            headers: Labels::new(),
        }
    }

    pub fn sealed_by(self, sealer: Option<Sealer>) -> Self {
        Self { sealer, ..self }
    }

    pub fn limited_by(self, quota: Option<(Pool, Occupancy)>) -> Self {
        Self { quota, ..self }
    }

    async fn next(&mut self) -> Result<Piece> {
        let deadline = *self.deadline.get_or_insert_with(|| Instant::now() + self.stall_timeout);
        let next = tokio::time::timeout_at(deadline, self.body.next()).await;
        self.deadline = None;
        match next {
            Ok(Some(piece)) => piece,
            Ok(None) => Err(invalid("the data was cut off".to_owned())),
            Err(_) => Err(Error::Stalled),
        }
    }

    /// The bytes that have yet to be taken, if that is known.
    pub fn remaining_bytes(&self) -> Option<u64> {
        let stored = |size| if self.sealer.is_some() { sealed_bytes(size) } else { size };
        self.announced_bytes.map(|announced| stored(announced) - self.taken_bytes)
    }

    /// Waits for more data. False once the end has come and agrees with the data.
    pub async fn has_more(&mut self) -> Result<bool> {
        while self.pending.is_empty() && !self.ended {
            match self.next().await? {
                Piece::Data(data) => {
                    self.received_bytes += data.len() as u64;
                    self.checksum.update(&data);
                    self.pending = match &mut self.sealer {
                        Some(sealer) => sealer.push(&data),
                        None => data,
                    };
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
                    self.pending = self.sealer.as_mut().map(Sealer::finish).unwrap_or_default();
                }
            }
            self.check_size()?;
        }
        Ok(!self.pending.is_empty())
    }

    fn check_size(&self) -> Result<()> {
        let received = self.received_bytes;
        let Some(announced) = self.announced_bytes else {
            return self.quota.iter().try_for_each(|(pool, held)| held.check_room(pool, received));
        };
        let is_short = self.ended && received < announced;
        if is_short || received > announced {
            return Err(invalid(format!(
                "the header announced {announced} bytes, and {received} arrived"
            )));
        }
        Ok(())
    }

    /// Up to `length` bytes of what has arrived.
    pub fn take(&mut self, length: usize) -> Bytes {
        self.taken_bytes += length.min(self.pending.len()) as u64;
        if length < self.pending.len() {
            return self.pending.split_to(length);
        }
        // An empty rest would keep the buffer alive while the client is waited for.
        std::mem::take(&mut self.pending)
    }

    /// What has been encrypted.
    pub fn runs(&self) -> Vec<Run> {
        self.sealer.iter().map(Sealer::run).collect()
    }

    /// The size and checksum of all the data, once it has ended.
    pub fn totals(&self) -> (u64, u64) {
        (self.received_bytes, self.checksum.value())
    }
}
