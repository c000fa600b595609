//! Files that a disk has and the catalog does not place there: how they reach the trash, and how
//! they come back from it.

use regrow_types::{ColumnId, DiskId, RecordId};

use super::file::File;
use crate::rows::{Duty, Node, Segment, Trash};
use crate::store::Transaction;
use crate::{Catalog, Result, Revision, keys};

impl Catalog {
    /// Puts a file that was found on `disk` in the trash, unless it is placed there. Returns false,
    /// and changes nothing, if the catalog knows nothing that the file could belong to.
    pub async fn account_for(&self, file: File, disk: DiskId) -> Result<bool> {
        let build = || async {
            let mut transaction = Transaction::default();
            let known = self.watch_owner(&mut transaction, file, disk).await?;
            // Read second, since a file goes from its place to the trash in one step.
            let in_trash = self.watch::<Trash>(&mut transaction, &file.key(disk)).await?.is_some();
            if in_trash {
                transaction.writes.clear();
            }
            Ok((transaction, known || in_trash))
        };
        Ok(self.transact(build).await?.row)
    }

    /// Whether the file's segment or record exists. If that does not place it on `disk`,
    /// `transaction` puts it in the trash.
    pub(crate) async fn watch_owner(
        &self,
        transaction: &mut Transaction,
        file: File,
        disk: DiskId,
    ) -> Result<bool> {
        match file {
            File::Column(column) => {
                let key = keys::join(keys::SEGMENTS, column.segment.0);
                let Some(old) = self.watch::<Segment>(transaction, &key).await? else {
                    return Ok(false);
                };
                let old = old.row;
                if old.is_sealed() && !old.places(column, disk) {
                    // A recovery may have missed this generation, which must not be given out again.
                    let generation = old.generation.max(column.generation);
                    let new = Segment { generation, ..old.clone() };
                    transaction.change_segment(Some(&old), Some(&new));
                    transaction.put(file.key(disk), &Trash::Column);
                }
            }
            File::Record(id) => {
                let Some(entry) = self.watch_record(transaction, id).await? else {
                    return Ok(false);
                };
                if !entry.row.holders.contains_key(&disk) {
                    transaction.trash_record(disk, id);
                }
            }
        }
        Ok(true)
    }

    /// A revision that is later than that of any order so far to delete the column. `None` if it
    /// is not in the trash.
    pub async fn renew_trash(&self, column: ColumnId, disk: DiskId) -> Result<Option<Revision>> {
        let key = &File::Column(column).key(disk);
        let build = || async {
            let mut transaction = Transaction::default();
            let in_trash = self.watch::<Trash>(&mut transaction, key).await?.is_some();
            if in_trash {
                transaction.put(key.clone(), &Trash::Column);
            }
            Ok((transaction, in_trash))
        };
        let done = self.transact(build).await?;
        Ok(done.row.then_some(done.revision))
    }

    /// Changes a segment from `old` to `new`, which places `column` on `disk`, and takes that file
    /// out of the trash. Returns false if the segment has changed or the disk no longer counts.
    pub async fn take_back(
        &self,
        column: ColumnId,
        disk: DiskId,
        old: &Segment,
        new: &Segment,
    ) -> Result<bool> {
        let key = &File::Column(column).key(disk);
        let build = || async {
            let mut transaction = Transaction::default();
            let current = self.watch_sealed(&mut transaction, old.id).await?;
            let node =
                self.watch::<Node>(&mut transaction, &keys::join(keys::NODES, disk.0)).await?;
            let counts =
                node.is_some_and(|node| matches!(node.row.duty, Duty::Active | Duty::Draining));
            let in_trash = self.watch::<Trash>(&mut transaction, key).await?.is_some();
            let possible = counts && in_trash && current.as_ref() == Some(old);
            if possible {
                transaction.change_segment(Some(old), Some(new));
                transaction.delete(key.clone());
            }
            Ok((transaction, possible))
        };
        Ok(self.transact(build).await?.row)
    }

    /// Takes a record's copy out of the trash. Its disk is then a holder that has yet to be sent it.
    pub async fn take_back_record(&self, id: RecordId, disk: DiskId) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            if let Some(old) = self.watch_record(&mut transaction, id).await?
                && self.watch_open(&mut transaction, disk, false).await?
            {
                let mut new = old.row.clone();
                new.holders.insert(disk, false);
                transaction.change_record(Some(&old.row), Some(&new));
                transaction.delete(File::Record(id).key(disk));
                transaction.delete(keys::lingering(id, disk));
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }
}
