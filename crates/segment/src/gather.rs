//! Receives stripes from several nodes in step, and notices the one that holds the others up.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use regrow_codec::Projection;
use regrow_proto::{ProjectRequest, ReadColumnRequest, Stripe};
use regrow_types::checksum::ChecksumTable;
use tokio::time::{Instant, timeout_at};
use tonic::{Status, Streaming};

use crate::{Failure, Fault, FaultKind, Holder, Layout, Links};

/// The longest wait for one message, even from a source that nothing can replace.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(30);
/// How far one source may fall behind the others, if there is a way around it and they are quick.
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

/// Feeds that are read together. After a fault it must be dropped.
pub(crate) struct Gather {
    pub feeds: Vec<Feed>,
    stripes: Range<usize>,
    patient: bool,
    started: Instant,
    /// For each feed, how long it has been waited for after half of the feeds had delivered.
    /// When the network is the limit all are late together, and none is blamed.
    lags: Vec<Duration>,
    /// The longest that half of the feeds have taken over a stripe. On a saturated link that is
    /// long, and TCP can then starve a sound connection for seconds, so patience grows with it.
    longest_half: Duration,
}

impl Gather {
    /// A `patient` gather waits for slow feeds, because the caller has no others.
    pub fn new(feeds: Vec<Feed>, stripes: Range<usize>, patient: bool) -> Self {
        Self {
            lags: vec![Duration::ZERO; feeds.len()],
            feeds,
            stripes,
            patient,
            started: Instant::now(),
            longest_half: Duration::ZERO,
        }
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
        let (began, mut half_at) = (Instant::now(), None);
        for delivered in 0..count {
            if delivered == count / 2 && !self.patient {
                half_at = Some(Instant::now());
                self.longest_half = self.longest_half.max(began.elapsed());
            }
            let arrival = match half_at {
                None => pending.next().await,
                Some(half_at) => {
                    let waiting = (0..count).filter(|&position| parts[position].is_none());
                    let worst = waiting
                        .max_by_key(|&position| self.lags[position])
                        .expect("a feed is pending");
                    let lag = self.lags[worst];
                    let earned = (half_at - self.started).saturating_sub(lag) * SLOWDOWN;
                    let patience = PATIENCE + self.longest_half * SLOWDOWN;
                    let allowance = (patience + earned).saturating_sub(lag).min(patience);
                    let slow = |_| {
                        (
                            worst,
                            Failure::new(FaultKind::Slow, "it is far slower than the other nodes"),
                        )
                    };
                    timeout_at(half_at + allowance, pending.next()).await.map_err(slow)?
                }
            };
            let (position, part) = arrival.expect("a feed is pending");
            self.lags[position] += half_at.map_or(Duration::ZERO, |at| at.elapsed());
            parts[position] = Some(part.map_err(|failure| (position, failure))?);
        }
        Ok(parts.into_iter().flatten().collect())
    }
}
