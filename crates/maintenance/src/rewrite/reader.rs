//! Reads the bytes that a rewrite copies, at the pace of the jobs.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use regrow_catalog::model::{Blob, Extent, Ranges};
use regrow_cluster::{Cluster, Error, Result};
use regrow_objects::SegmentRead;
use regrow_segment::{Nodes, Pace};
use regrow_types::{BlobId, SegmentId};

/// Each holds at most one stripe.
const FETCHES_AT_ONCE: usize = 4;

pub struct Reader<'a> {
    pub cluster: &'a Cluster,
    pub nodes: &'a Arc<dyn Nodes>,
    pub pace: &'a dyn Pace,
}

pub enum Interruption {
    /// The job was paused or cancelled, or has made way for a repair.
    Stopped,
    Unreadable(BlobId, Error),
}

/// Ranges of one stripe, which are read in one go from the first byte to the last.
struct Fetch {
    blob: Arc<Blob>,
    segment: SegmentId,
    stripe: u64,
    /// In order, counted from the start of the segment.
    ranges: Vec<Range<u64>>,
}

impl Reader<'_> {
    /// The bytes of `extents`, each verified against the checksums from when it was written.
    pub fn read(
        &self,
        extents: &[Extent],
    ) -> Result<BoxStream<'_, std::result::Result<Bytes, Interruption>>> {
        let mut fetches = Vec::<Fetch>::new();
        for extent in extents {
            let blob = &extent.blob;
            let stripe_bytes = self
                .cluster
                .codecs
                .get(&blob.code)?
                .full_geometry(blob.segment_bytes)
                .full_stripe_data_bytes() as u64;
            for (segment, mut share) in extent.segments() {
                while !share.is_empty() {
                    let stripe = share.start / stripe_bytes;
                    let range = share.start..share.end.min((stripe + 1) * stripe_bytes);
                    share.start = range.end;
                    let follows = |last: &&mut Fetch| {
                        (last.segment, last.stripe) == (segment, stripe)
                            && last.ranges.last().is_some_and(|it| it.end <= range.start)
                    };
                    match fetches.last_mut().filter(follows) {
                        Some(last) => last.ranges.push(range),
                        None => fetches.push(Fetch {
                            blob: blob.clone(),
                            segment,
                            stripe,
                            ranges: vec![range],
                        }),
                    }
                }
            }
        }
        let pieces = stream::iter(fetches).map(|fetch| self.fetch(fetch)).buffered(FETCHES_AT_ONCE);
        Ok(pieces.map_ok(|pieces| stream::iter(pieces).map(Ok)).try_flatten().boxed())
    }

    async fn fetch(&self, fetch: Fetch) -> std::result::Result<Vec<Bytes>, Interruption> {
        match self.fetch_at_once(&fetch, &fetch.ranges).await {
            // In a lost segment, a column that cannot be read may lie between the ranges.
            Err(Interruption::Unreadable(..)) if fetch.ranges.len() > 1 => {
                let mut pieces = Vec::new();
                for range in fetch.ranges.chunks(1) {
                    pieces.extend(self.fetch_at_once(&fetch, range).await?);
                }
                Ok(pieces)
            }
            outcome => outcome,
        }
    }

    async fn fetch_at_once(
        &self,
        &Fetch { ref blob, segment, .. }: &Fetch,
        ranges: &[Range<u64>],
    ) -> std::result::Result<Vec<Bytes>, Interruption> {
        let span = ranges[0].start..ranges[ranges.len() - 1].end;
        self.pace.admit(span.end - span.start).await.map_err(|_| Interruption::Stopped)?;
        let ranges: Ranges = ranges.iter().cloned().collect();
        let read = async {
            let mut position = span.start;
            let mut read = SegmentRead::open(
                self.cluster,
                self.nodes.clone(),
                &blob.code,
                segment,
                None,
                span,
            )
            .await?;
            let mut wanted = Vec::new();
            while !read.is_finished() {
                for piece in read.next().await? {
                    let end = position + piece.len() as u64;
                    let cut = |range: Range<u64>| {
                        piece.slice(
                            (range.start - position) as usize..(range.end - position) as usize,
                        )
                    };
                    wanted.extend(ranges.within(position..end).map(cut));
                    position = end;
                }
            }
            // Slices would keep all the deleted bytes between them in memory.
            Ok(if ranges.iter().count() > 1 { vec![wanted.concat().into()] } else { wanted })
        };
        read.await.map_err(|error| Interruption::Unreadable(blob.id, error))
    }

    /// Tries each object in a blob by itself. Returns the bytes of those that can be read, and why
    /// another cannot. `None` if the job has been stopped.
    pub async fn probe(&self, blob: BlobId) -> Result<Option<(Ranges, Option<Error>)>> {
        let mut readable = Vec::new();
        let mut failure = None;
        for user in self.cluster.catalog.users(blob, |_| true).await? {
            let extents: Vec<Extent> =
                user.entry.extents().iter().filter(|it| it.blob.id == blob).cloned().collect();
            match self.read(&extents)?.try_for_each(|_| std::future::ready(Ok(()))).await {
                Ok(()) => readable.extend(extents.iter().map(Extent::range)),
                Err(Interruption::Stopped) => return Ok(None),
                Err(Interruption::Unreadable(_, error @ Error::Catalog(_))) => return Err(error),
                Err(Interruption::Unreadable(_, error)) => failure = Some(error),
            }
        }
        Ok(Some((readable.into_iter().collect(), failure)))
    }
}
