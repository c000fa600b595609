//! Reads a range of a segment, going around the columns that fail.

mod recipe;
mod wide;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use self::recipe::Recipe;
use self::wide::{Restored, Solver};
use crate::codec::compute;
use crate::gather::{Blame, Feed, Gather};
use crate::{Fault, FaultKind, Holder, Layout, Nodes, Part};

/// What reads have delivered, and the column bytes that nodes sent for it, failed attempts included.
#[derive(Debug, Clone, Copy, Default)]
pub struct ReadBytes {
    pub served_bytes: u64,
    pub payload_bytes: u64,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct ReadTraffic {
    pub direct: ReadBytes,
    /// For stripes in which a column had to be gone around.
    pub degraded: ReadBytes,
}

impl ReadTraffic {
    pub fn of_kind(&mut self, is_degraded: bool) -> &mut ReadBytes {
        if is_degraded { &mut self.degraded } else { &mut self.direct }
    }
}

impl std::ops::AddAssign for ReadTraffic {
    fn add_assign(&mut self, other: Self) {
        for (sum, more) in [(&mut self.direct, other.direct), (&mut self.degraded, other.degraded)]
        {
            sum.served_bytes += more.served_bytes;
            sum.payload_bytes += more.payload_bytes;
        }
    }
}

/// Too few columns of a stripe could be read.
#[derive(Debug, thiserror::Error)]
#[error("only {available} of its {columns} columns can be read, and {needed} are needed")]
pub struct Unreadable {
    pub available: usize,
    pub columns: usize,
    pub needed: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Trust {
    Good,
    Slow,
    /// It has failed before. Damage is often local, so it may still serve other stripes.
    Doubtful,
}

struct Candidate {
    holder: Holder,
    trust: Trust,
    /// The stripe in which it has failed, and how.
    failure: Option<(usize, FaultKind)>,
}

/// Reads one whole column and verifies it here, so that its node need not be trusted.
pub async fn verify_column(
    nodes: &dyn Nodes,
    layout: &Layout,
    holder: Holder,
) -> Result<(), Fault> {
    let stripes = 0..layout.geometry().stripes();
    let mut gather =
        Gather::new(vec![Feed::new(nodes, holder, Part::Whole)], stripes.clone(), Blame::Never);
    for _ in stripes {
        gather.next(nodes, layout).await?;
    }
    Ok(())
}

/// Streams a range of one segment. Every byte is verified against the write-time checksums.
pub struct Reader {
    nodes: Arc<dyn Nodes>,
    layout: Layout,
    candidates: Vec<Candidate>,
    range: Range<usize>,
    /// The columns in use. They stay until one fails.
    readable: Vec<Holder>,
    /// The streams of whole columns that have more stripes to give.
    open: Option<Gather>,
    restored: Restored,
    expected_bytes: usize,
    faults: Vec<Fault>,
    traffic: ReadTraffic,
}

impl Reader {
    /// `doubtful` columns are known to be bad, and are tried only when nothing else is left.
    pub fn new(
        nodes: Arc<dyn Nodes>,
        layout: Layout,
        good: Vec<Holder>,
        doubtful: Vec<Holder>,
        range: Range<u64>,
    ) -> Self {
        let good = good.into_iter().map(|holder| {
            (if holder.peer.is_shunned() { Trust::Slow } else { Trust::Good }, holder)
        });
        let candidates = good
            .chain(doubtful.into_iter().map(|holder| (Trust::Doubtful, holder)))
            .map(|(trust, holder)| Candidate { holder, trust, failure: None })
            .collect();
        let range = range.start as usize..range.end.min(layout.geometry().data_bytes()) as usize;
        Self {
            nodes,
            layout,
            candidates,
            range,
            readable: Vec::new(),
            open: None,
            restored: Restored::default(),
            expected_bytes: 0,
            faults: Vec::new(),
            traffic: ReadTraffic::default(),
        }
    }

    /// Makes `range` what has yet to be read, and drops whatever has been fetched ahead.
    pub fn seek(&mut self, range: Range<u64>) {
        self.range = range.start as usize..range.end as usize;
        self.open = None;
    }

    /// Says how much is likely to be read in the next seconds, if that is more than the range. With
    /// 0, it lets go of the columns that it has restored in memory.
    pub fn expect(&mut self, bytes: u64) {
        self.expected_bytes = bytes as usize;
        if bytes == 0 {
            self.restored = Restored::default();
        }
    }

    /// The faults that it has gone around since the last call.
    pub fn take_faults(&mut self) -> Vec<Fault> {
        std::mem::take(&mut self.faults)
    }

    /// What it has moved since the last call.
    pub fn take_traffic(&mut self) -> ReadTraffic {
        std::mem::take(&mut self.traffic)
    }

    /// The next stripe's part of the range, in pieces. Empty at the end.
    pub async fn next(&mut self) -> Result<Vec<Bytes>, Unreadable> {
        if self.range.is_empty() {
            return Ok(Vec::new());
        }
        let stripe_bytes = self.layout.geometry().full_stripe_data_bytes();
        let stripe = self.range.start / stripe_bytes;
        let range = self.range.start % stripe_bytes
            ..stripe_bytes.min(self.range.end - stripe * stripe_bytes);
        let length = range.len();
        let pieces = match self.read(stripe, range.clone()).await {
            Err(_) if self.layout.geometry().is_wide() && self.forgive_damage() => {
                self.read_around_damage(stripe, range).await?
            }
            outcome => outcome?,
        };
        self.range.start += length;
        Ok(pieces)
    }

    /// A missing byte of a wide segment follows from bytes all over the other columns. So a long
    /// range may meet damage in too many of them, though each of its parts can go around what it meets.
    async fn read_around_damage(
        &mut self,
        stripe: usize,
        range: Range<usize>,
    ) -> Result<Vec<Bytes>, Unreadable> {
        let size = self.layout.geometry().sub_chunk_bytes(stripe);
        let mut pieces = Vec::new();
        let mut waiting = vec![range];
        while let Some(range) = waiting.pop() {
            let outcome = self.read(stripe, range.clone()).await;
            // Its streams have gone on to the next stripe.
            self.open = None;
            let has_met_damage = self.forgive_damage();
            // Damage is found by the sub-chunk, so less than one gains nothing.
            let middle = (range.start / size + range.end.div_ceil(size)) / 2 * size;
            match outcome {
                Ok(more) => pieces.extend(more),
                Err(_) if has_met_damage && middle > range.start => {
                    waiting.extend([middle..range.end, range.start..middle])
                }
                Err(unreadable) => return Err(unreadable),
            }
        }
        Ok(pieces)
    }

    /// Lets the damaged columns be tried again. Returns whether there are any.
    fn forgive_damage(&mut self) -> bool {
        let is_damage = |(_, kind): &mut (usize, FaultKind)| *kind == FaultKind::Damaged;
        self.readable.clear();
        self.candidates.iter_mut().filter_map(|it| it.failure.take_if(is_damage)).count() > 0
    }

    async fn read(&mut self, stripe: usize, range: Range<usize>) -> Result<Vec<Bytes>, Unreadable> {
        // Each fault demotes or excludes a candidate, so this ends.
        loop {
            let recipe = self.choose(stripe, range.clone())?;
            let lacking = match self.solve(&recipe, stripe).await {
                Ok(lacking) => lacking,
                Err(fault) => {
                    self.demote(fault, stripe);
                    continue;
                }
            };
            let mut gather = self.gather(&recipe, stripe, range.start);
            let answers = gather.next(&*self.nodes, &self.layout).await;
            let is_degraded = recipe.is_degraded() || answers.is_err();
            let traffic = self.traffic.of_kind(is_degraded);
            let payload_bytes = gather.take_received_bytes();
            traffic.payload_bytes += payload_bytes as u64;
            match answers {
                Ok(answers) => {
                    traffic.served_bytes += range.len() as u64;
                    self.open = Some(gather).filter(Gather::has_more);
                    let work_bytes = if is_degraded { payload_bytes } else { 0 };
                    return Ok(compute(work_bytes, move || recipe.assemble(answers, lacking)).await);
                }
                Err(fault) => self.demote(fault, stripe),
            }
        }
    }

    /// The bytes that `recipe` lacks.
    async fn solve(&mut self, recipe: &Recipe, stripe: usize) -> Result<Vec<Bytes>, Fault> {
        let lacking = recipe.lacking();
        if lacking.is_empty() {
            return Ok(Vec::new());
        }
        let length = self.range.len().max(self.expected_bytes);
        let mut solver = Solver {
            nodes: &*self.nodes,
            layout: &self.layout,
            readable: &self.readable,
            blame: self.blame(),
            payload_bytes: &mut self.traffic.degraded.payload_bytes,
        };
        // Damage elsewhere in a column says nothing about this stripe, so it demotes nobody.
        self.faults.extend(self.restored.prepare(&mut solver, length).await.err());
        match self.restored.get(stripe, &lacking) {
            Some(bytes) => Ok(bytes),
            None => solver.solve(stripe, &lacking).await,
        }
    }

    fn blame(&self) -> Blame {
        let has_spares = self.good_columns() > self.layout.geometry().data_columns();
        if has_spares { Blame::Always } else { Blame::Never }
    }

    fn demote(&mut self, fault: Fault, stripe: usize) {
        self.readable.clear();
        for candidate in self
            .candidates
            .iter_mut()
            .filter(|candidate| candidate.holder.column == fault.holder.column)
        {
            if fault.kind == FaultKind::Slow && candidate.trust == Trust::Good {
                candidate.trust = Trust::Slow;
            } else {
                candidate.trust = Trust::Doubtful;
                candidate.failure = Some((stripe, fault.kind));
            }
        }
        self.faults.push(fault);
    }

    fn choose(&mut self, stripe: usize, range: Range<usize>) -> Result<Recipe, Unreadable> {
        let code = &self.layout.codec.code;
        if self.readable.len() < code.k() {
            let mut usable: Vec<&Candidate> = self.candidates.iter().collect();
            usable.retain(|candidate| candidate.failure.is_none_or(|(at, _)| at != stripe));
            usable.sort_by_key(|candidate| (candidate.trust, candidate.holder.index()));
            usable.truncate(self.good_columns().max(code.k()));
            self.readable = usable.iter().map(|candidate| candidate.holder.clone()).collect();
        }
        let unreadable =
            Unreadable { available: self.readable.len(), columns: code.n(), needed: code.k() };
        Recipe::choose(&self.layout, stripe, range, &self.readable).ok_or(unreadable)
    }

    fn good_columns(&self) -> usize {
        self.candidates.iter().filter(|candidate| candidate.trust == Trust::Good).count()
    }

    /// The feeds for `recipe`, whose range starts at `offset` of `stripe`.
    fn gather(&mut self, recipe: &Recipe, stripe: usize, offset: usize) -> Gather {
        let are_whole = recipe.fetches.iter().all(|(_, part)| matches!(part, Part::Whole));
        if let Some(open) = self.open.take() {
            let columns = recipe.fetches.iter().map(|(holder, _)| holder.column);
            if are_whole && columns.eq(open.feeds.iter().map(|feed| feed.holder.column)) {
                return open;
            }
        }
        let geometry = self.layout.geometry();
        // Whole stripes all have the same recipe, so one stream from each node serves them.
        let end_of_whole = if self.range.end as u64 == geometry.data_bytes() {
            geometry.stripes()
        } else {
            self.range.end / geometry.full_stripe_data_bytes()
        };
        let end = if offset == 0 { end_of_whole.max(stripe + 1) } else { stripe + 1 };
        let feed =
            |(holder, part): &(Holder, Part)| Feed::new(&*self.nodes, holder.clone(), part.clone());
        Gather::new(recipe.fetches.iter().map(feed).collect(), stripe..end, self.blame())
    }
}
