//! Where the code's sub-chunks are in a wide column.
//!
//! Each is one band of the file. A helper reads the bands that have one value in one digit, so the
//! bands are in the order of a reflected Gray code: neighbours differ in a single digit. That joins
//! many of a helper's bands into runs.

use std::ops::Range;

use regrow_codec::Projection;
use regrow_codec::internal::Piece;
use regrow_types::Geometry;
use regrow_types::ranges::blocks_of;

#[derive(Debug, Clone)]
pub(crate) struct Bands {
    /// The sub-chunks, in the order of the file.
    pub order: Vec<usize>,
    positions: Vec<usize>,
    pub bytes: usize,
}

/// This order is a stored format, and must not change.
fn sub_chunk_at(mut position: usize, mut count: usize, radix: usize) -> usize {
    let mut sub_chunk = 0;
    while radix > 1 && count.is_multiple_of(radix) {
        count /= radix;
        let digit = position / count;
        sub_chunk += digit * count;
        position %= count;
        if digit % 2 == 1 {
            position = count - 1 - position;
        }
    }
    sub_chunk + position
}

impl Bands {
    /// `radix` is the number of values of a digit, which is the code's r.
    pub fn new(geometry: Geometry, radix: usize) -> Self {
        let count = geometry.sub_chunks();
        let order: Vec<usize> = (0..count).map(|at| sub_chunk_at(at, count, radix)).collect();
        let mut positions = vec![0; count];
        order.iter().enumerate().for_each(|(position, &sub_chunk)| positions[sub_chunk] = position);
        Self { order, positions, bytes: geometry.band_bytes() }
    }

    /// Where `sub_chunk` is in a column.
    pub fn range(&self, sub_chunk: usize) -> Range<usize> {
        let start = self.positions[sub_chunk] * self.bytes;
        start..start + self.bytes
    }

    /// The sub-chunks that hold `range` of a column, each with its share, counted from its own start.
    pub fn of(&self, range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
        blocks_of(range, self.bytes).map(|(position, share)| (self.order[position], share))
    }

    /// The sub-chunks that `projection` reads, in the order of the file.
    pub fn read(&self, projection: &Projection) -> Vec<usize> {
        let mut reads = projection.reads().to_vec();
        reads.sort_unstable_by_key(|&sub_chunk| self.positions[sub_chunk]);
        reads
    }

    /// The sub-chunks of a column or a fragment, in the order in which its node sends them.
    pub fn sent(&self, projection: Option<&Projection>) -> Vec<usize> {
        let Some(projection) = projection else { return self.order.clone() };
        let mut sent: Vec<usize> = (0..projection.fragment_sub_chunks()).collect();
        if projection.is_selection() {
            sent.sort_unstable_by_key(|&index| self.positions[projection.reads()[index]]);
        }
        sent
    }
}

/// Follows a stream of bands that is cut anywhere.
#[derive(Debug)]
pub(crate) struct Cursor {
    input: usize,
    order: Vec<usize>,
    band_bytes: usize,
    position: usize,
}

impl Cursor {
    pub fn new(input: usize, order: Vec<usize>, band_bytes: usize) -> Self {
        Self { input, order, band_bytes, position: 0 }
    }

    /// Says where the next `bytes` belong.
    pub fn advance<'a>(&mut self, mut bytes: &'a [u8]) -> Vec<Piece<'a>> {
        let mut pieces = Vec::new();
        while !bytes.is_empty() {
            let sub_chunk = self.order[self.position / self.band_bytes];
            let offset = self.position % self.band_bytes;
            let (piece, rest) = bytes.split_at(bytes.len().min(self.band_bytes - offset));
            pieces.push(Piece { input: self.input, sub_chunk, offset, bytes: piece });
            self.position += piece.len();
            bytes = rest;
        }
        pieces
    }

    pub fn is_at_end(&self) -> bool {
        self.position == self.order.len() * self.band_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_of_the_bands_is_the_reflected_gray_code() {
        let order =
            |count, radix| Vec::from_iter((0..count).map(|at| sub_chunk_at(at, count, radix)));
        assert_eq!(order(8, 2), [0, 1, 3, 2, 6, 7, 5, 4]);
        assert_eq!(order(9, 3), [0, 1, 2, 5, 4, 3, 6, 7, 8]);
        assert_eq!(order(16, 4), [0, 1, 2, 3, 7, 6, 5, 4, 8, 9, 10, 11, 15, 14, 13, 12]);
        // A peer may name a radix that does not fit.
        assert_eq!(order(6, 4), [0, 1, 2, 3, 4, 5]);
    }
}
