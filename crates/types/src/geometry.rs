//! How a segment's bytes are cut into stripes, columns and sub-chunks.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{Invalid, limits};

/// The bytes of all columns of one stripe that new segments aim for.
const STRIPE_BUDGET_BYTES: usize = 8 << 20;
/// The bytes of one column of one stripe that new segments aim for: one message.
const COLUMN_BUDGET_BYTES: usize = 1 << 20;
/// The parity of a wide segment is held in memory while it is coded.
const MOST_WIDE_PARITY_BYTES: usize = 128 << 20;
const PAGE_BYTES: usize = 4096;
/// Keeps a column's checksum table inside one message.
const MOST_SUB_CHUNKS_IN_A_COLUMN: u64 = 1 << 17;

/// What all columns of a segment have in common. Each column file holds a copy.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SegmentDescription {
    /// The code with its coefficients, as the codec stores it.
    pub code: Vec<u8>,
    pub geometry: Geometry,
    /// The write-time checksum of each column.
    pub checksums: Vec<u64>,
}

/// The layout of one segment.
///
/// Each stripe holds `data_columns × sub_chunks` sub-chunks of data, column after column. All
/// stripes but the last have sub-chunks of `sub_chunk_bytes`. The last has the smallest that hold
/// the rest, padded with zeros.
///
/// A *narrow* segment codes each stripe by itself. A *wide* one has the same data columns, stripes
/// and checksums, but is coded as a whole: each of the code's sub-chunks is one long *band* of a
/// column. So a helper's share of a repair is a few long reads.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Parts", into = "Parts")]
pub struct Geometry {
    data_bytes: u64,
    data_columns: u32,
    sub_chunks: u32,
    sub_chunk_bytes: u32,
    is_wide: bool,
}

type Parts = (u64, u32, u32, u32);

/// In the stored form, this bit of `sub_chunks` marks a wide segment. Earlier releases refuse it.
const WIDE_BIT: u32 = 1 << 31;

impl TryFrom<Parts> for Geometry {
    type Error = Invalid;

    fn try_from(parts: Parts) -> Result<Self, Invalid> {
        let (data_bytes, data_columns, sub_chunks, sub_chunk_bytes) = parts;
        let (is_wide, sub_chunks) = (sub_chunks & WIDE_BIT != 0, sub_chunks & !WIDE_BIT);
        let geometry = Self { data_bytes, data_columns, sub_chunks, sub_chunk_bytes, is_wide };
        let column_stripe_bytes = u64::from(sub_chunks) * u64::from(sub_chunk_bytes);
        let sound = (1..=limits::SEGMENT_BYTES).contains(&data_bytes)
            && (1..=limits::COLUMNS as u32).contains(&data_columns)
            && (1..=limits::PAYLOAD_BYTES as u64).contains(&column_stripe_bytes)
            && geometry.stripes() as u64 * u64::from(sub_chunks) <= MOST_SUB_CHUNKS_IN_A_COLUMN;
        if sound { Ok(geometry) } else { Err(Invalid(format!("impossible {geometry:?}"))) }
    }
}

impl From<Geometry> for Parts {
    fn from(geometry: Geometry) -> Self {
        let Geometry { data_bytes, data_columns, sub_chunks, sub_chunk_bytes, is_wide } = geometry;
        let flags = if is_wide { WIDE_BIT } else { 0 };
        (data_bytes, data_columns, sub_chunks | flags, sub_chunk_bytes)
    }
}

impl Geometry {
    /// The layout of a full segment of about `segment_bytes`: a whole number of stripes, whose
    /// sub-chunks are the most whole pages that the budgets allow, so that a disk can skip some.
    pub fn full(
        columns: usize,
        data_columns: usize,
        sub_chunks: usize,
        segment_bytes: u64,
    ) -> Self {
        let segment_bytes = segment_bytes.min(limits::SEGMENT_BYTES) as usize;
        let column_bytes = (STRIPE_BUDGET_BYTES / columns)
            .min(COLUMN_BUDGET_BYTES)
            .min(segment_bytes / data_columns);
        let sub_chunk_bytes = (column_bytes / sub_chunks / PAGE_BYTES).max(1) * PAGE_BYTES;
        let stripe_bytes = data_columns * sub_chunks * sub_chunk_bytes;
        Self {
            data_bytes: ((segment_bytes / stripe_bytes).max(1) * stripe_bytes) as u64,
            data_columns: data_columns as u32,
            sub_chunks: sub_chunks as u32,
            sub_chunk_bytes: sub_chunk_bytes as u32,
            is_wide: false,
        }
    }

    /// As [`full`](Self::full), for a segment that may be widened. With much parity it is smaller.
    pub fn settled(
        columns: usize,
        data_columns: usize,
        sub_chunks: usize,
        segment_bytes: u64,
    ) -> Self {
        let most_bytes =
            MOST_WIDE_PARITY_BYTES as u64 * data_columns as u64 / (columns - data_columns) as u64;
        let bytes = if sub_chunks > 1 { segment_bytes.min(most_bytes) } else { segment_bytes };
        Self::full(columns, data_columns, sub_chunks, bytes)
    }

    /// The same stripes, coded as a whole.
    pub fn widened(self) -> Self {
        Self { is_wide: true, ..self }
    }

    pub fn is_wide(&self) -> bool {
        self.is_wide
    }

    /// One band of a wide column.
    pub fn band_bytes(&self) -> usize {
        self.column_bytes() as usize / self.sub_chunks()
    }

    /// Where `stripe` is in a column.
    pub fn column_range(&self, stripe: usize) -> Range<usize> {
        let start = self.column_offset(stripe) as usize;
        start..start + self.column_stripe_bytes(stripe)
    }

    /// The stripes that hold `range` of a column, each with its share, counted from its own start.
    pub fn stripes_of(self, range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
        crate::ranges::blocks_of(range, self.sub_chunks() * self.sub_chunk_bytes as usize)
    }

    /// The sub-chunks that hold `range` of a column. Each has its position in the checksum table,
    /// and its own range of the column.
    pub fn sub_chunks_of(self, range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
        self.stripes_of(range).flat_map(move |(stripe, share)| {
            let (start, size) = (self.column_offset(stripe) as usize, self.sub_chunk_bytes(stripe));
            (share.start / size..share.end.div_ceil(size)).map(move |number| {
                let start = start + number * size;
                (stripe * self.sub_chunks() + number, start..start + size)
            })
        })
    }

    /// The same stripes, for a segment that ends after `data_bytes`.
    pub fn shortened_to(self, data_bytes: u64) -> Self {
        Self { data_bytes: data_bytes.clamp(1, self.data_bytes), ..self }
    }

    pub fn data_bytes(&self) -> u64 {
        self.data_bytes
    }

    pub fn data_columns(&self) -> usize {
        self.data_columns as usize
    }

    /// Sub-chunks in one column of one stripe.
    pub fn sub_chunks(&self) -> usize {
        self.sub_chunks as usize
    }

    pub fn stripes(&self) -> usize {
        self.data_bytes.div_ceil(self.full_stripe_data_bytes() as u64) as usize
    }

    pub fn full_stripe_data_bytes(&self) -> usize {
        self.data_columns() * self.sub_chunks() * self.sub_chunk_bytes as usize
    }

    /// Object bytes in `stripe`, without padding.
    pub fn stripe_data_bytes(&self, stripe: usize) -> usize {
        let full = self.full_stripe_data_bytes();
        (self.data_bytes as usize).saturating_sub(stripe * full).min(full)
    }

    pub fn sub_chunk_bytes(&self, stripe: usize) -> usize {
        self.stripe_data_bytes(stripe).div_ceil(self.data_columns() * self.sub_chunks())
    }

    /// One column's share of `stripe`.
    pub fn column_stripe_bytes(&self, stripe: usize) -> usize {
        self.sub_chunks() * self.sub_chunk_bytes(stripe)
    }

    /// Where `stripe` starts in a column.
    pub fn column_offset(&self, stripe: usize) -> u64 {
        (stripe * self.sub_chunks() * self.sub_chunk_bytes as usize) as u64
    }

    /// Where a read that may end anywhere in `ends`, or at its end, wastes least: after a whole
    /// stripe, column or sub-chunk, if one ends there.
    pub fn round_down(&self, ends: Range<u64>) -> u64 {
        let sub_chunk_bytes = self.sub_chunk_bytes as usize;
        let units =
            [self.full_stripe_data_bytes(), self.sub_chunks() * sub_chunk_bytes, sub_chunk_bytes];
        let mut rounded = units.into_iter().map(|unit| ends.end - ends.end % unit as u64);
        rounded.find(|&end| end > ends.start).unwrap_or(ends.end)
    }

    pub fn column_bytes(&self) -> u64 {
        let last = self.stripes() - 1;
        self.column_offset(last) + self.column_stripe_bytes(last) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn full_segments_are_whole_stripes_of_whole_pages_and_valid() {
        for (n, k, l) in
            [(3, 2, 1), (8, 6, 8), (11, 8, 27), (14, 10, 64), (32, 30, 1024), (6, 2, 16)]
        {
            for segment_bytes in [0, 1 << 16, 1 << 24, u64::MAX] {
                let geometry = Geometry::full(n, k, l, segment_bytes);
                assert_eq!(Geometry::try_from(Parts::from(geometry)), Ok(geometry));
                assert_eq!(geometry.sub_chunk_bytes(geometry.stripes() - 1) % PAGE_BYTES, 0);
                assert_eq!(geometry.column_bytes() * k as u64, geometry.data_bytes());
            }
        }
    }

    #[test]
    fn the_last_stripe_pads_less_than_a_byte_for_each_sub_chunk() {
        let full = Geometry::full(8, 6, 8, u64::MAX);
        let stripe = full.full_stripe_data_bytes() as u64;
        for bytes in [1, 47, 48, 49, stripe - 1, stripe, stripe + 1, 3 * stripe + 1000] {
            let padding = full.shortened_to(bytes).column_bytes() * 6 - bytes;
            assert!(padding < 48, "{bytes} bytes are padded by {padding}");
        }
    }

    #[test]
    fn a_wide_segment_is_stored_as_such_and_has_the_same_sub_chunks() {
        let narrow = Geometry::try_from((2 * 4 * 100 + 50, 2, 4, 100)).unwrap();
        let wide = narrow.widened();
        assert_eq!(Geometry::try_from(Parts::from(wide)), Ok(wide));
        assert_eq!(wide.band_bytes(), 107);
        let touched: Vec<_> = wide.sub_chunks_of(299..408).collect();
        assert_eq!(touched, [(2, 200..300), (3, 300..400), (4, 400..407), (5, 407..414)]);
    }

    #[test]
    fn impossible_layouts_are_refused() {
        let huge = u32::MAX;
        for parts in
            [(0, 2, 1, 1), (1, 0, 1, 1), (1, 2, 0, 1), (1, 2, huge, huge), (1 << 28, 2, 1, 1)]
        {
            assert!(Geometry::try_from(parts).is_err(), "{parts:?}");
        }
    }
}
