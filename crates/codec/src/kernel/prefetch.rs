//! Decides which blocks each step fetches from memory for the steps after it.
//!
//! A step reads a page from each of many places and then moves on, so the CPU's own prefetcher
//! never gets ahead. Some steps read only new bytes and others none, so the fetches are spread by
//! the work that the steps do: memory is then busy whenever the arithmetic is.

use std::collections::HashSet;

use super::step::{Place, Step};

/// One block of a sub-chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Fetch {
    pub place: Place,
    /// 0 for the block that is being worked on.
    pub blocks_ahead: usize,
}

/// For each step, at most one fetch for each of its inputs and outputs: the kernel issues them
/// beside its loads and stores.
pub(super) fn schedule(steps: &[Step]) -> Vec<Box<[Fetch]>> {
    let mut seen = HashSet::new();
    let mut first_uses = Vec::new();
    let mut needed = Vec::new();
    for step in steps {
        let places = step.inputs.iter().chain(&step.outputs).copied();
        first_uses.extend(places.filter(|&p| p.as_temporary().is_none() && seen.insert(p)));
        needed.push(first_uses.len());
    }

    // `issued[i]` fetches come before step i. Rounding down leaves the rest to later steps.
    let work = |step: &Step| (step.inputs.len() + 1) * (step.outputs.len() + 1);
    let total_work: usize = steps.iter().map(work).sum();
    let mut issued = vec![0];
    let mut work_done = 0;
    for (index, step) in steps.iter().enumerate() {
        work_done += work(step);
        let most = issued[index] + step.inputs.len() + step.outputs.len();
        issued.push(most.min(first_uses.len() * work_done / total_work));
    }

    // The least head start with which every block is fetched before the step that first uses it.
    let shortfalls = needed.iter().zip(&issued).map(|(need, &have)| need.saturating_sub(have));
    let lead = shortfalls.max().unwrap_or(0);
    let fetch = |index: usize| Fetch {
        place: first_uses[index % first_uses.len()],
        blocks_ahead: index / first_uses.len(),
    };
    issued.windows(2).map(|span| (span[0] + lead..span[1] + lead).map(fetch).collect()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_block_is_fetched_once_and_before_its_first_use() {
        let input = |sub_chunk| Place::input(0, sub_chunk);
        let sum = Place::temporary(0);
        let first = Place::output(0, 0);
        let second = Place::output(0, 1);
        let steps = [
            Step::new(&[sum], &[1; 4], &[0, 1, 2, 3].map(input)),
            Step::new(&[first], &[2, 3], &[sum, input(0)]),
            Step::new(&[second], &[4, 5, 6], &[sum, first, input(4)]),
        ];
        let schedule = schedule(&steps);
        let mut fetched = HashSet::new();
        for block in 0..4 {
            for (step, fetches) in steps.iter().zip(&schedule) {
                // Nothing comes before the first block to fetch it.
                for &place in step.inputs.iter().chain(&step.outputs).filter(|_| block > 0) {
                    assert_eq!(fetched.contains(&(place, block)), place != sum, "{place:?}");
                }
                assert!(fetches.len() <= step.inputs.len() + step.outputs.len());
                for fetch in fetches {
                    assert!(fetched.insert((fetch.place, block + fetch.blocks_ahead)));
                }
            }
        }
    }
}
