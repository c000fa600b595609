//! Finds the segments that nothing refers to, and moves their columns to the trash.

use std::collections::BTreeSet;

use regrow_types::{BlobId, SegmentId};

use crate::model::{Blob, Ranges};
use crate::rows::Segment;
use crate::store::Transaction;
use crate::{Catalog, Result, Revision, Stored, keys};

/// What entries use of a blob.
struct Uses {
    /// `None` if it was never committed, so that nobody can be reading it.
    blob: Option<Blob>,
    ranges: Ranges,
}

impl Uses {
    fn contain(&self, segment: SegmentId) -> bool {
        self.ranges.overlaps(self.blob.as_ref().map_or(0..u64::MAX, |blob| blob.range_of(segment)))
    }
}

impl Catalog {
    async fn uses(&self, id: BlobId) -> Result<Uses> {
        let ranges =
            self.references(id).await?.iter().flat_map(|(_, it)| it.ranges.iter()).collect();
        Ok(Uses { ranges, blob: self.blob(id).await?.filter(|blob| blob.bytes > 0) })
    }

    /// Looks at the blobs that may have lost a reference.
    pub async fn check_blobs(&self) -> Result<()> {
        let revision = self.revision().await?;
        if self.link_all().await? {
            self.work_off(keys::UNCHECKED, revision, |id, _: Stored<()>| self.check_blob(id))
                .await?;
        }
        Ok(())
    }

    /// Whoever drops a reference queues the blob again, which fails this transaction. So the
    /// references need not be read at one moment.
    async fn check_blob(&self, rest: Vec<u8>) -> Result<Option<Transaction>> {
        let id = BlobId(keys::id(&rest)?);
        let mut transaction = Transaction::default();
        for keeper in [keys::WRITING, keys::RELOCATIONS] {
            // The end of each queues the blob again.
            if self.watch::<()>(&mut transaction, &keys::join(keeper, id.0)).await?.is_some() {
                return Ok(Some(transaction));
            }
        }
        let is_kept =
            self.watch::<()>(&mut transaction, &keys::join(keys::KEPT, id.0)).await?.is_some();
        let uses = self.uses(id).await?;
        let segments = self.scan_all::<Segment>(&keys::join(keys::SEGMENTS, id.0)).await?;
        let known = self.scan_all::<()>(&keys::join(keys::UNUSED, id.0)).await?;
        let known: BTreeSet<Vec<u8>> = known.into_iter().map(|(position, _)| position).collect();
        for (position, Stored { row: segment, .. }) in &segments {
            // What a recovery keeps is repaired, and counts for the cluster's health, unless it is beyond repair.
            let is_looked_after = is_kept
                && segment.columns.iter().filter(|it| it.lost).count() <= segment.parity_columns();
            let key = keys::join(keys::UNUSED, segment.id.0);
            match (uses.contain(segment.id) || is_looked_after, known.contains(position)) {
                (false, false) => transaction.put(key, &uses.blob.is_some()),
                (true, true) => transaction.delete(key),
                _ => {}
            }
        }
        if segments.is_empty() && !is_kept {
            transaction.delete(keys::join(keys::BLOBS, id.0));
        }
        if segments.is_empty() || uses.ranges.is_empty() {
            transaction.delete(keys::join(keys::UNTIDY, id.0));
        } else {
            transaction.put(keys::join(keys::UNTIDY, id.0), &());
        }
        Ok(Some(transaction))
    }

    /// Takes the unused segments that no get can still need: those that were unused by the revision
    /// `ripe`, unless their blob `is_pinned`.
    pub async fn trash_segments(
        &self,
        ripe: Revision,
        is_pinned: impl Fn(BlobId) -> bool,
    ) -> Result<()> {
        let is_pinned = &is_pinned;
        let trash = |rest: Vec<u8>, may_have_readers: Stored<bool>| async move {
            let id = SegmentId(keys::id(&rest)?);
            if may_have_readers.row && (may_have_readers.revision > ripe || is_pinned(id.blob())) {
                return Ok(None);
            }
            let mut transaction = Transaction::default();
            if self
                .watch::<()>(&mut transaction, &keys::join(keys::KEPT, id.blob().0))
                .await?
                .is_some()
            {
                return Ok(None);
            }
            // A recovery may have found an entry for it since.
            if self.uses(id.blob()).await?.contain(id) {
                return Ok(Some(transaction));
            }
            let segment =
                self.watch::<Segment>(&mut transaction, &keys::join(keys::SEGMENTS, id.0)).await?;
            transaction.change_segment(segment.as_ref().map(|it| &it.row), None);
            // The blob's own row goes when it is found to have no segment left.
            transaction.put(keys::join(keys::UNCHECKED, id.blob().0), &());
            Ok(Some(transaction))
        };
        self.work_off(keys::UNUSED, Revision::MAX, trash).await.map(drop)
    }

    /// Whether the segment is only waiting to be collected.
    pub async fn is_unused(&self, segment: SegmentId) -> Result<bool> {
        self.has(&keys::join(keys::UNUSED, segment.0)).await
    }

    /// A page of those that are.
    pub async fn unused_segments(&self, after: Option<SegmentId>) -> Result<Vec<SegmentId>> {
        let page = self.ids(keys::UNUSED, after.map(|id| id.0)).await?;
        Ok(page.into_iter().map(|id| SegmentId(id.row)).collect())
    }

    /// Whether a segment that was unused by `revision` is still there, though no recovery keeps it.
    pub async fn has_unused(&self, revision: Revision) -> Result<bool> {
        for (segment, row) in self.scan_all::<()>(keys::UNUSED).await? {
            if row.revision <= revision && !self.is_kept(BlobId(keys::id(&segment)?)).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
