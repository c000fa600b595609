//! Reads a helper's share of a column: in large requests, in order, several at a time, and past the
//! system's cache unless the file is in it. So it needs no read-ahead, and leaves clients their cache.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, StreamExt, stream};

use crate::column::{ColumnFile, Reads};
use crate::disk::blocking;
use crate::error::{DiskError, Result};
use crate::files::{Advice, advise, is_cached, set_direct};

/// Long ranges are cut into about this much, and short ones are read together up to it.
const BATCH_BYTES: usize = 2 << 20;
const BATCHES_IN_FLIGHT: usize = 4;
/// A read past the cache must be aligned to this, in the file and in memory.
const PAGE_BYTES: usize = 4096;
/// Finding out whether a file is cached takes a request, which less than this is not worth.
const LEAST_DIRECT_BYTES: usize = 256 << 10;

pub struct LongRead {
    column: ColumnFile,
    /// The page that was asked for in vain, if the file is not cached.
    missed: Option<u64>,
    ranges: Vec<Range<usize>>,
}

/// The next bytes of the ranges, verified.
pub struct Batch {
    pub pieces: Vec<Bytes>,
    pub reads: Reads,
}

impl LongRead {
    /// `ranges` are ascending, and inside the column.
    pub fn new(column: ColumnFile, ranges: Vec<Range<usize>>) -> Self {
        let is_long = ranges.iter().map(Range::len).sum::<usize>() >= LEAST_DIRECT_BYTES;
        let first_page = ranges.first().map(|range| (range.start / PAGE_BYTES * PAGE_BYTES) as u64);
        let missed = first_page.filter(|&page| is_long && !is_cached(column.file(), page));
        if missed.is_some() {
            set_direct(column.file(), true);
        }
        Self { column, missed, ranges }
    }

    /// The requests that it has made so far.
    pub fn requests(&self) -> u64 {
        self.missed.is_some().into()
    }

    pub fn batches(self) -> impl Stream<Item = Result<Batch>> {
        let mut batches = Vec::<Vec<Range<usize>>>::new();
        let mut bytes = usize::MAX;
        for range in self.ranges.iter().flat_map(|range| self.cut(range.clone())) {
            bytes = bytes.saturating_add(range.len());
            if bytes > BATCH_BYTES {
                bytes = range.len();
                batches.push(Vec::new());
            }
            batches.last_mut().into_iter().for_each(|batch| batch.push(range.clone()));
        }
        let read = Arc::new(self);
        let batch = move |ranges: Vec<Range<usize>>| {
            let read = read.clone();
            blocking(move || read.read(&ranges))
        };
        stream::iter(batches).map(batch).buffered(BATCHES_IN_FLIGHT)
    }

    /// Into requests of about a batch, at the ends of sub-chunks, so that none is read twice.
    fn cut(&self, mut range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        std::iter::from_fn(move || {
            let limit = range.start + BATCH_BYTES;
            let end =
                if limit < range.end { self.covering(range.start..limit).end } else { range.end };
            let request = range.start..end.min(range.end);
            range.start = request.end;
            (!request.is_empty()).then_some(request)
        })
    }

    /// The whole sub-chunks that hold `range`, since only those can be verified.
    fn covering(&self, range: Range<usize>) -> Range<usize> {
        let around = |at: usize| {
            let mut sub_chunks = self.column.geometry().sub_chunks_of(at..at + 1);
            sub_chunks.next().expect("the byte is in the column").1
        };
        around(range.start).start..around(range.end - 1).end
    }

    fn read(&self, ranges: &[Range<usize>]) -> Result<Batch> {
        let pages = |range: Range<usize>| {
            range.start / PAGE_BYTES * PAGE_BYTES..range.end.next_multiple_of(PAGE_BYTES)
        };
        let needed = ranges.iter().map(|range| pages(self.covering(range.clone())).len());
        let mut buffer = vec![0; needed.sum::<usize>() + PAGE_BYTES];
        let mut at = buffer.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
        let mut places = Vec::new();
        let mut reads = Reads::default();
        for range in ranges {
            let covering = self.covering(range.clone());
            let pages = pages(covering.clone());
            let bytes = &mut buffer[at..][..pages.len()];
            read_at_least(self.column.file(), bytes, pages.start, covering.end - pages.start)
                .map_err(DiskError::reading)?;
            self.column
                .verify(covering.start, &bytes[covering.start - pages.start..][..covering.len()])?;
            let start = at + range.start - pages.start;
            places.push(start..start + range.len());
            at += pages.len();
            reads.bytes += covering.len() as u64;
            reads.requests += 1;
        }
        let buffer = Bytes::from(buffer);
        Ok(Batch { pieces: places.into_iter().map(|place| buffer.slice(place)).collect(), reads })
    }
}

impl Drop for LongRead {
    /// Asking for a page may have fetched it, and the file would then seem cached to the next read.
    fn drop(&mut self) {
        if let Some(page) = self.missed {
            advise(self.column.file(), Advice::DontNeed, page, PAGE_BYTES as u64);
        }
    }
}

/// The last page may go past the end of the file, so only `needed` bytes of `buffer` must be filled.
fn read_at_least(file: &File, buffer: &mut [u8], offset: usize, needed: usize) -> io::Result<()> {
    let filled = match file.read_at(buffer, offset as u64) {
        // The file system has other rules for reads past the cache. That is no fault of the file.
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => 0,
        Err(error) if error.kind() == io::ErrorKind::Interrupted => 0,
        outcome => outcome?,
    };
    if filled < needed {
        set_direct(file, false);
        file.read_exact_at(&mut buffer[filled..needed], (offset + filled) as u64)?;
    }
    Ok(())
}
