//! Arithmetic on byte ranges.

use std::ops::Range;

/// The same bytes, as few ranges as can be, ascending.
pub fn merged<T: Ord + Copy>(ranges: impl IntoIterator<Item = Range<T>>) -> Vec<Range<T>> {
    let mut ranges: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let touches = next.start <= last.end;
        if touches {
            last.end = last.end.max(next.end);
        }
        touches
    });
    ranges
}

/// The blocks of `size` bytes that hold `range`, each with its share, counted from its own start.
pub fn blocks_of(range: Range<usize>, size: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
    (range.start / size..range.end.div_ceil(size)).map(move |block| {
        let start = block * size;
        (block, range.start.saturating_sub(start)..size.min(range.end - start))
    })
}
