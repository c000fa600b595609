//! Receives stripes from several nodes in step, and notices the one that holds the others up.

use std::ops::Range;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;

use regrow_transport::bulk::Pieces;
use regrow_types::checksum::ChecksumTable;
use tokio::time::{Instant, timeout};

use crate::{Failure, Fault, FaultKind, Holder, Layout, Nodes, Part, Source};

/// How often a wait checks whether a source has fallen behind.
const CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// The longest wait for one message, even from a source that nothing can replace.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(30);
/// How far one source may fall behind the others, if there is a way around it.
const PATIENCE: Duration = Duration::from_secs(3);
/// A source that is never `PATIENCE` behind is still slow once it makes all this many times slower.
const SLOWDOWN: u32 = 4;
/// How long a saturated link may starve one connection. It is less than what ends a connection.
const STARVATION: Duration = Duration::from_secs(20);
/// A helper that adds up bands sends nothing until it has read them all, and gets time for that at this rate.
const SUMMING_BYTES_PER_SECOND: f64 = 2e6;
/// How often one gather tries new connections.
const RECONNECTS: u32 = 3;

/// The stripes of a part of one column.
pub(crate) struct Feed {
    pub holder: Holder,
    pub part: Part,
    source: Box<dyn Source>,
    table: Option<ChecksumTable>,
    received_bytes: usize,
}

impl Feed {
    pub fn new(nodes: &dyn Nodes, holder: Holder, part: Part) -> Self {
        let source = nodes.read_column(holder.clone(), part.clone());
        Self { holder, part, source, table: None, received_bytes: 0 }
    }

    /// For one of the sources of a plan.
    pub fn of_plan(nodes: &dyn Nodes, holder: Holder, source: &regrow_codec::Source) -> Self {
        Self::new(nodes, holder, source.projection().cloned().map_or(Part::Whole, Part::Fragments))
    }

    /// How much longer than usual the message for `stripe` may take.
    fn head_start(&self, layout: &Layout, stripe: usize) -> Duration {
        let geometry = layout.geometry();
        let sums = matches!(&self.part, Part::Fragments(projection) if !projection.is_selection());
        let bytes =
            if sums && stripe == 0 && geometry.is_wide() { geometry.column_bytes() } else { 0 };
        Duration::from_secs_f64(bytes as f64 / SUMMING_BYTES_PER_SECOND)
    }

    /// The first of `stripes`. Whole columns and slices are verified here, against the write-time
    /// checksum, so no node has to be trusted. Fragments are verified by what they rebuild.
    async fn next(&mut self, layout: &Layout, stripes: Range<usize>) -> Result<Pieces, Failure> {
        let stripe = stripes.start;
        let peer = self.holder.peer.clone();
        let column = self.holder.column;
        let limit = MESSAGE_TIMEOUT + self.head_start(layout, stripe);
        let message = peer.wait(limit, self.source.next(stripes)).await?;
        let wrong = |what: &str| {
            Failure::new(FaultKind::Damaged, format!("it sent {what} for column {column}"))
        };
        self.received_bytes += message.data.len();
        let geometry = layout.geometry();
        let checksum = layout.description.checksums[self.holder.index()];
        if message.data.len() != self.part.sent_bytes(geometry, stripe) {
            return Err(wrong("a stripe of the wrong length"));
        }
        match &self.part {
            Part::Whole => {}
            Part::Fragments(_) => return Ok(message.data),
            Part::Slice(slice) => {
                let data = message.data.join();
                let is_proved = slice.verify(geometry, checksum, &data, &message.proof);
                return if is_proved { Ok(data.into()) } else { Err(wrong("wrong bytes")) };
            }
        }
        let first = self.table.is_none();
        let table =
            self.table.get_or_insert_with(|| ChecksumTable::from_bytes(message.checksum_table));
        if first && table.column_checksum() != checksum {
            return Err(wrong("wrong checksums"));
        }
        let mut arrived = ChecksumTable::default();
        arrived.push_pieces(message.data.slices(), geometry.sub_chunk_bytes(stripe));
        if table.contains_at(stripe * geometry.sub_chunks(), &arrived) {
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
    /// Only for the time in which the link had room, and only if it is slow on a new connection
    /// too, since the way around takes more bytes.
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
    reconnects: u32,
    /// A saturated link may have slowed the connections in use. TCP remembers that for long: BBR
    /// takes the losses for a rate limit, and keeps to a few KB a second on a link that is idle again.
    doubts_connections: bool,
}

impl Gather {
    pub fn new(feeds: Vec<Feed>, stripes: Range<usize>, blame: Blame) -> Self {
        let lags = vec![Duration::ZERO; feeds.len()];
        Self {
            feeds,
            stripes,
            blame,
            started: Instant::now(),
            lags,
            reconnects: 0,
            doubts_connections: blame == Blame::UnlessSaturated,
        }
    }

    pub fn has_more(&self) -> bool {
        !self.stripes.is_empty()
    }

    /// What has arrived since the last call, right or wrong.
    pub fn take_received_bytes(&mut self) -> usize {
        self.feeds.iter_mut().map(|feed| std::mem::take(&mut feed.received_bytes)).sum()
    }

    /// The next stripe of each feed.
    pub async fn next(&mut self, nodes: &dyn Nodes, layout: &Layout) -> Result<Vec<Pieces>, Fault> {
        let stripes = self.stripes.clone();
        self.stripes.start += 1;
        let mut parts = vec![None; self.feeds.len()];
        loop {
            if let Err((feed, failure)) = self.round(nodes, layout, &stripes, &mut parts).await {
                let holder = &self.feeds[feed].holder;
                if failure.kind == FaultKind::Slow {
                    holder.peer.shun();
                }
                return Err(holder.fault(failure));
            }
            if parts.iter().all(Option::is_some) {
                return Ok(parts.into_iter().flatten().collect());
            }
            for position in (0..parts.len()).filter(|&position| parts[position].is_none()) {
                self.feeds[position].source.reconnect();
                self.lags[position] = Duration::ZERO;
            }
            self.reconnects += 1;
            self.doubts_connections = false;
        }
    }

    /// Fills in `parts`, but for those whose feeds should get a new connection.
    async fn round(
        &mut self,
        nodes: &dyn Nodes,
        layout: &Layout,
        stripes: &Range<usize>,
        parts: &mut [Option<Pieces>],
    ) -> Result<(), (usize, Failure)> {
        let count = self.feeds.len();
        let head_starts = self.feeds.iter().map(|feed| feed.head_start(layout, stripes.start));
        let began = Instant::now() + head_starts.max().unwrap_or_default();
        let mut pending: FuturesUnordered<_> = (self.feeds.iter_mut().enumerate())
            .filter(|(position, _)| parts[*position].is_none())
            .map(|(position, feed)| {
                let next = feed.next(layout, stripes.clone());
                async move { (position, next.await) }
            })
            .collect();
        let mut half_at = None;
        let mut waited = Duration::ZERO;
        while !pending.is_empty() {
            let asked = Instant::now();
            if count - pending.len() >= count / 2 && self.blame != Blame::Never && asked >= began {
                half_at.get_or_insert(asked);
            }
            let arrival = timeout(CHECK_INTERVAL, pending.next()).await;
            let excused = self.blame == Blame::UnlessSaturated && nodes.is_saturated();
            self.doubts_connections |= excused;
            if half_at.is_some() && !excused {
                // A pause of this process is no fault of a feed.
                waited += asked.elapsed().min(CHECK_INTERVAL);
            }
            if let Ok(arrival) = arrival {
                let (position, part) = arrival.expect("a feed is pending");
                self.lags[position] += waited;
                parts[position] = Some(part.map_err(|failure| (position, failure))?);
                continue;
            }
            let waiting = (0..count).filter(|&position| parts[position].is_none());
            if let Some((worst, half_at)) = waiting.max_by_key(|&it| self.lags[it]).zip(half_at) {
                let lag = self.lags[worst];
                let earned = (half_at - self.started).saturating_sub(lag) * SLOWDOWN;
                let is_slow = waited > (PATIENCE + earned).saturating_sub(lag).min(PATIENCE);
                let is_starved = began.elapsed() > STARVATION;
                let may_reconnect = self.doubts_connections && self.reconnects < RECONNECTS;
                if may_reconnect && (is_slow || is_starved) {
                    break;
                }
                if is_slow {
                    let cause = "it is far slower than the other nodes";
                    return Err((worst, Failure::new(FaultKind::Slow, cause)));
                }
            }
        }
        Ok(())
    }
}
