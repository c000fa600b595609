//! Gathers one stripe of a put, or all of a small object, however slowly its client sends.
//!
//! The bytes of a fast client stay in memory. Those of a slow one go to a spool file as they come.

use bytes::Bytes;
use regrow_cluster::{Error, Result};

use crate::incoming::Incoming;
use crate::memory::{Loan, Memory, Reservation};
use crate::spool::{Spool, Spools};

/// What is to be gathered.
#[derive(Clone, Copy)]
pub struct Shape {
    pub bytes: usize,
    /// Pieces of this size need no copy later. It is not 0 unless `bytes` is.
    pub piece_bytes: usize,
}

pub struct Buffer<'a> {
    memory: &'a Memory,
    spools: &'a Spools,
    /// The bytes are in these three, in this order.
    spool: Spool,
    pieces: Vec<Bytes>,
    open_piece: Vec<u8>,
    bytes: usize,
    loan: Loan,
    /// Whether the last bytes had to be spooled, so that no memory is set aside for the next.
    is_slow: bool,
}

impl<'a> Buffer<'a> {
    pub fn new(memory: &'a Memory, spools: &'a Spools) -> Self {
        Self {
            memory,
            spools,
            spool: Spool::default(),
            pieces: Vec::new(),
            open_piece: Vec::new(),
            bytes: 0,
            loan: memory.loan(),
            is_slow: false,
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Returns once the data has ended, or once it has all of `shape` and more has come.
    pub async fn fill(&mut self, incoming: &mut Incoming, shape: Shape) -> Result<()> {
        loop {
            let has_more = match self.held_bytes() > 0 {
                true => self.loan.wait_for(incoming.has_more()).await,
                false => Some(incoming.has_more().await),
            };
            let may_keep = match has_more.transpose()? {
                Some(true) if self.bytes < shape.bytes => {
                    if !self.is_slow && self.open_piece.is_empty() {
                        self.loan.wait_for_room(shape.bytes).await;
                    }
                    self.add(incoming, shape)
                }
                Some(_) => return Ok(()),
                None => false,
            };
            if !may_keep {
                self.spill().await?;
            }
        }
    }

    fn held_bytes(&self) -> usize {
        self.pieces.iter().map(Bytes::len).sum::<usize>() + self.open_piece.capacity()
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
            return self.loan.covers(self.held_bytes());
        }
        if self.open_piece.is_empty()
            && !self.is_slow
            && self.loan.covers(self.held_bytes() + lacking)
        {
            self.open_piece.reserve_exact(lacking);
        }
        self.open_piece.extend_from_slice(&data);
        if ends_piece {
            self.close_piece();
        }
        self.loan.covers(self.held_bytes())
    }

    fn close_piece(&mut self) {
        if !self.open_piece.is_empty() {
            self.pieces.push(std::mem::take(&mut self.open_piece).into());
        }
    }

    async fn spill(&mut self) -> Result<()> {
        self.close_piece();
        self.is_slow = true;
        match self.spools.append(&mut self.spool, self.pieces.clone()).await {
            Ok(()) => {
                self.pieces.clear();
                self.loan = self.memory.loan();
            }
            Err(_) if self.loan.renew(self.held_bytes()) => {}
            Err(error) => {
                return Err(Error::Busy(format!(
                    "the coordinator is busy: its --memory is short, and its --data cannot take this upload, since {error}. Try again"
                )));
            }
        }
        Ok(())
    }

    /// Empties it, once there are `work_bytes` to store its data with.
    pub async fn take(&mut self, work_bytes: usize) -> Result<(Vec<Bytes>, Reservation<'a>)> {
        let reservation = self.memory.reserve(work_bytes).await?;
        self.close_piece();
        let next = Self { is_slow: !self.spool.is_empty(), ..Self::new(self.memory, self.spools) };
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

    fn incoming(pieces: impl IntoIterator<Item = Bytes>) -> Incoming {
        let mut body: Vec<Piece> = pieces.into_iter().map(Piece::Data).collect();
        body.push(Piece::End { checksum: None, headers: Default::default() });
        Incoming::new(stream::iter(body).map(Ok).boxed(), None, Duration::from_secs(600))
    }

    #[tokio::test]
    async fn the_bytes_come_out_as_they_went_in_with_any_memory() {
        let mut random = fastrand::Rng::with_seed(20);
        let temporary = tempfile::tempdir().unwrap();
        let spools = Spools::new(temporary.path(), 1);
        for _ in 0..200 {
            let mut data = vec![0; random.usize(..3 << 20)];
            random.fill(&mut data[..]);
            let data = Bytes::from(data);
            let mut rest = data.clone();
            let most_bytes = random.choice([5000, 100_000, 2 << 20]).unwrap();
            let mut incoming = incoming(std::iter::from_fn(|| {
                let length = random.usize(..most_bytes).min(rest.len());
                (!rest.is_empty()).then(|| rest.split_to(length))
            }));

            let memory = Memory::new(random.choice([0, 4 << 20, 64 << 20]).unwrap());
            let mut buffer = Buffer::new(&memory, &spools);
            let piece_bytes = random.usize(10_000..400_000);
            let shape = Shape { bytes: 4 * piece_bytes, piece_bytes };
            for expected in data.chunks(shape.bytes) {
                buffer.fill(&mut incoming, shape).await.unwrap();
                assert!(buffer.take(1 << 20).await.unwrap().0.concat() == expected);
            }
            assert!(!incoming.has_more().await.unwrap());
        }
    }

    #[tokio::test]
    async fn an_upload_that_fits_nowhere_is_refused_and_the_operator_is_told() {
        let temporary = tempfile::tempdir().unwrap();
        let (memory, spools) = (Memory::new(0), Spools::new(temporary.path(), 1));
        let fill = async |bytes: usize| {
            let mut buffer = Buffer::new(&memory, &spools);
            let shape = Shape { bytes, piece_bytes: bytes };
            buffer.fill(&mut incoming([vec![7; bytes].into()]), shape).await.map(|()| buffer)
        };
        let spooled = fill(4 << 20).await.unwrap();
        assert_eq!(spools.fault(), None);
        assert!(matches!(fill(4 << 20).await, Err(Error::Busy(why)) if why.contains("open files")));
        assert!(spools.fault().unwrap().contains("open files"));
        assert_eq!(fill(1000).await.unwrap().bytes(), 1000);
        drop(spooled);
        assert_eq!(fill(4 << 20).await.unwrap().bytes(), 4 << 20);
    }
}
