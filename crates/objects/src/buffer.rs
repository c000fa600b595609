//! Gathers one stripe of a put, or all of a small object, however slowly its client sends.
//!
//! The bytes of a fast client stay in memory. Those of a slow one go to a spool file as they come.

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use regrow_cluster::{Error, Result};

use crate::incoming::Incoming;
use crate::memory::{Loan, Memory, Reservation};
use crate::spool::Spool;

/// What is to be gathered.
#[derive(Clone, Copy)]
pub struct Shape {
    pub bytes: usize,
    /// Pieces of this size need no copy later. It is not 0 unless `bytes` is.
    pub piece_bytes: usize,
}

pub struct Buffer<'a> {
    memory: &'a Memory,
    directory: Option<&'a Arc<Path>>,
    /// The bytes are in these three, in this order.
    spool: Spool,
    pieces: Vec<Bytes>,
    open_piece: Vec<u8>,
    bytes: usize,
    loan: Loan,
    /// In place of the loan, once the spool has failed.
    reservation: Option<Reservation<'a>>,
    /// Whether the last bytes had to be spooled, so that no memory is set aside for the next.
    is_slow: bool,
}

impl<'a> Buffer<'a> {
    /// Spool files are made in `directory`.
    pub fn new(memory: &'a Memory, directory: Option<&'a Arc<Path>>) -> Self {
        Self {
            memory,
            directory,
            spool: Spool::default(),
            pieces: Vec::new(),
            open_piece: Vec::new(),
            bytes: 0,
            loan: memory.loan(),
            reservation: None,
            is_slow: false,
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Returns once the data has ended, or once it has all of `shape` and more has come.
    pub async fn fill(&mut self, incoming: &mut Incoming, shape: Shape) -> Result<()> {
        loop {
            let is_on_loan = self.reservation.is_none() && self.held_bytes() > 0;
            let has_more = match is_on_loan {
                true => self.loan.wait_for(incoming.has_more()).await,
                false => Some(incoming.has_more().await),
            };
            let may_keep = match has_more.transpose()? {
                Some(true) if self.bytes < shape.bytes => self.add(incoming, shape),
                Some(_) => return Ok(()),
                None => false,
            };
            if !may_keep {
                self.spill(shape).await?;
            }
        }
    }

    fn held_bytes(&self) -> usize {
        self.pieces.iter().map(Bytes::len).sum::<usize>() + self.open_piece.capacity()
    }

    fn may_hold(&mut self, bytes: usize) -> bool {
        self.reservation.is_some() || self.loan.covers(bytes)
    }

    /// Takes what has arrived of the next piece. Returns whether it may all stay in memory.
    fn add(&mut self, incoming: &mut Incoming, shape: Shape) -> bool {
        let lacking =
            (shape.piece_bytes - self.bytes % shape.piece_bytes).min(shape.bytes - self.bytes);
        let data = incoming.take(lacking);
        let ends_piece = data.len() == lacking;
        self.bytes += data.len();
        if ends_piece && self.open_piece.is_empty() {
            self.pieces.push(data);
            return self.may_hold(self.held_bytes());
        }
        if self.open_piece.is_empty() && !self.is_slow && self.may_hold(self.held_bytes() + lacking)
        {
            self.open_piece.reserve_exact(lacking);
        }
        self.open_piece.extend_from_slice(&data);
        if ends_piece {
            self.close_piece();
        }
        self.may_hold(self.held_bytes())
    }

    fn close_piece(&mut self) {
        if !self.open_piece.is_empty() {
            self.pieces.push(std::mem::take(&mut self.open_piece).into());
        }
    }

    async fn spill(&mut self, shape: Shape) -> Result<()> {
        self.close_piece();
        self.is_slow = true;
        let is_spooled = match self.directory {
            Some(directory) => {
                let appended = self.spool.append(directory.clone(), self.pieces.clone()).await;
                appended.inspect_err(|error| tracing::debug!(%error, "cannot spool")).is_ok()
            }
            None => false,
        };
        if is_spooled {
            self.pieces.clear();
        } else {
            self.reservation = Some(self.memory.reserve_unspooled(shape.bytes).await?);
        }
        self.loan = self.memory.loan();
        Ok(())
    }

    /// Empties it, once there are `work_bytes` to store its data with.
    pub async fn take(&mut self, work_bytes: usize) -> Result<(Vec<Bytes>, Reservation<'a>)> {
        let reservation = self.memory.reserve(work_bytes).await?;
        self.close_piece();
        let next =
            Self { is_slow: !self.spool.is_empty(), ..Self::new(self.memory, self.directory) };
        let Self { spool, mut pieces, .. } = std::mem::replace(self, next);
        if !spool.is_empty() {
            let spooled = spool.read().await.map_err(|error| {
                Error::Unavailable(format!(
                    "the coordinator cannot read an upload back from its --data: {error}; nothing was stored"
                ))
            })?;
            pieces.insert(0, spooled);
        }
        Ok((pieces, reservation))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures::{StreamExt, stream};

    use super::*;
    use crate::incoming::Piece;

    #[tokio::test]
    async fn the_bytes_come_out_as_they_went_in_with_any_memory_and_with_a_spool_that_fails() {
        let mut random = fastrand::Rng::with_seed(20);
        let temporary = tempfile::tempdir().unwrap();
        let directories = [temporary.path().into(), temporary.path().join("missing").into()];
        for _ in 0..200 {
            let mut data = vec![0; random.usize(..3 << 20)];
            random.fill(&mut data[..]);
            let data = Bytes::from(data);
            let mut rest = data.clone();
            let most_bytes = random.choice([5000, 100_000, 2 << 20]).unwrap();
            let mut body = Vec::new();
            while !rest.is_empty() {
                body.push(Piece::Data(rest.split_to(random.usize(..most_bytes).min(rest.len()))));
            }
            body.push(Piece::End { checksum: None, headers: Default::default() });
            let body = stream::iter(body).map(Ok).boxed();
            let mut incoming = Incoming::new(body, None, Duration::from_secs(600));

            let memory = Memory::new(random.choice([0, 4 << 20, 64 << 20]).unwrap());
            let mut buffer = Buffer::new(&memory, directories.get(random.usize(..3)));
            let piece_bytes = random.usize(10_000..400_000);
            let shape = Shape { bytes: 4 * piece_bytes, piece_bytes };
            for expected in data.chunks(shape.bytes) {
                buffer.fill(&mut incoming, shape).await.unwrap();
                assert!(buffer.take(1 << 20).await.unwrap().0.concat() == expected);
            }
            assert!(!incoming.has_more().await.unwrap());
        }
    }
}
