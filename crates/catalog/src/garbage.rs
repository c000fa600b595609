//! The way from "no longer needed" to "deleted". A file goes only on a row in its disk's trash.

use std::collections::HashSet;

use futures::future::try_join_all;
use regrow_types::{DiskId, RecordId};

use crate::current::Packs;
use crate::file::File;
use crate::rows::{
    Change, Leaving, Node, PACK_FORMAT, RecordEntry, Retired, Segment, Subject, Tombstone, Trash,
};
use crate::store::{Guard, TRANSACTION_OPERATIONS, Transaction};
use crate::{Catalog, PAGE, Result, Stored, keys};

const TOMBSTONES_AT_ONCE: usize = 48;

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
        if let Some(Subject::Pack(_)) = retired.subject {
            if !self.collect_listings(id).await? {
                return Ok(false);
            }
        } else if let Some(subject) = &retired.subject {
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
            if let Some(Subject::Pack(_)) = retired.subject {
                transaction.delete(keys::join(keys::PACKS, id.0));
            }
            if let Some(subject) = &retired.subject {
                transaction.delete(keys::shadow(subject, id, None));
            }
            let together = transaction.fits() || segments.is_empty();
            Ok((if together { transaction } else { segment_alone }, together))
        };
        while !self.transact(build).await?.row {}
        Ok(true)
    }

    /// Moves the records of a retired pack to the trash. Returns false, and changes nothing, while
    /// a record that supersedes one of their entries lacks copies.
    async fn collect_listings(&self, id: RecordId) -> Result<bool> {
        let records = self.pack(id).await?.map(|pack| pack.records).unwrap_or_default();
        let mut durable = HashSet::new();
        for &record in &records {
            let Some(entry) = self.record(record).await? else { continue };
            let subjects = entry.row.record.subjects();
            let successors = try_join_all(subjects.iter().map(|it| self.successor(it))).await?;
            for successor in successors.into_iter().flatten() {
                let is_new = durable.insert(successor);
                if is_new && !self.record(successor).await?.is_some_and(|it| it.row.durable) {
                    return Ok(false);
                }
            }
        }
        for record in records {
            let build = || async {
                let mut transaction = Transaction::default();
                if let Some(entry) = self.watch_record(&mut transaction, record).await? {
                    transaction.change_record(Some(&entry.row), None);
                    if let Change::Listing(listing) = entry.row.record.change {
                        let objects = listing.entries.into_iter().filter(|it| it.object.is_some());
                        let leaving = Leaving {
                            pool: listing.pool,
                            keys: objects.map(|it| it.key).collect(),
                        };
                        if !leaving.keys.is_empty() {
                            transaction.put_as(
                                PACK_FORMAT,
                                [keys::LEAVING, &id.0, &record.0].concat(),
                                &leaving,
                            );
                        }
                    }
                }
                Ok((transaction, ()))
            };
            self.transact(build).await?;
        }
        Ok(true)
    }

    /// The record that holds for `subject`. It is looked for twice, since a put can get between
    /// the read of the head and that of the tombstone.
    async fn successor(&self, subject: &Subject) -> Result<Option<RecordId>> {
        match self.current(subject).await?.record() {
            None => Ok(self.current(subject).await?.record()),
            found => Ok(found),
        }
    }

    /// Lets the tombstones go that wait for the next pack after `after` whose records have been
    /// collected, if no node can hold those any more. Returns that pack.
    pub async fn release_keys(&self, after: Option<RecordId>) -> Result<Option<RecordId>> {
        let after = after.map(|id| keys::join(&id.0, [u8::MAX; 12]));
        let next = self.scan::<Leaving>(keys::LEAVING, after.as_deref(), 1).await?;
        let Some((rest, _)) = next.first() else { return Ok(None) };
        let id = RecordId(keys::id(rest)?);
        let copies = keys::shadows(&Subject::Pack(id));
        let row = keys::join(keys::PACKS, id.0);
        // In this order, since the copies reach the trash before the row goes.
        if self.store.get(&row).await?.is_some()
            || !self.store.scan(&copies, None, 1).await?.is_empty()
        {
            return Ok(Some(id));
        }
        let prefix = keys::join(keys::LEAVING, id.0);
        for (rest, leaving) in self.scan_all::<Leaving>(&prefix).await? {
            let build = || async {
                let mut transaction = Transaction::default();
                // A recovery may have brought the pack back.
                if self.watch::<()>(&mut transaction, &row).await?.is_none() {
                    for key in &leaving.row.keys {
                        let subject = Subject::Object(leaving.row.pool, key.clone());
                        transaction.delete(keys::shadow(&subject, id, None));
                    }
                    transaction.delete(keys::join(&prefix, &rest));
                }
                Ok((transaction, ()))
            };
            self.transact(build).await?;
        }
        Ok(Some(id))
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

    /// Drops the tombstones of those `subjects` of which no node can still hold an older record.
    /// Returns whether there were any.
    pub async fn collect_tombstones(&self, subjects: &[Subject]) -> Result<bool> {
        let mut spent = Vec::new();
        for subjects in subjects.chunks(TOMBSTONES_AT_ONCE) {
            let shadowed = try_join_all(subjects.iter().map(|it| self.is_shadowed(it))).await?;
            spent.extend(subjects.iter().zip(shadowed).filter(|(_, is)| !is).map(|(it, _)| it));
        }
        let mut rest = &spent[..];
        while !rest.is_empty() {
            let build = || async {
                let mut transaction = Transaction::default();
                let mut packs = Packs::default();
                let mut taken = 0;
                for &subject in rest.iter().take(TOMBSTONES_AT_ONCE) {
                    let before = (transaction.clone(), packs.clone());
                    self.drop_tombstone(&mut transaction, &mut packs, subject).await?;
                    if taken > 0 && !transaction.has_room_for(packs.writes() + 1) {
                        (transaction, packs) = before;
                        break;
                    }
                    taken += 1;
                }
                transaction.put_packs(packs);
                Ok((transaction, taken))
            };
            rest = &rest[self.transact(build).await?.row..];
        }
        Ok(!spent.is_empty())
    }

    async fn is_shadowed(&self, subject: &Subject) -> Result<bool> {
        Ok(!self.store.scan(&keys::shadows(subject), None, 1).await?.is_empty())
    }

    async fn drop_tombstone(
        &self,
        transaction: &mut Transaction,
        packs: &mut Packs,
        subject: &Subject,
    ) -> Result<()> {
        let key = keys::tombstone(subject);
        if self.is_shadowed(subject).await? {
            return Ok(());
        }
        let Some(tombstone) = self.watch::<Tombstone>(transaction, &key).await? else {
            return Ok(());
        };
        transaction.guards.push(Guard::Empty(keys::shadows(subject)));
        transaction.delete(key);
        if let Some(pack) = tombstone.row.pack {
            return self.release_entry(transaction, packs, pack, 0).await;
        }
        let entry = self.watch_record(transaction, tombstone.row.record).await?;
        transaction.change_record(entry.as_ref().map(|entry| &entry.row), None);
        Ok(())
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
