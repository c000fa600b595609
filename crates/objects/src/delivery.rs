//! Fetches a range of an object as fast as its client takes it.
//!
//! It works in *spans*, each about what the client takes in half a second. The first is the whole
//! range. If the client is too slow for a span, the rest of that is dropped and fetched again later.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use regrow_catalog::model::Extent;
use regrow_cluster::{Error, Result};
use regrow_segment::ReadTraffic;
use regrow_types::{ObjectKey, SegmentId};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};

use crate::memory::Loan;
use crate::objects::Objects;
use crate::read::SegmentRead;

/// Half of the shortest term of a loan.
const SPAN_TIME: Duration = Duration::from_millis(500);
/// Missing columns are restored in memory for so many spans, and kept only for a client that takes
/// spans of at least this size.
const EXPECTED_SPANS: u32 = 20;
const FAST_SPAN_BYTES: u64 = 4 << 20;
/// This much can always be read, and needs no loan. A client that stops is left with a few such pieces.
const LEAST_PIECE_BYTES: usize = 64 << 10;
const MOST_COPIED_BYTES: usize = 256 << 10;
/// The size of the buffers that bytes arrive in. gRPC clients accept four times that in a message.
const MOST_PIECE_BYTES: usize = 1 << 20;

pub struct Delivery {
    objects: Arc<Objects>,
    avoid_node: Option<String>,
    pieces: mpsc::Sender<Bytes>,
    span_bytes: u64,
    sent_bytes: u64,
}

/// A piece that keeps the whole buffer in which it arrived.
struct Lent(Bytes, #[expect(dead_code, reason = "held, never read")] Loan);

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

fn gone<T>(_: T) -> Error {
    Error::Client(Arc::new(std::io::Error::other("the client has gone")))
}

impl Delivery {
    pub fn new(
        objects: Arc<Objects>,
        avoid_node: Option<String>,
        pieces: mpsc::Sender<Bytes>,
    ) -> Self {
        Self { objects, avoid_node, pieces, span_bytes: u64::MAX, sent_bytes: 0 }
    }

    /// `key` is the object that errors name.
    pub async fn send(&mut self, key: &ObjectKey, extents: &[Extent]) -> Result<()> {
        for extent in extents {
            for (id, range) in extent.segments() {
                self.send_segment(key, &extent.blob.code, id, range).await?;
            }
        }
        Ok(())
    }

    async fn send_segment(
        &mut self,
        key: &ObjectKey,
        code: &[u8],
        id: SegmentId,
        mut range: Range<u64>,
    ) -> Result<()> {
        let objects = self.objects.clone();
        let Objects { cluster, nodes, memory, settings, .. } = &*objects;

        let avoid_node = self.avoid_node.clone();
        let mut read =
            SegmentRead::open(cluster, nodes.clone(), code, id, Some(key), range.clone()).await?;
        read.avoid_node = avoid_node.as_deref();
        // One stripe is being sent, and the next waits in the connections to the nodes.
        let streaming_bytes = 2 * read.geometry().full_stripe_data_bytes() as u64;
        while !range.is_empty() {
            let started = Instant::now();
            let is_fast = self.span_bytes >= FAST_SPAN_BYTES
                && timeout(2 * SPAN_TIME, self.pieces.reserve()).await.is_ok();
            let expected_bytes = self.span_bytes.saturating_mul(EXPECTED_SPANS.into());
            read.expect(if is_fast { expected_bytes.min(range.end - range.start) } else { 0 });
            let room = timeout(settings.stall_timeout, self.pieces.reserve()).await;
            drop(room.map_err(|_| Error::Stalled)?.map_err(gone)?);
            let waited = started.elapsed();

            let mut loan = memory.loan();
            let mut length = self.span_bytes.min(range.end - range.start);
            let lent_bytes = loan.extend_to(length.min(streaming_bytes) as usize) as u64;
            if lent_bytes < streaming_bytes {
                length = length.min(lent_bytes.max(LEAST_PIECE_BYTES as u64));
            }
            let mut end = range.start + length;
            if end < range.end {
                end = read.geometry().round_down(range.start + length / 2..end);
            }
            read.seek(range.start..end);
            let before = self.sent_bytes;
            self.send_span(&mut read, &mut loan).await?;
            read.seek(0..0);
            let taken_bytes = self.sent_bytes - before;
            range.start += taken_bytes;
            self.adapt(taken_bytes, waited + loan.waited());
        }
        Ok(())
    }

    /// A socket takes bytes in bursts, so a span grows only step by step.
    fn adapt(&mut self, taken_bytes: u64, waited: Duration) {
        let pace_bytes = taken_bytes.max(1) as f64 * SPAN_TIME.div_duration_f64(waited);
        self.span_bytes =
            (pace_bytes as u64).clamp(LEAST_PIECE_BYTES as u64, self.span_bytes.saturating_mul(2));
    }

    /// Ends early when the loan is due.
    async fn send_span(&mut self, read: &mut SegmentRead<'_>, loan: &mut Loan) -> Result<()> {
        while !read.is_finished() {
            let (pieces, is_degraded) = self.fetch(read).await?;
            for mut fetched in pieces {
                while !fetched.is_empty() {
                    let Some(room) = loan.wait_for(self.pieces.reserve()).await else {
                        return Ok(());
                    };
                    let piece = self.cut(&mut fetched);
                    self.sent_bytes += piece.len() as u64;
                    self.objects.read_traffic.lock().of_kind(is_degraded).served_bytes +=
                        piece.len() as u64;
                    room.map_err(gone)?.send(piece);
                }
            }
        }
        Ok(())
    }

    /// The next stripe's part of the span, and whether a column had to be gone around for it.
    async fn fetch(&self, read: &mut SegmentRead<'_>) -> Result<(Vec<Bytes>, bool)> {
        let _reservation = self.objects.memory.reserve(read.buffer_bytes()).await?;
        let outcome = read.next().await;
        let ReadTraffic { direct, degraded } = read.take_traffic();
        {
            // Bytes count as served only when they are, since some may be fetched twice.
            let mut traffic = self.objects.read_traffic.lock();
            traffic.direct.payload_bytes += direct.payload_bytes;
            traffic.degraded.payload_bytes += degraded.payload_bytes;
        }
        let mut pieces = outcome?;
        let length = direct.served_bytes + degraded.served_bytes;
        // The pieces would keep alive all that they were computed from.
        let is_wasteful = direct.payload_bytes + degraded.payload_bytes > 2 * length;
        if is_wasteful || (pieces.len() > 1 && length <= LEAST_PIECE_BYTES as u64) {
            pieces = vec![pieces.concat().into()];
        }
        Ok((pieces, degraded.served_bytes > 0))
    }

    /// A piece that has been handed on cannot be taken back, and its client may stop. So it is a
    /// small copy, unless the client has been fast and there is memory to spare.
    fn cut(&self, fetched: &mut Bytes) -> Bytes {
        let proven_bytes = self.sent_bytes.min(self.span_bytes).min(MOST_PIECE_BYTES as u64);
        if proven_bytes == MOST_PIECE_BYTES as u64
            && let Some(loan) = self.objects.memory.spare(MOST_PIECE_BYTES)
        {
            let piece = fetched.split_to(fetched.len().min(MOST_PIECE_BYTES));
            return Bytes::from_owner(Lent(piece, loan));
        }
        let length = (proven_bytes as usize / 2).clamp(LEAST_PIECE_BYTES, MOST_COPIED_BYTES);
        Bytes::copy_from_slice(&fetched.split_to(fetched.len().min(length)))
    }
}
