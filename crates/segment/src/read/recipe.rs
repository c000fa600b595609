//! The cheapest way to get a range of one stripe from the columns that can be read.
//!
//! What a readable column holds of the range is fetched as it is. The rest is computed, either as
//! the plain sum of the same bytes of other columns, or by a plan. Every byte position is a codeword
//! of its own, so a plan runs on just a *window*: the same few bytes of each sub-chunk. A plan
//! for a wide segment needs bytes of other stripes, and is left to [`wide`](super::wide).

use std::ops::Range;

use bytes::Bytes;
use regrow_codec::{Plan, Projection};
use regrow_transport::bulk::Pieces;
use regrow_types::ColumnIndex;
use regrow_types::ranges::merged;

use crate::codec::{Layout, Method, run};
use crate::nodes::Part;
use crate::peer::{Holder, Level};
use crate::share::project;
use crate::slice::Slice;

pub(super) struct Recipe {
    pub fetches: Vec<(Holder, Part)>,
    /// Each column that holds some of the range, with those bytes and the fetch that has them.
    wanted: Vec<(ColumnIndex, Range<usize>, Option<usize>)>,
    computation: Option<Computation>,
    /// Each with the fetch that it is made from.
    inputs: Vec<(Input, usize)>,
    sub_chunks: usize,
    sub_chunk_bytes: usize,
}

enum Computation {
    Sum,
    Plan { plan: Plan, window: Vec<Range<usize>> },
    Elsewhere,
}

/// What a computation needs of one column.
struct Input {
    column: ColumnIndex,
    ranges: Vec<Range<usize>>,
    /// It is `None` if it would only select.
    projection: Option<Projection>,
}

struct Chooser<'a> {
    layout: &'a Layout,
    stripe: usize,
    readable: &'a [Holder],
    wanted: Vec<(ColumnIndex, Range<usize>)>,
    /// Whether the range is the whole stripe. Whole columns can then be streamed, padding and all.
    is_whole: bool,
}

impl Recipe {
    /// `range` is counted from the start of the stripe. `None` if too few columns are `readable`.
    pub fn choose(
        layout: &Layout,
        stripe: usize,
        range: Range<usize>,
        readable: &[Holder],
    ) -> Option<Self> {
        let column_bytes = layout.geometry().column_stripe_bytes(stripe);
        let share = |column: ColumnIndex| {
            let start = column * column_bytes;
            (column, range.start.saturating_sub(start)..column_bytes.min(range.end - start))
        };
        let columns = range.start / column_bytes..range.end.div_ceil(column_bytes);
        let is_whole = range.len() == layout.geometry().stripe_data_bytes(stripe);
        let chooser =
            Chooser { layout, stripe, readable, wanted: columns.map(share).collect(), is_whole };
        let mut missing = chooser.wanted.clone();
        missing.retain(|(column, _)| chooser.holder(*column).is_none());
        if missing.is_empty() {
            return chooser.recipe(None, Vec::new());
        }
        if layout.geometry().is_wide() {
            let has_enough = readable.len() >= layout.geometry().data_columns();
            let elsewhere = || chooser.recipe(Some(Computation::Elsewhere), Vec::new());
            return chooser.by_sum(&missing).or_else(elsewhere).filter(|_| has_enough);
        }
        // Nothing beats k columns for a whole stripe.
        if is_whole {
            return chooser.by_plan(&missing, Method::Decode);
        }
        let recipes = [
            chooser.by_plan(&missing, Method::Decode),
            chooser.by_sum(&missing),
            chooser.by_plan(&missing, Method::Cheapest),
        ];
        recipes.into_iter().flatten().min_by_key(|recipe| {
            let sent = |(_, part): &(Holder, Part)| part.sent_bytes(layout.geometry(), stripe);
            recipe.fetches.iter().map(sent).sum::<usize>()
        })
    }

    /// Whether some of the range has to be computed.
    pub fn is_degraded(&self) -> bool {
        self.computation.is_some()
    }

    /// The columns that it can neither fetch nor compute, each with what is wanted of it.
    pub fn lacking(&self) -> Vec<(ColumnIndex, Range<usize>)> {
        let is_elsewhere = matches!(self.computation, Some(Computation::Elsewhere));
        let lacking = self.wanted.iter().filter(|(.., fetch)| is_elsewhere && fetch.is_none());
        lacking.map(|(column, range, _)| (*column, range.clone())).collect()
    }

    /// The range in pieces, from the answers to the fetches and the bytes that it was lacking.
    pub fn assemble(&self, mut answers: Vec<Pieces>, lacking: Vec<Bytes>) -> Vec<Bytes> {
        // Only what is computed with has to be in one piece.
        for (_, fetch) in &self.inputs {
            answers[*fetch] = std::mem::take(&mut answers[*fetch]).join().into();
        }
        let cut = |fetch: usize, range: &Range<usize>| {
            let start = match &self.fetches[fetch].1 {
                Part::Slice(slice) => slice.ranges[0].start,
                _ => 0,
            };
            answers[fetch].slice(range.start - start..range.end - start)
        };
        let input = |(input, fetch): &(Input, usize)| {
            let data = match (&self.fetches[*fetch].1, &input.ranges[..]) {
                (Part::Slice(slice), _) if slice.projection.is_some() => {
                    return answers[*fetch].clone().join();
                }
                (Part::Slice(slice), ranges) if slice.ranges == ranges => answers[*fetch].clone(),
                (_, ranges) => ranges.iter().flat_map(|range| cut(*fetch, range)).collect(),
            };
            let data = data.join();
            input.projection.as_ref().map_or(data.clone(), |projection| project(projection, &data))
        };
        let inputs: Vec<Bytes> = self.inputs.iter().map(input).collect();
        let mut computed = self.compute(&inputs).into_iter().chain(lacking);
        let mut pieces = Vec::new();
        for (_, range, fetch) in &self.wanted {
            match fetch {
                Some(fetch) => pieces.extend(cut(*fetch, range)),
                None => pieces.extend(computed.next()),
            }
        }
        pieces
    }

    /// The wanted bytes of each column that is not fetched.
    fn compute(&self, inputs: &[Bytes]) -> Vec<Bytes> {
        let (plan, window) = match &self.computation {
            None | Some(Computation::Elsewhere) => return Vec::new(),
            Some(Computation::Sum) => return vec![sum(inputs)],
            Some(Computation::Plan { plan, window }) => (plan, window),
        };
        let size = self.sub_chunk_bytes;
        let window_bytes: usize = window.iter().map(Range::len).sum();
        // A range lies wholly inside the window, so it stays in one piece when all else is left out.
        let position = |at: usize| {
            let before = |part: &Range<usize>| (at % size).clamp(part.start, part.end) - part.start;
            at / size * window_bytes + window.iter().map(before).sum::<usize>()
        };
        let columns = run(plan, inputs, self.sub_chunks * window_bytes);
        let missing = self.wanted.iter().filter(|(.., fetch)| fetch.is_none());
        let cut = |((_, range, _), column): (&(_, Range<usize>, _), Bytes)| {
            column.slice(position(range.start)..position(range.end))
        };
        missing.zip(columns).map(cut).collect()
    }
}

impl Chooser<'_> {
    fn holder(&self, column: ColumnIndex) -> Option<&Holder> {
        self.readable.iter().find(|holder| holder.index() == column)
    }

    fn by_sum(&self, missing: &[(ColumnIndex, Range<usize>)]) -> Option<Recipe> {
        let [(lost, range)] = missing else { return None };
        let mut columns = self.layout.codec.code.zero_sum_columns();
        columns.remove(columns.iter().position(|column| column == lost)?);
        let input = |column| Input { column, ranges: vec![range.clone()], projection: None };
        self.recipe(Some(Computation::Sum), columns.into_iter().map(input).collect())
    }

    fn by_plan(&self, missing: &[(ColumnIndex, Range<usize>)], method: Method) -> Option<Recipe> {
        let geometry = self.layout.geometry();
        let size = geometry.sub_chunk_bytes(self.stripe);
        let lost: Vec<ColumnIndex> = missing.iter().map(|(column, _)| *column).collect();
        let mut available: Vec<ColumnIndex> = self.readable.iter().map(Holder::index).collect();
        if method == Method::Decode {
            available.sort_by_key(|column| self.wanted.iter().all(|(wanted, _)| wanted != column));
            available.truncate(geometry.data_columns());
        }
        // In one order, so that the plan is found again.
        available.sort_unstable();
        let plan = self.layout.codec.plan(&lost, &available, method).ok()?;

        let window = merged(missing.iter().flat_map(|(_, range)| within_sub_chunks(range, size)));
        let all: Vec<usize> = (0..geometry.sub_chunks()).collect();
        let inputs = plan.sources().iter().map(|source| {
            let reads = source.projection().map_or(&all[..], Projection::reads);
            let ranges = reads.iter().flat_map(|read| {
                window.iter().map(move |part| read * size + part.start..read * size + part.end)
            });
            let projection = source.projection().filter(|it| !it.is_selection()).cloned();
            Input { column: source.column(), ranges: merged(ranges), projection }
        });
        let inputs = inputs.collect();
        self.recipe(Some(Computation::Plan { plan, window }), inputs)
    }

    /// `None` if an input's column cannot be read.
    fn recipe(&self, computation: Option<Computation>, inputs: Vec<Input>) -> Option<Recipe> {
        let geometry = self.layout.geometry();
        let mut recipe = Recipe {
            fetches: Vec::new(),
            wanted: Vec::new(),
            computation,
            inputs: Vec::new(),
            sub_chunks: geometry.sub_chunks(),
            sub_chunk_bytes: geometry.sub_chunk_bytes(self.stripe),
        };
        for (column, range) in &self.wanted {
            let fetch = self.holder(*column).map(|holder| {
                recipe.fetches.push((holder.clone(), self.part(holder, vec![range.clone()], None)));
                recipe.fetches.len() - 1
            });
            recipe.wanted.push((*column, range.clone(), fetch));
        }
        let sent = |part: &Part| part.sent_bytes(geometry, self.stripe);
        for input in inputs {
            let holder = self.holder(input.column)?;
            let projection = input.projection.clone().filter(Slice::can_prove);
            let alone = self.part(holder, input.ranges.clone(), projection);
            let mut fetch = recipe.fetches.len();
            // A column that is wanted anyway may serve both ends with one longer range.
            if let Some((_, range, Some(wanted))) =
                recipe.wanted.iter().find(|it| it.0 == input.column)
            {
                let start = range.start.min(input.ranges[0].start);
                let end = range.end.max(input.ranges[input.ranges.len() - 1].end);
                let both = self.part(holder, std::iter::once(start..end).collect(), None);
                if sent(&both) <= sent(&recipe.fetches[*wanted].1) + sent(&alone) {
                    fetch = *wanted;
                    recipe.fetches[fetch].1 = both;
                }
            }
            if fetch == recipe.fetches.len() {
                recipe.fetches.push((holder.clone(), alone));
            }
            recipe.inputs.push((input, fetch));
        }
        Some(recipe)
    }

    fn part(
        &self,
        holder: &Holder,
        ranges: Vec<Range<usize>>,
        projection: Option<Projection>,
    ) -> Part {
        let column_bytes = self.layout.geometry().column_stripe_bytes(self.stripe);
        let slice = Slice { stripe: self.stripe, ranges, projection };
        if self.is_whole || holder.peer.level < Level::SLICES || slice.sent_bytes() == column_bytes
        {
            Part::Whole
        } else {
            Part::Slice(slice)
        }
    }
}

/// The bytes of any sub-chunk that `range` has.
fn within_sub_chunks(range: &Range<usize>, size: usize) -> [Range<usize>; 2] {
    let start = range.start % size;
    let end = start + range.len().min(size);
    [start..end.min(size), 0..end.saturating_sub(size)]
}

fn sum(inputs: &[Bytes]) -> Bytes {
    let mut sum = inputs[0].to_vec();
    for input in &inputs[1..] {
        sum.iter_mut().zip(input.iter()).for_each(|(sum, byte)| *sum ^= byte);
    }
    sum.into()
}
