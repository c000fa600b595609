//! A blob from its first segment until entries refer to it, and who those entries are.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use regrow_types::{BlobId, RecordId, SessionId};

use crate::model::{Blob, Entry, Extent};
use crate::objects::Placed;
use crate::rows::{Kept, Reference, Segment, Writing};
use crate::store::Transaction;
use crate::{Catalog, Error, PAGE, Result, Revision, Stored, keys};

/// A blob whose segments are all synced on their nodes.
#[derive(Debug, Clone)]
pub struct Written {
    pub blob: Arc<Blob>,
    /// The catalog has yet to hear that this one is.
    pub last: Segment,
}

impl Written {
    /// All of the blob.
    pub fn extent(&self) -> Extent {
        Extent::new(&self.blob, 0..self.blob.bytes)
    }
}

impl Transaction {
    /// From now on the blob stays only as far as entries refer to it.
    pub(crate) fn end_writing(&mut self, blob: BlobId, is_referred_to: bool) {
        self.delete(keys::join(keys::WRITING, blob.0));
        self.put(
            keys::join(if is_referred_to { keys::UNTIDY } else { keys::UNCHECKED }, blob.0),
            &(),
        );
    }
}

impl Catalog {
    /// Lists where a segment's columns are about to go, before any can exist, and seals the segment
    /// before it. The first segment begins the blob.
    pub async fn begin_segment(
        &self,
        session: SessionId,
        blob: &Blob,
        segment: &Segment,
        previous: Option<&Segment>,
    ) -> Result<()> {
        let first = AtomicBool::new(true);
        let build = || async {
            let mut transaction = Transaction::default();
            let optimistic = first.swap(false, Ordering::Relaxed);
            if let Some(previous) = previous {
                self.seal(&mut transaction, previous).await?;
            } else {
                transaction.put(keys::join(keys::WRITING, blob.id.0), &Writing { session });
                transaction.put(keys::join(keys::BLOBS, blob.id.0), blob);
            }
            for placement in segment.columns.iter().filter(|placement| !placement.lost) {
                if !self.watch_open(&mut transaction, placement.disk, optimistic).await? {
                    return Err(Error::NodeClosed);
                }
            }
            transaction.change_segment(None, Some(segment));
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    /// Only its writer changes a segment that is not sealed, so the writer's row guards it too.
    /// Returns false if it was sealed before.
    async fn seal(&self, transaction: &mut Transaction, sealed: &Segment) -> Result<bool> {
        let key = keys::join(keys::WRITING, sealed.id.blob().0);
        let writing = self.watch::<Writing>(transaction, &key).await?;
        let open = writing.and(self.segment(sealed.id).await?).ok_or(Error::UploadAbandoned)?;
        if !open.is_sealed() {
            transaction.change_segment(Some(&open), Some(sealed));
        }
        Ok(!open.is_sealed())
    }

    pub(crate) async fn seal_blob(
        &self,
        transaction: &mut Transaction,
        written: &Written,
    ) -> Result<()> {
        if self.seal(transaction, &written.last).await? {
            transaction.put(keys::join(keys::BLOBS, written.blob.id.0), &*written.blob);
        }
        Ok(())
    }

    pub async fn blobs_being_written(&self) -> Result<Vec<(BlobId, Writing)>> {
        let rows = self.scan_all(keys::WRITING).await?.into_iter();
        rows.map(|(rest, writing)| Ok((BlobId(keys::id(&rest)?), writing.row))).collect()
    }

    /// Lets no further entry refer to a blob that is being written. Those that do already stay.
    pub async fn abandon_blob(&self, blob: BlobId) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            if self
                .watch::<Writing>(&mut transaction, &keys::join(keys::WRITING, blob.0))
                .await?
                .is_some()
            {
                transaction.end_writing(blob, false);
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    pub async fn blob(&self, id: BlobId) -> Result<Option<Blob>> {
        Ok(self.get(&keys::join(keys::BLOBS, id.0)).await?.map(|stored| stored.row))
    }

    /// A page of all blobs.
    pub async fn blobs(&self, after: Option<BlobId>) -> Result<Vec<Blob>> {
        let page = self.scan(keys::BLOBS, after.as_ref().map(|id| &id.0[..]), PAGE).await?;
        Ok(page.into_iter().map(|(_, blob)| blob.row).collect())
    }

    pub async fn references(&self, blob: BlobId) -> Result<Vec<(RecordId, Reference)>> {
        let rows = self.scan_all(&keys::join(keys::REFERENCES, blob.0)).await?.into_iter();
        rows.map(|(rest, reference)| Ok((RecordId(keys::id(&rest)?), reference.row))).collect()
    }

    /// The entries that hold, and have an extent in `blob` that is `wanted`.
    pub async fn users(
        &self,
        blob: BlobId,
        wanted: impl Fn(&Extent) -> bool,
    ) -> Result<Vec<Placed>> {
        let is_wanted =
            |entry: &Entry| entry.extents().iter().any(|it| it.blob.id == blob && wanted(it));
        let mut users = Vec::new();
        for (record, _) in self.references(blob).await? {
            users.extend(self.entries_in_force(record, is_wanted).await?);
        }
        Ok(users)
    }

    /// Adds a blob that a recovery has found, and keeps it whole until it is released.
    pub async fn keep_blob(&self, blob: &Blob, reason: Kept) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.put(keys::join(keys::BLOBS, blob.id.0), blob);
        if !self.is_kept(blob.id).await? {
            transaction.put(keys::join(keys::KEPT, blob.id.0), &reason);
        }
        self.write(transaction).await
    }

    pub async fn is_kept(&self, blob: BlobId) -> Result<bool> {
        self.has(&keys::join(keys::KEPT, blob.0)).await
    }

    pub async fn count_kept(&self) -> Result<u64> {
        self.store.count(keys::KEPT).await
    }

    /// Leaves those of the kept blobs that `may_go` to the entries that refer to them.
    pub async fn release_kept(&self, may_go: impl Fn(BlobId, Kept) -> bool) -> Result<()> {
        if !self.link_all().await? {
            return Err(Error::Contended);
        }
        let release = |rest: Vec<u8>, reason: Stored<Kept>| {
            let mut transaction = Transaction::default();
            transaction.put(keys::join(keys::UNCHECKED, &rest), &());
            let may_go = keys::id(&rest).map(|id| may_go(BlobId(id), reason.row));
            std::future::ready(may_go.map(|may_go| may_go.then_some(transaction)))
        };
        self.work_off(keys::KEPT, Revision::MAX, release).await.map(drop)
    }
}
