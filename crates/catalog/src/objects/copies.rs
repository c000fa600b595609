//! Which nodes hold each record.

use std::collections::BTreeMap;

use regrow_types::{DiskId, RecordId};

use crate::garbage::File;
use crate::model::Record;
use crate::rows::{self, RecordState, Trash};
use crate::store::{Guard, Transaction};
use crate::{Catalog, PAGE, Result, Revision, Stored, keys};

/// Dropping a holder takes three writes, and all must fit one transaction.
const MOST_HOLDERS: usize = 32;

impl RecordState {
    /// Of a record whose entries are all needed, and that `holders` have yet to be sent.
    pub fn new(record: &Record, holders: &[DiskId]) -> Self {
        Self {
            id: record.id,
            pool: record.pool(),
            copies: record.copies,
            holders: holders.iter().map(|&disk| (disk, false)).collect(),
            durable: false,
            needed: (0..record.entries.len() as u16).collect(),
            unweighed: 0,
        }
    }

    /// Holders that were synced while one of them was away have yet to make it durable.
    fn is_settled(&self) -> bool {
        self.durable
            && self.holders.len() >= self.copies.into()
            && self.holders.values().all(|&synced| synced)
    }

    /// The row itself and its index entries.
    fn rows(&self) -> BTreeMap<Vec<u8>, Vec<u8>> {
        let id = self.id.0;
        let copies = (self.holders.iter())
            .map(|(&disk, synced)| (keys::join(&keys::copies(disk), id), rows::encode(synced)));
        let unsettled =
            (!self.is_settled()).then(|| (keys::join(keys::UNSETTLED, id), rows::encode(&())));
        copies
            .chain(unsettled)
            .chain([(keys::join(keys::RECORD_STATES, id), rows::encode(self))])
            .collect()
    }
}

impl Transaction {
    pub(crate) fn add_record(&mut self, record: &Record, state: &RecordState) {
        self.writes.insert(keys::join(keys::RECORDS, record.id.0), Some(record.encode()));
        self.change_record(None, Some(state));
        self.link(record, state);
    }

    /// Writes a change of a record's state. A holder that is dropped is told to delete its copy.
    pub(crate) fn change_record(&mut self, old: Option<&RecordState>, new: Option<&RecordState>) {
        self.replace(
            old.map(RecordState::rows).unwrap_or_default(),
            new.map(RecordState::rows).unwrap_or_default(),
        );
        let Some(old) = old else { return };
        for &disk in old.holders.keys() {
            let is_still_holder = new.is_some_and(|new| new.holders.contains_key(&disk));
            if !is_still_holder {
                self.trash_record(disk, old.id);
            }
        }
    }

    pub(crate) fn trash_record(&mut self, disk: DiskId, record: RecordId) {
        self.put(File::Record(record).key(disk), &Trash::Record);
        self.put(keys::lingering(record, disk), &());
    }
}

impl Catalog {
    pub async fn record_state(&self, id: RecordId) -> Result<Option<RecordState>> {
        Ok(self.get(&keys::join(keys::RECORD_STATES, id.0)).await?.map(|stored| stored.row))
    }

    /// A page of those of all records.
    pub async fn record_states(&self, after: Option<RecordId>) -> Result<Vec<RecordState>> {
        let page = self.scan(keys::RECORD_STATES, after.as_ref().map(|id| &id.0[..]), PAGE).await?;
        Ok(page.into_iter().map(|(_, state)| state.row).collect())
    }

    /// Those of `chosen` that have not been closed.
    pub(crate) async fn open_holders(
        &self,
        transaction: &mut Transaction,
        chosen: &[DiskId],
        optimistic: bool,
    ) -> Result<Vec<DiskId>> {
        let mut holders = Vec::new();
        for &disk in chosen {
            if self.watch_open(transaction, disk, optimistic).await? {
                holders.push(disk);
            }
        }
        Ok(holders)
    }

    /// Lists the first `count` of `candidates` that can take the record as its holders, before they
    /// are sent it, and returns a revision at which they were listed. `None` if the record is no
    /// longer needed.
    pub async fn add_holders(
        &self,
        id: RecordId,
        candidates: &[DiskId],
        count: usize,
    ) -> Result<Option<Stored<RecordState>>> {
        let before = self.revision().await?;
        let build = || async {
            let mut transaction = Transaction::default();
            let Some(old) = self.watch_record(&mut transaction, id).await? else {
                return Ok((transaction, None));
            };
            let mut new = old.clone();
            let mut added = Vec::new();
            for &disk in candidates {
                if added.len() == count {
                    break;
                }
                // A delete of an earlier copy that is still due would take the new one.
                let trash = File::Record(id).key(disk);
                let closed = keys::join(keys::CLOSED, disk.0);
                if self.store.get(&trash).await?.is_none()
                    && self.store.get(&closed).await?.is_none()
                {
                    transaction.guards.extend([Guard::Absent(trash), Guard::Absent(closed)]);
                    new.row.holders.entry(disk).or_insert(false);
                    added.push(disk);
                }
            }
            if new.row.holders.len() > MOST_HOLDERS {
                new.row.holders.retain(|disk, &mut synced| synced || added.contains(disk));
            }
            transaction.change_record(Some(&old.row), Some(&new.row));
            // Nodes must never hear of a revision that a power cut can undo. A write waits for it.
            if old.revision > before {
                transaction.put(keys::join(keys::RECORD_STATES, id.0), &new.row);
            }
            Ok((transaction, Some(new)))
        };
        let done = self.transact(build).await?;
        let listed = before.max(done.revision);
        Ok(done.row.map(|entry| Stored { revision: entry.revision.max(listed), ..entry }))
    }

    /// Notes that the disks `synced` took the record when it was sent as of revision `sent`. Once
    /// enough holders that `count` have it, the others are dropped. Returns whether nothing more is
    /// needed. While one that counts is not up, a job may be replacing it, and so a holder that is up
    /// and has yet to be sent it stays.
    pub async fn confirm_holders(
        &self,
        id: RecordId,
        synced: &[DiskId],
        sent: Revision,
        counts: impl Fn(DiskId) -> bool,
        is_up: impl Fn(DiskId) -> bool,
    ) -> Result<bool> {
        let build = || async {
            let mut transaction = Transaction::default();
            let Some(old) = self.watch_record(&mut transaction, id).await? else {
                return Ok((transaction, true));
            };
            let mut new = old.row.clone();
            for &disk in synced {
                // A holder that has been dropped and listed again since has deleted that copy.
                let listed_then = old.revision <= sent || {
                    let listing = self.store.get(&keys::join(&keys::copies(disk), id.0)).await?;
                    listing.is_some_and(|listing| listing.revision <= sent)
                };
                match new.holders.get_mut(&disk) {
                    Some(state) => *state |= listed_then,
                    // It was dropped while the copy was on its way, and its trash may have been too.
                    None => transaction.trash_record(disk, id),
                }
            }
            let mut good = new.holders.clone();
            good.retain(|&disk, &mut synced| synced && counts(disk));
            let enough = good.len() >= new.copies.into();
            if enough {
                let has_doubt = !good.keys().all(|&disk| is_up(disk));
                let is_spare = |disk: DiskId| has_doubt && counts(disk) && is_up(disk);
                new.holders.retain(|&disk, _| good.contains_key(&disk) || is_spare(disk));
                new.durable = true;
            }
            transaction.change_record(Some(&old.row), Some(&new));
            Ok((transaction, enough))
        };
        Ok(self.transact(build).await?.row)
    }

    /// Notes that a disk's copy is gone or damaged.
    pub async fn mark_copy_lost(&self, id: RecordId, disk: DiskId) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            if let Some(old) = self.watch_record(&mut transaction, id).await? {
                let mut new = old.row.clone();
                new.holders.entry(disk).and_modify(|synced| *synced = false);
                transaction.change_record(Some(&old.row), Some(&new));
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    pub(crate) async fn watch_record(
        &self,
        transaction: &mut Transaction,
        id: RecordId,
    ) -> Result<Option<Stored<RecordState>>> {
        self.watch(transaction, &keys::join(keys::RECORD_STATES, id.0)).await
    }

    /// A page of the records that lack copies, each with the revision since which it does.
    pub async fn unsettled(&self, after: Option<RecordId>) -> Result<Vec<(RecordId, Revision)>> {
        let page =
            self.scan::<()>(keys::UNSETTLED, after.as_ref().map(|id| &id.0[..]), PAGE).await?;
        page.into_iter()
            .map(|(rest, stored)| Ok((RecordId(keys::id(&rest)?), stored.revision)))
            .collect()
    }

    /// A page of the records that are placed on `disk`, and whether each is known to be there.
    pub async fn copies(
        &self,
        disk: DiskId,
        after: Option<RecordId>,
    ) -> Result<Vec<(RecordId, Stored<bool>)>> {
        let page = self.scan(&keys::copies(disk), after.as_ref().map(|id| &id.0[..]), PAGE).await?;
        page.into_iter().map(|(rest, synced)| Ok((RecordId(keys::id(&rest)?), synced))).collect()
    }
}
