//! A set of byte positions.

use std::ops::Range;

use regrow_types::ranges::merged;
use serde::{Deserialize, Serialize};

/// They are in order, and none is empty or touches the next.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ranges(Vec<Range<u64>>);

impl FromIterator<Range<u64>> for Ranges {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        Self(merged(ranges))
    }
}

impl Ranges {
    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().cloned()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&self) -> u64 {
        self.iter().map(|range| range.end - range.start).sum()
    }

    /// What it has of `bounds`.
    pub fn within(&self, bounds: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let first = self.0.partition_point(|range| range.end <= bounds.start);
        let following = self.0[first..].iter();
        following
            .map(move |range| range.start.max(bounds.start)..range.end.min(bounds.end))
            .take_while(|range| !range.is_empty())
    }

    pub fn overlaps(&self, range: Range<u64>) -> bool {
        self.within(range).next().is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_set_of_numbers() {
        let mut random = fastrand::Rng::with_seed(21);
        for _ in 0..1000 {
            let mut draw = || random.u64(..40)..random.u64(..40);
            let (given, bounds) = ([draw(), draw(), draw(), draw()], draw());
            let ranges: Ranges = given.iter().cloned().collect();
            let has = |position: &u64| given.iter().any(|range| range.contains(position));
            assert!(ranges.iter().flatten().eq((0..40).filter(has)));
            assert!(ranges.within(bounds.clone()).flatten().eq(bounds.filter(has)));
            assert!(ranges.0.windows(2).all(|pair| pair[0].end < pair[1].start));
        }
    }
}
