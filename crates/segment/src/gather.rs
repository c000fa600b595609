//! Receives stripes from several nodes in step, and notices the one that holds the others up.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use regrow_codec::Projection;
use regrow_proto::{ProjectRequest, ReadColumnRequest, Stripe};
use regrow_types::checksum::ChecksumTable;
use tokio::time::{Instant, timeout};
use tonic::{Status, Streaming};

use crate::inflow::SAMPLE_TIME;
use crate::{Failure, Fault, FaultKind, Holder, Layout, Links};

/// The longest wait for one message, even from a source that nothing can replace.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(30);
/// How far one source may fall behind the others, if there is a way around it.
const PATIENCE: Duration = Duration::from_secs(3);
/// A source that is never `PATIENCE` behind is still slow once it makes all this many times slower.
const SLOWDOWN: u32 = 4;

/// The stripes of one column, or of its projection.
pub(crate) struct Feed {
    pub holder: Holder,
    projection: Option<Projection>,
    stream: Option<Streaming<Stripe>>,
    table: Option<ChecksumTable>,
}

impl Feed {
    pub fn new(holder: Holder, projection: Option<Projection>) -> Self {
        Self { holder, projection, stream: None, table: None }
    }

    /// Sub-chunks in each message.
    pub fn sub_chunks(&self, layout: &Layout) -> usize {
        self.projection
            .as_ref()
            .map_or(layout.geometry().sub_chunks(), Projection::fragment_sub_chunks)
    }

    async fn receive(&mut self, links: &Links, stripes: Range<usize>) -> Result<Stripe, Status> {
        let link = links.link(&self.holder.peer)?;
        let stream = match &mut self.stream {
            Some(stream) => stream,
            unopened => {
                let (disk, column) =
                    (self.holder.peer.disk.0.to_vec(), Some(self.holder.column.into()));
                let mut client = link.reads.clone();
                let response = match &self.projection {
                    Some(projection) => {
                        let (radix, stride) =
                            (projection.radix() as u32, projection.stride() as u32);
                        client
                            .project(ProjectRequest {
                                disk,
                                column,
                                radix,
                                stride,
                                rows: projection.rows().to_vec(),
                            })
                            .await?
                    }
                    None => {
                        let (first_stripe, stripes) = (stripes.start as u32, stripes.len() as u32);
                        client
                            .read_column(ReadColumnRequest { disk, column, first_stripe, stripes })
                            .await?
                    }
                };
                unopened.insert(response.into_inner())
            }
        };
        let message =
            stream.message().await?.ok_or_else(|| Status::unavailable("the stream ended early"))?;
        link.counters.payload.add(message.data.len() as u64);
        link.counters.disk.add(message.disk_bytes);
        link.counters.metadata.add(message.metadata_bytes);
        if stripes.len() == 1 {
            // Dropping a stream before its end resets it, and many resets end a connection.
            stream.message().await?;
        }
        Ok(message)
    }

    /// The first of `stripes`. Whole columns are verified here, against the write-time checksum,
    /// so no node has to be trusted. Fragments can only be verified by what they rebuild.
    async fn next(
        &mut self,
        links: &Links,
        layout: &Layout,
        stripes: Range<usize>,
    ) -> Result<Bytes, Failure> {
        let (stripe, peer, column) = (stripes.start, self.holder.peer.clone(), self.holder.column);
        let message = peer.wait(MESSAGE_TIMEOUT, self.receive(links, stripes)).await?;
        let wrong = |what: &str| {
            Failure::new(FaultKind::Damaged, format!("it sent {what} for column {column}"))
        };
        let (sub_chunks, sub_chunk_bytes) =
            (self.sub_chunks(layout), layout.geometry().sub_chunk_bytes(stripe));
        if message.data.len() != sub_chunks * sub_chunk_bytes {
            return Err(wrong("a stripe of the wrong length"));
        }
        if self.projection.is_some() {
            return Ok(message.data);
        }
        let first = self.table.is_none();
        let table =
            self.table.get_or_insert_with(|| ChecksumTable::from_bytes(message.checksum_table));
        if first && table.column_checksum() != layout.description.checksums[self.holder.index()] {
            return Err(wrong("wrong checksums"));
        }
        let mut parts = message.data.chunks(sub_chunk_bytes).zip(stripe * sub_chunks..);
        if parts.all(|(part, position)| table.matches(position, part)) {
            Ok(message.data)
        } else {
            Err(wrong("wrong bytes"))
        }
    }
}

/// When a feed that falls behind the others is given up as slow.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Blame {
    /// The caller has no others.
    Never,
    /// Only for the time in which the link had room, since the way around takes more bytes.
    UnlessSaturated,
    Always,
}

/// Feeds that are read together. After a fault it must be dropped.
pub(crate) struct Gather {
    pub feeds: Vec<Feed>,
    stripes: Range<usize>,
    blame: Blame,
    started: Instant,
    /// For each feed, how long it has been waited for after half of the feeds had delivered.
    lags: Vec<Duration>,
}

impl Gather {
    pub fn new(feeds: Vec<Feed>, stripes: Range<usize>, blame: Blame) -> Self {
        let lags = vec![Duration::ZERO; feeds.len()];
        Self { feeds, stripes, blame, started: Instant::now(), lags }
    }

    /// The next stripe of each feed.
    pub async fn next(&mut self, links: &Links, layout: &Layout) -> Result<Vec<Bytes>, Fault> {
        let stripes = self.stripes.clone();
        self.stripes.start += 1;
        self.round(links, layout, stripes).await.map_err(|(feed, failure)| {
            let holder = &self.feeds[feed].holder;
            if failure.kind == FaultKind::Slow {
                holder.peer.shun();
            }
            holder.fault(failure)
        })
    }

    async fn round(
        &mut self,
        links: &Links,
        layout: &Layout,
        stripes: Range<usize>,
    ) -> Result<Vec<Bytes>, (usize, Failure)> {
        let count = self.feeds.len();
        let mut parts: Vec<Option<Bytes>> = vec![None; count];
        let mut pending: FuturesUnordered<_> = (self.feeds.iter_mut().enumerate())
            .map(|(position, feed)| {
                let next = feed.next(links, layout, stripes.clone());
                async move { (position, next.await) }
            })
            .collect();
        let (mut delivered, mut half_at, mut waited) = (0, None, Duration::ZERO);
        while delivered < count {
            let asked = Instant::now();
            if delivered == count / 2 && self.blame != Blame::Never {
                half_at.get_or_insert(asked);
            }
            let arrival = timeout(SAMPLE_TIME, pending.next()).await;
            let excused = self.blame == Blame::UnlessSaturated && links.is_saturated();
            if half_at.is_some() && !excused {
                // A pause of this process is no fault of a feed.
                waited += asked.elapsed().min(SAMPLE_TIME);
            }
            if let Ok(arrival) = arrival {
                let (position, part) = arrival.expect("a feed is pending");
                self.lags[position] += waited;
                parts[position] = Some(part.map_err(|failure| (position, failure))?);
                delivered += 1;
                continue;
            }
            let waiting = (0..count).filter(|&position| parts[position].is_none());
            if let Some((worst, half_at)) = waiting.max_by_key(|&it| self.lags[it]).zip(half_at) {
                let lag = self.lags[worst];
                let earned = (half_at - self.started).saturating_sub(lag) * SLOWDOWN;
                if waited > (PATIENCE + earned).saturating_sub(lag).min(PATIENCE) {
                    let cause = "it is far slower than the other nodes";
                    return Err((worst, Failure::new(FaultKind::Slow, cause)));
                }
            }
        }
        Ok(parts.into_iter().flatten().collect())
    }
}
