//! Blobs, which hold bytes, and extents, which name some of them.

use std::ops::Range;
use std::sync::Arc;

use regrow_types::{BlobId, PoolId, SegmentId};
use serde::{Deserialize, Serialize};

/// Bytes that were written together with one code, and never change.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob {
    pub id: BlobId,
    pub pool: PoolId,
    /// As the codec stores it.
    pub code: Vec<u8>,
    /// 0 while it is being written.
    pub bytes: u64,
    /// The bytes in each segment but the last.
    pub segment_bytes: u64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Extent {
    pub blob: Arc<Blob>,
    pub offset: u64,
    pub length: u64,
}

impl Blob {
    /// The bytes of the blob that a segment holds.
    pub fn range_of(&self, segment: SegmentId) -> Range<u64> {
        let start = u64::from(segment.position()) * self.segment_bytes;
        start..(start + self.segment_bytes).min(self.bytes)
    }

    /// The segments that hold `range`, each with its share, counted from the segment's start.
    pub fn segments(
        &self,
        range: Range<u64>,
    ) -> impl Iterator<Item = (SegmentId, Range<u64>)> + use<> {
        let Self { id, segment_bytes, .. } = *self;
        let first = range.start / segment_bytes;
        let end = if range.is_empty() { first } else { range.end.div_ceil(segment_bytes) };
        (first..end).map(move |position| {
            let start = position * segment_bytes;
            let share = range.start.saturating_sub(start)..(range.end - start).min(segment_bytes);
            (SegmentId::new(id, position as u32), share)
        })
    }
}

impl Extent {
    pub fn new(blob: &Arc<Blob>, range: Range<u64>) -> Self {
        Self { blob: blob.clone(), offset: range.start, length: range.end - range.start }
    }

    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.length
    }

    pub fn segments(&self) -> impl Iterator<Item = (SegmentId, Range<u64>)> + use<> {
        self.blob.segments(self.range())
    }
}

/// The extents of `range` of the bytes that `extents` hold together.
pub fn slice(extents: &[Extent], range: Range<u64>) -> Vec<Extent> {
    let mut start = 0;
    let mut shares = Vec::new();
    for extent in extents {
        let end = start + extent.length;
        let (first, last) = (range.start.max(start), range.end.min(end));
        if first < last {
            let offset = extent.offset + (first - start);
            shares.push(Extent::new(&extent.blob, offset..offset + (last - first)));
        }
        start = end;
    }
    shares
}

/// The same bytes in as few extents as can be.
pub fn join(extents: impl IntoIterator<Item = Extent>) -> Vec<Extent> {
    let mut joined: Vec<Extent> = extents.into_iter().filter(|extent| extent.length > 0).collect();
    joined.dedup_by(|next, last| {
        let continues = next.blob.id == last.blob.id && next.offset == last.range().end;
        if continues {
            last.length += next.length;
        }
        continues
    });
    joined
}
