//! What the rewriting job keeps in the catalog: where to look for work, and the blobs that it has made.

use regrow_types::{BlobId, RecordId};

use super::blobs::Written;
use crate::rows::Relocation;
use crate::store::{Guard, Transaction};
use crate::{Catalog, PAGE, Result, Stored, keys};

impl Catalog {
    /// A page of the blobs that are new, or have lost a reference.
    pub async fn untidy_blobs(&self, after: Option<BlobId>) -> Result<Vec<Stored<BlobId>>> {
        let page = self.ids(keys::UNTIDY, after.map(|id| id.0)).await?.into_iter();
        Ok(page.map(|Stored { row, revision }| Stored { row: BlobId(row), revision }).collect())
    }

    pub async fn count_untidy(&self) -> Result<u64> {
        self.store.count(keys::UNTIDY).await
    }

    /// Takes blobs off that list, unless they have changed again.
    pub async fn set_tidy(&self, blobs: &[Stored<BlobId>]) -> Result<()> {
        let mut removals = Vec::new();
        for blob in blobs {
            let key = keys::join(keys::UNTIDY, blob.row.0);
            let mut transaction = Transaction::default();
            transaction.guards.push(Guard::Unchanged(key.clone(), blob.revision));
            transaction.delete(key);
            removals.push(std::future::ready(Ok(Some(transaction))));
        }
        self.write_all(removals).await.map(drop)
    }

    /// A page of the records that still list deleted or overwritten objects, and whether those are a
    /// quarter or more.
    pub async fn thinned_records(&self, after: Option<RecordId>) -> Result<Vec<(RecordId, bool)>> {
        let rows =
            self.scan(keys::THINNED, after.as_ref().map(|id| &id.0[..]), PAGE).await?.into_iter();
        rows.map(|(rest, is_much)| Ok((RecordId(keys::id(&rest)?), is_much.row))).collect()
    }

    /// Seals a new blob and notes what it is a copy of. After an interruption, the entries that
    /// have yet to move then follow those that have, and so go on sharing their bytes.
    pub async fn begin_relocation(&self, written: &Written, relocation: &Relocation) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            self.seal_blob(&mut transaction, written).await?;
            transaction.delete(keys::join(keys::WRITING, written.blob.id.0));
            transaction.put(keys::join(keys::RELOCATIONS, written.blob.id.0), relocation);
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    pub async fn relocations(&self) -> Result<Vec<Relocation>> {
        Ok(self.scan_all(keys::RELOCATIONS).await?.into_iter().map(|(_, it)| it.row).collect())
    }

    pub async fn end_relocation(&self, blob: BlobId) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.delete(keys::join(keys::RELOCATIONS, blob.0));
        transaction.put(keys::join(keys::UNCHECKED, blob.0), &());
        self.write(transaction).await
    }

    /// No blob has bytes that were deleted before this time.
    pub async fn swept_unix_ms(&self) -> Result<Option<u64>> {
        Ok(self.get(keys::SWEPT).await?.map(|stored| stored.row))
    }

    pub async fn set_swept(&self, unix_ms: u64) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.put(keys::SWEPT, &unix_ms);
        self.write(transaction).await
    }
}
