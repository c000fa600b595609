//! Computes bytes of a wide segment that no plain sum gives, as when two columns are away.
//!
//! A band depends on a few others, anywhere in the segment. A short read fetches its window of just
//! those. For a long read it is cheaper to restore the missing columns once, in memory.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use regrow_codec::Plan;
use regrow_codec::internal::PartialPlan;
use regrow_transport::bulk::Pieces;
use regrow_types::ColumnIndex;
use regrow_types::checksum::ChecksumTable;
use regrow_types::ranges::merged;

use crate::bands::Bands;
use crate::codec::{Method, compute};
use crate::coder::Coder;
use crate::gather::{Blame, Feed, Gather};
use crate::{Fault, Holder, Layout, Nodes, Part, Slice};

/// How many bands are looked at to estimate what a band costs.
const SAMPLES: usize = 7;

/// Columns that cannot be read, each with a range of one stripe.
type Lacking = [(ColumnIndex, Range<usize>)];

pub(super) struct Solver<'a> {
    pub nodes: &'a dyn Nodes,
    pub layout: &'a Layout,
    /// At least k.
    pub readable: &'a [Holder],
    pub blame: Blame,
    pub payload_bytes: &'a mut u64,
}

impl Solver<'_> {
    fn holder(&self, column: ColumnIndex) -> Option<&Holder> {
        self.readable.iter().find(|holder| holder.index() == column)
    }

    fn source(&self, plan: &Plan, source: usize) -> Holder {
        self.holder(plan.sources()[source].column()).expect("a plan reads what is readable").clone()
    }

    /// Its targets are all the data columns that cannot be read.
    fn plan(&self, method: Method) -> Plan {
        let data = 0..self.layout.geometry().data_columns();
        let missing: Vec<_> = data.filter(|&column| self.holder(column).is_none()).collect();
        let mut available: Vec<_> = self.readable.iter().map(Holder::index).collect();
        available.sort_unstable();
        self.layout.codec.plan(&missing, &available, method).expect("k columns are readable")
    }

    async fn next(&mut self, gather: &mut Gather) -> Result<Vec<Pieces>, Fault> {
        let answers = gather.next(self.nodes, self.layout).await;
        *self.payload_bytes += gather.take_received_bytes() as u64;
        answers
    }

    /// Holds about one stripe at a time.
    pub async fn solve(&mut self, stripe: usize, lacking: &Lacking) -> Result<Vec<Bytes>, Fault> {
        let geometry = self.layout.geometry();
        let bands = Bands::new(geometry, self.layout.codec.code.r());
        let plan = self.plan(Method::Decode);
        let start = geometry.column_range(stripe).start;
        let ranges: Vec<_> =
            lacking.iter().map(|(_, it)| start + it.start..start + it.end).collect();
        let target =
            |(column, _): &(ColumnIndex, _)| plan.targets().partition_point(|it| it < column);
        let mut solved: Vec<Vec<u8>> = ranges.iter().map(|range| vec![0; range.len()]).collect();

        for (band, share) in merged(ranges.iter().cloned()).into_iter().flat_map(|it| bands.of(it))
        {
            let wanted: Vec<_> = lacking.iter().map(|column| (target(column), band)).collect();
            let mut partial = plan.partial(&wanted);
            let budget_bytes = self.layout.codec.stripe_bytes(geometry) / 2;
            let step = budget_bytes.div_ceil(partial.reads().len());
            for offset in share.clone().step_by(step) {
                let window = offset..share.end.min(offset + step);
                let input = self.fetch(&plan, &partial, &bands, window.clone()).await?;
                let mut output = vec![0; wanted.len() * window.len()];
                (output, partial) = compute(input.len(), move || {
                    partial.run(&input, &mut output).expect("the lengths fit");
                    (output, partial)
                })
                .await;
                let at = bands.range(band).start + offset;
                for ((bytes, range), output) in
                    solved.iter_mut().zip(&ranges).zip(output.chunks(window.len()))
                {
                    let both = range.start.max(at)..range.end.min(at + output.len());
                    if !both.is_empty() {
                        let output = &output[both.start - at..both.end - at];
                        bytes[both.start - range.start..][..output.len()].copy_from_slice(output);
                    }
                }
            }
        }
        Ok(solved.into_iter().map(Bytes::from).collect())
    }

    /// `window` of each band that `partial` reads, one after the other.
    async fn fetch(
        &mut self,
        plan: &Plan,
        partial: &PartialPlan,
        bands: &Bands,
        window: Range<usize>,
    ) -> Result<Vec<u8>, Fault> {
        let geometry = self.layout.geometry();
        // For each source and stripe: its ranges, and where each goes in the input.
        let mut shares = BTreeMap::<(usize, usize), Vec<(Range<usize>, usize)>>::new();
        let mut input_bytes = 0;
        for &(source, band) in partial.reads() {
            let start = bands.range(band).start;
            for (stripe, range) in geometry.stripes_of(start + window.start..start + window.end) {
                shares.entry((source, stripe)).or_default().push((range.clone(), input_bytes));
                input_bytes += range.len();
            }
        }
        let mut feeds = Vec::new();
        for (&(source, stripe), shares) in &mut shares {
            shares.sort_by_key(|(range, _)| range.start);
            let ranges = shares.iter().map(|(range, _)| range.clone()).collect();
            let part = Part::Slice(Slice { stripe, ranges, projection: None });
            feeds.push(Feed::new(self.nodes, self.source(plan, source), part));
        }
        let answers = self.next(&mut Gather::new(feeds, 0..1, self.blame)).await?;
        let mut input = vec![0; input_bytes];
        for (answer, shares) in answers.into_iter().zip(shares.values()) {
            let mut answer = answer.join();
            for (range, at) in shares {
                input[*at..][..range.len()].copy_from_slice(&answer.split_to(range.len()));
            }
        }
        Ok(input)
    }

    /// About what the nodes send for each byte of a column that is solved window by window.
    fn mean_reads(&self) -> usize {
        let plan = self.plan(Method::Decode);
        let l = self.layout.geometry().sub_chunks();
        let reads = |sample: usize| {
            let band = (2 * sample + 1) * l / (2 * SAMPLES);
            let wanted: Vec<_> = (0..plan.targets().len()).map(|target| (target, band)).collect();
            plan.partial(&wanted).reads().len()
        };
        (0..SAMPLES).map(reads).sum::<usize>() / SAMPLES
    }
}

/// The missing data columns of a long read.
#[derive(Default)]
pub(super) struct Restored {
    was_considered: bool,
    /// The stripes of each.
    columns: BTreeMap<ColumnIndex, Vec<Bytes>>,
    /// It keeps their memory reserved.
    _coder: Option<Coder>,
}

impl Restored {
    /// Restores them once, if that moves less for the `length` that is left, and there is memory.
    pub async fn prepare(&mut self, solver: &mut Solver<'_>, length: usize) -> Result<(), Fault> {
        let (layout, geometry) = (solver.layout, solver.layout.geometry());
        let is_short = length < geometry.column_bytes() as usize;
        if std::mem::replace(&mut self.was_considered, true) || is_short {
            return Ok(());
        }
        let plan = solver.plan(Method::Cheapest);
        let feed =
            |(index, source)| Feed::of_plan(solver.nodes, solver.source(&plan, index), source);
        let feeds: Vec<Feed> = plan.sources().iter().enumerate().map(feed).collect();
        let stripes = 0..geometry.stripes();
        let sent = |stripe| feeds.iter().map(move |feed| feed.part.sent_bytes(geometry, stripe));
        let sent_bytes: usize = stripes.clone().flat_map(sent).sum();
        if length / geometry.data_columns() * solver.mean_reads() <= sent_bytes {
            return Ok(());
        }
        let Some(mut coder) = Coder::if_room(&layout.codec, plan.clone(), geometry) else {
            return Ok(());
        };

        let mut gather = Gather::new(feeds, stripes, solver.blame);
        while gather.has_more() {
            let parts = solver.next(&mut gather).await?;
            coder = compute(parts.iter().map(Pieces::len).sum(), move || {
                coder.push(&parts.into_iter().map(Pieces::join).collect::<Vec<_>>());
                coder
            })
            .await;
        }
        let count = plan.targets().len();
        let (columns, coder) = compute(sent_bytes, move || {
            let mut columns = vec![(Vec::new(), ChecksumTable::default()); count];
            while coder.has_ready() {
                for ((stripes, table), stripe) in columns.iter_mut().zip(coder.pop()) {
                    table.push_stripe(&stripe, geometry.sub_chunks());
                    stripes.push(stripe);
                }
            }
            (columns, coder)
        })
        .await;
        // Fragments come without a proof. If one was wrong, the windows will show whose bytes are.
        for (&column, (stripes, table)) in plan.targets().iter().zip(columns) {
            if table.column_checksum() == layout.description.checksums[column] {
                self.columns.insert(column, stripes);
            }
        }
        self._coder = Some(coder);
        Ok(())
    }

    /// `None` unless it has all of them.
    pub fn get(&self, stripe: usize, lacking: &Lacking) -> Option<Vec<Bytes>> {
        let cut = |(column, range): &(_, Range<usize>)| {
            Some(self.columns.get(column)?[stripe].slice(range.clone()))
        };
        lacking.iter().map(cut).collect()
    }
}
