//! The way from "no longer needed" to "deleted". A file goes only on a row in its disk's trash.

use regrow_types::{DiskId, RecordId};

use crate::file::File;
use crate::rows::{Node, RecordEntry, Retired, Segment, Subject, Trash};
use crate::store::{Guard, TRANSACTION_OPERATIONS, Transaction};
use crate::{Catalog, PAGE, Result, Stored, keys};

#[derive(Debug, Clone)]
pub struct TrashEntry {
    pub file: File,
    pub trash: Stored<Trash>,
}

fn is_pending(trash: &Stored<Trash>) -> bool {
    matches!(trash.row, Trash::Pending { .. })
}

impl Catalog {
    /// A page of the retired versions and records.
    pub async fn retired(
        &self,
        after: Option<RecordId>,
    ) -> Result<Vec<(RecordId, Stored<Retired>)>> {
        let page = self.scan(keys::RETIRED, after.as_ref().map(|id| &id.0[..]), PAGE).await?;
        page.into_iter().map(|(rest, retired)| Ok((RecordId(keys::id(&rest)?), retired))).collect()
    }

    pub async fn is_retired(&self, version: RecordId) -> Result<bool> {
        Ok(self.store.get(&keys::join(keys::RETIRED, version.0)).await?.is_some())
    }

    /// Moves all files of a retired version to the trash. Does nothing while the record that
    /// supersedes it lacks copies, since a recovery could then find only this one.
    pub async fn collect(&self, id: RecordId, retired: &Retired) -> Result<bool> {
        if let Some(subject) = &retired.subject {
            let successor = self.current_record(subject).await?;
            let successor_is_durable = successor.is_some_and(|successor| successor.durable);
            if !successor_is_durable {
                return Ok(false);
            }
        }
        let build = || async {
            let mut transaction = Transaction::default();
            // One segment at a time, which always fits a transaction.
            let segments = self.scan::<Segment>(&keys::join(keys::SEGMENTS, id.0), None, 2).await?;
            if let Some((_, segment)) = segments.first() {
                transaction.guards.push(Guard::Unchanged(
                    keys::join(keys::SEGMENTS, segment.row.id.0),
                    segment.revision,
                ));
                transaction.change_segment(Some(&segment.row), None);
            }
            if segments.len() > 1 {
                return Ok((transaction, false));
            }
            let segment_alone = transaction.clone();
            let entry = self
                .watch::<RecordEntry>(&mut transaction, &keys::join(keys::RECORDS, id.0))
                .await?;
            transaction.change_record(entry.as_ref().map(|entry| &entry.row), None);
            transaction.delete(keys::join(keys::RETIRED, id.0));
            if let Some(subject) = &retired.subject {
                transaction.delete(keys::shadow(subject, id, None));
            }
            let together = transaction.fits() || segments.is_empty();
            Ok((if together { transaction } else { segment_alone }, together))
        };
        while !self.transact(build).await?.row {}
        Ok(true)
    }

    /// A page of the subjects that have a tombstone.
    pub async fn tombstones(&self, after: Option<&Subject>) -> Result<Vec<Subject>> {
        let after = after.map(|subject| keys::tombstone(subject).split_off(keys::TOMBSTONES.len()));
        self.scan::<RecordId>(keys::TOMBSTONES, after.as_deref(), PAGE)
            .await?
            .iter()
            .map(|(rest, _)| keys::subject(rest))
            .collect()
    }

    /// Moves a tombstone to the trash, if no node can still hold an older record of its subject.
    pub async fn collect_tombstone(&self, subject: &Subject) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            let has_older_records =
                !self.store.scan(&keys::shadows(subject), None, 1).await?.is_empty();
            if !has_older_records
                && let Some(id) =
                    self.watch::<RecordId>(&mut transaction, &keys::tombstone(subject)).await?
            {
                transaction.guards.push(Guard::Empty(keys::shadows(subject)));
                let entry = self
                    .watch::<RecordEntry>(&mut transaction, &keys::join(keys::RECORDS, id.row.0))
                    .await?;
                transaction.change_record(entry.as_ref().map(|entry| &entry.row), None);
                transaction.delete(keys::tombstone(subject));
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    /// A page of the trash of `disk`.
    pub async fn trash(&self, disk: DiskId, after: Option<File>) -> Result<Vec<TrashEntry>> {
        let page = self.scan(&keys::trash(disk), after.map(File::rest).as_deref(), PAGE).await?;
        page.into_iter()
            .map(|(rest, trash)| Ok(TrashEntry { file: File::from_rest(&rest)?, trash }))
            .collect()
    }

    pub async fn count_trash(&self, disk: DiskId) -> Result<u64> {
        self.store.count(&keys::trash(disk)).await
    }

    /// Gives up every move to `disk` that is under way, as after a job that was cut short.
    pub async fn abandon_moves_to(&self, disk: DiskId) -> Result<()> {
        let mut after = None;
        loop {
            let mut page = self.trash(disk, after).await?;
            let Some(last) = page.last() else { return Ok(()) };
            after = Some(last.file);
            page.retain(|entry| is_pending(&entry.trash));
            for entry in &page {
                let build = || async {
                    let mut transaction = Transaction::default();
                    let key = entry.file.key(disk);
                    // A commit whose answer was lost may still land.
                    let trash = self.watch(&mut transaction, &key).await?;
                    let is_still_pending = trash.as_ref().is_some_and(is_pending);
                    if is_still_pending {
                        transaction.put(key, &Trash::Column);
                    }
                    Ok((transaction, ()))
                };
                self.transact(build).await?;
            }
        }
    }

    /// Notes that the files are gone from `disk`.
    pub async fn clear_trash(&self, disk: DiskId, entries: &[TrashEntry]) -> Result<()> {
        for entries in entries.chunks(TRANSACTION_OPERATIONS / 2) {
            self.write(without_trash(disk, entries)).await?;
        }
        Ok(())
    }

    /// Drops the trash of a disk that was released or forgotten, without any file being deleted.
    /// It stops if the disk returns, since its files may then be taken back.
    pub async fn drop_trash(&self, disk: DiskId) -> Result<()> {
        let build = || async {
            let mut page = self.trash(disk, None).await?;
            page.truncate(TRANSACTION_OPERATIONS / 2);
            let mut transaction = without_trash(disk, &page);
            let node =
                self.watch::<Node>(&mut transaction, &keys::join(keys::NODES, disk.0)).await?;
            let is_written_off = node.is_some_and(|node| node.row.is_written_off());
            if !is_written_off {
                transaction.writes.clear();
            }
            Ok((transaction, ()))
        };
        while self.count_trash(disk).await? > 0 && self.transact(build).await?.revision != 0 {}
        Ok(())
    }
}

fn without_trash(disk: DiskId, entries: &[TrashEntry]) -> Transaction {
    let mut transaction = Transaction::default();
    for TrashEntry { file, trash } in entries {
        transaction.delete(file.key(disk));
        if let File::Record(id) = file
            && let Trash::Record(subject) = &trash.row
        {
            transaction.delete(keys::shadow(subject, *id, Some(disk)));
        }
    }
    transaction
}
