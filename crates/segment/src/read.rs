//! Reads a range of a segment, decoding around the columns that fail.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use regrow_codec::Plan;
use regrow_types::ColumnIndex;

use crate::codec::{compute, run};
use crate::gather::{Blame, Feed, Gather};
use crate::{Fault, FaultKind, Holder, Layout, Nodes};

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
    failed_at_stripe: Option<usize>,
}

/// Reads one whole column and verifies it here, so that its node need not be trusted.
pub async fn verify_column(
    nodes: &dyn Nodes,
    layout: &Layout,
    holder: Holder,
) -> Result<(), Fault> {
    let stripes = 0..layout.geometry().stripes();
    let mut gather =
        Gather::new(vec![Feed::new(nodes, holder, None)], stripes.clone(), Blame::Never);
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
    open: Option<(Gather, Option<Plan>)>,
    faults: Vec<Fault>,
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
            .map(|(trust, holder)| Candidate { holder, trust, failed_at_stripe: None })
            .collect();
        let range = range.start as usize..range.end.min(layout.geometry().data_bytes()) as usize;
        Self { nodes, layout, candidates, range, open: None, faults: Vec::new() }
    }

    /// The faults that it has gone around since the last call.
    pub fn take_faults(&mut self) -> Vec<Fault> {
        std::mem::take(&mut self.faults)
    }

    /// The next stripe's part of the range, in pieces. Empty at the end.
    pub async fn next(&mut self) -> Result<Vec<Bytes>, Unreadable> {
        if self.range.is_empty() {
            return Ok(Vec::new());
        }
        let geometry = self.layout.geometry();
        let stripe = self.range.start / geometry.full_stripe_data_bytes();
        let columns = self.read_stripe(stripe).await?;
        let column_bytes = geometry.column_stripe_bytes(stripe);
        let stripe_start = stripe * geometry.full_stripe_data_bytes();
        let end = self.range.end.min(stripe_start + geometry.stripe_data_bytes(stripe));
        let mut pieces = Vec::new();
        while self.range.start < end {
            let offset = self.range.start - stripe_start;
            let column =
                columns[offset / column_bytes].as_ref().expect("the range's columns were read");
            let start = offset % column_bytes;
            let length = (column_bytes - start).min(end - self.range.start);
            pieces.push(column.slice(start..start + length));
            self.range.start += length;
        }
        Ok(pieces)
    }

    /// The columns of `stripe`, by index. Each fault demotes or excludes a candidate, so it ends.
    async fn read_stripe(&mut self, stripe: usize) -> Result<Vec<Option<Bytes>>, Unreadable> {
        loop {
            let (mut gather, plan) = match self.open.take() {
                Some(open) => open,
                None => self.choose(stripe)?,
            };
            let parts = match gather.next(&*self.nodes, &self.layout).await {
                Ok(parts) => parts,
                Err(fault) => {
                    self.demote(fault, stripe);
                    continue;
                }
            };
            let mut columns = vec![None; self.layout.codec.code.n()];
            for (feed, part) in gather.feeds.iter().zip(&parts) {
                columns[feed.holder.index()] = Some(part.clone());
            }
            if let Some(plan) = &plan {
                let work = plan.clone();
                let column_bytes = parts[0].len();
                let decoded =
                    compute(column_bytes * parts.len(), move || run(&work, &parts, column_bytes))
                        .await;
                for (&index, column) in plan.targets().iter().zip(decoded) {
                    columns[index] = Some(column);
                }
            }
            self.open = Some((gather, plan));
            return Ok(columns);
        }
    }

    fn demote(&mut self, fault: Fault, stripe: usize) {
        for candidate in self
            .candidates
            .iter_mut()
            .filter(|candidate| candidate.holder.column == fault.holder.column)
        {
            if fault.kind == FaultKind::Slow && candidate.trust == Trust::Good {
                candidate.trust = Trust::Slow;
            } else {
                candidate.trust = Trust::Doubtful;
                candidate.failed_at_stripe = Some(stripe);
            }
        }
        self.faults.push(fault);
    }

    /// Picks the sources for the rest of the range, which starts in `stripe`.
    fn choose(&self, stripe: usize) -> Result<(Gather, Option<Plan>), Unreadable> {
        let geometry = self.layout.geometry();
        let code = &self.layout.codec.code;
        let stripes = stripe..(self.range.end - 1) / geometry.full_stripe_data_bytes() + 1;
        let column_of = |offset: usize| {
            offset % geometry.full_stripe_data_bytes() / geometry.column_stripe_bytes(stripe)
        };
        let needed = if stripes.len() == 1 {
            column_of(self.range.start)..column_of(self.range.end - 1) + 1
        } else {
            0..code.k()
        };

        let mut usable: Vec<&Candidate> = self
            .candidates
            .iter()
            .filter(|candidate| candidate.failed_at_stripe != Some(stripe))
            .collect();
        usable.sort_by_key(|candidate| (candidate.trust, candidate.holder.index()));
        let direct: Vec<&Candidate> = usable
            .iter()
            .copied()
            .filter(|candidate| needed.contains(&candidate.holder.index()))
            .collect();
        let all_good = direct.iter().all(|candidate| candidate.trust == Trust::Good);
        let unreadable =
            Unreadable { available: usable.len(), columns: code.n(), needed: code.k() };
        let chosen = if direct.len() == needed.len() && (all_good || usable.len() < code.k()) {
            &direct[..]
        } else if usable.len() >= code.k() {
            &usable[..code.k()]
        } else {
            return Err(unreadable);
        };

        let mut sources: Vec<ColumnIndex> =
            chosen.iter().map(|candidate| candidate.holder.index()).collect();
        let wanted: Vec<ColumnIndex> = needed.filter(|index| !sources.contains(index)).collect();
        let mut plan = None;
        if !wanted.is_empty() {
            let decode = self.layout.codec.plan(&wanted, &sources, true).map_err(|_| unreadable)?;
            sources = decode.sources().iter().map(|source| source.column()).collect();
            plan = Some(decode);
        }
        let holder = |index: &ColumnIndex| {
            chosen.iter().find(|candidate| candidate.holder.index() == *index)
        };
        let feeds = sources
            .iter()
            .filter_map(holder)
            .map(|candidate| Feed::new(&*self.nodes, candidate.holder.clone(), None))
            .collect();
        let good = usable.iter().filter(|candidate| candidate.trust == Trust::Good).count();
        let slow = if good <= code.k() { Blame::Never } else { Blame::Always };
        Ok((Gather::new(feeds, stripes, slow), plan))
    }
}
