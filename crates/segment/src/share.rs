//! What a helper reads of a column, and the messages that it makes of that. It does no I/O.

use std::ops::Range;

use bytes::Bytes;
use regrow_codec::Projection;
use regrow_codec::internal::Accumulator;
use regrow_types::Geometry;
use regrow_types::ranges::merged;

use crate::bands::{Bands, Cursor};
use crate::queue::Queue;

#[derive(Debug)]
pub struct Share {
    geometry: Geometry,
    projection: Option<Projection>,
    /// Those that have no message yet.
    stripes: Range<usize>,
    /// The fragment of a wide column, while its bands are being added up.
    sums: Option<(Accumulator, Cursor)>,
    queue: Queue,
}

/// The bytes of a column that `projection` reads, as few ranges as can be, ascending.
pub(crate) fn ranges(geometry: Geometry, projection: &Projection) -> Vec<Range<usize>> {
    let reads = projection.reads().iter();
    if geometry.is_wide() {
        let bands = Bands::new(geometry, projection.radix());
        return merged(reads.map(|&read| bands.range(read)));
    }
    merged((0..geometry.stripes()).flat_map(|stripe| {
        let (start, size) = (geometry.column_range(stripe).start, geometry.sub_chunk_bytes(stripe));
        reads.clone().map(move |read| start + read * size..start + (read + 1) * size)
    }))
}

/// The fragment of one narrow stripe. `data` must be the sub-chunks that `projection` reads.
pub(crate) fn project(projection: &Projection, data: &[u8]) -> Bytes {
    let size = data.len() / projection.reads().len();
    let mut fragment = vec![0; projection.fragment_sub_chunks() * size];
    projection.apply(data, &mut fragment).expect("there are whole sub-chunks");
    fragment.into()
}

impl Share {
    /// `stripes` must be some of the column's.
    pub fn whole(geometry: Geometry, stripes: Range<usize>) -> Self {
        Self { geometry, projection: None, stripes, sums: None, queue: Queue::default() }
    }

    /// A wide column's fragment is held in memory, unless it is a selection.
    pub fn fragment(geometry: Geometry, projection: Projection) -> Self {
        let sums = (geometry.is_wide() && !projection.is_selection()).then(|| {
            let bands = Bands::new(geometry, projection.radix());
            let cursor = Cursor::new(0, bands.read(&projection), bands.bytes);
            (projection.accumulator(bands.bytes), cursor)
        });
        Self { projection: Some(projection), sums, ..Self::whole(geometry, 0..geometry.stripes()) }
    }

    /// The bytes of the column that it needs, ascending.
    pub fn ranges(&self) -> Vec<Range<usize>> {
        let Self { geometry, stripes, .. } = self;
        match &self.projection {
            Some(projection) => ranges(*geometry, projection),
            None => merged(stripes.clone().map(|stripe| geometry.column_range(stripe))),
        }
    }

    /// Takes the next bytes of its ranges.
    pub fn push(&mut self, bytes: Bytes) {
        let Some((sums, cursor)) = &mut self.sums else { return self.queue.push(bytes) };
        sums.add(&mut cursor.advance(&bytes));
        if let Some((sums, _)) = self.sums.take_if(|(_, cursor)| cursor.is_at_end()) {
            sums.finish().into_iter().for_each(|band| self.queue.push(band.into()));
        }
    }

    /// The message for the next stripe, once it has the bytes for that.
    pub fn pop(&mut self) -> Option<Bytes> {
        let stripe = self.stripes.clone().next()?;
        let size = self.geometry.sub_chunk_bytes(stripe);
        let message = match &self.projection {
            None => self.queue.take(self.geometry.column_stripe_bytes(stripe))?,
            Some(projection) if self.geometry.is_wide() || projection.is_selection() => {
                self.queue.take(projection.fragment_sub_chunks() * size)?
            }
            Some(projection) => {
                project(projection, &self.queue.take(projection.reads().len() * size)?)
            }
        };
        self.stripes.start += 1;
        Some(message)
    }

    /// As [`push`](Self::push), from any `bytes` of the column that start at `offset`.
    pub fn pick(&mut self, ranges: &[Range<usize>], offset: usize, bytes: &Bytes) {
        let first = ranges.partition_point(|range| range.end <= offset);
        let end = offset + bytes.len();
        for range in ranges[first..].iter().take_while(|range| range.start < end) {
            self.push(bytes.slice(range.start.max(offset) - offset..range.end.min(end) - offset));
        }
    }
}
