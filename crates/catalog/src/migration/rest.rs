//! Migrates what the old collector had yet to do, and completes the rows of 0.1.0.

use regrow_types::{DiskId, RecordId};
use serde::de::DeserializeOwned;

use super::old::{self, Leaving, Pack, PackState};
use crate::format::v2::Subject;
use crate::model::Slot;
use crate::rows::{self, Job, JobDetails, Kept, Node, Stray};
use crate::store::{Guard, Transaction};
use crate::{Catalog, PAGE, Result, Stored, keys};

fn check_blob(id: &[u8]) -> Transaction {
    let mut transaction = Transaction::default();
    transaction.put(keys::join(keys::UNCHECKED, id), &());
    transaction
}

impl Transaction {
    /// For a record that the catalog has no more, and that may still be on a disk.
    fn depart(&mut self, record: RecordId, slots: &[Slot]) {
        slots.iter().for_each(|slot| self.put(keys::shadow(slot, record), &()));
        self.put(keys::join(keys::DEPARTING, record.0), &slots);
    }
}

impl Catalog {
    pub(super) async fn migrate_garbage(&self) -> Result<()> {
        for space in [old::RETIRED, old::OWNERS] {
            self.convert(space, |id, _: Stored<()>| async move { Ok(Some(check_blob(&id))) })
                .await?;
        }
        let pack = |id: Vec<u8>, pack: Stored<Pack>| async move {
            let mut transaction = check_blob(&id);
            if pack.row.state == PackState::Held {
                transaction.put(keys::join(keys::KEPT, id), &Kept::UntilExplained);
                transaction.await_unknown_disks();
            }
            Ok(Some(transaction))
        };
        self.convert(old::PACKS, pack).await?;
        let leaving = |rest: Vec<u8>, leaving: Stored<Leaving>| async move {
            let Leaving { pool, keys } = leaving.row;
            let slots: Vec<Slot> = keys.into_iter().map(|key| Slot::Object(pool, key)).collect();
            let mut transaction = Transaction::default();
            transaction.depart(RecordId(keys::last(&rest)?), &slots);
            Ok(Some(transaction))
        };
        self.convert(old::LEAVING, leaving).await?;
        self.convert(old::SHADOWS, |rest, _: Stored<()>| self.migrate_shadow(rest)).await
    }

    /// One without a disk follows from a record or from a row of `leaving`, and has been made anew.
    async fn migrate_shadow(&self, key: Vec<u8>) -> Result<Option<Transaction>> {
        let (subject, rest): (Subject, _) =
            postcard::take_from_bytes(&key).map_err(|_| keys::malformed())?;
        let (record, disk) = rest.split_first_chunk().ok_or_else(keys::malformed)?;
        let (record, slot) = (RecordId(*record), subject.slot());
        let mut transaction = Transaction::default();
        match DiskId::from_slice(disk).ok() {
            None => {}
            // A recovery has left it for good, for a node that may have been away.
            Some(DiskId([0, 0, 0, 0, 0, 0, 0, 0])) => {
                slot.inspect(|slot| transaction.put(keys::shadow(slot, RecordId::default()), &()));
            }
            Some(disk) => {
                transaction.put(keys::lingering(record, disk), &());
                if let (Some(slot), None) = (slot, self.record_state(record).await?) {
                    transaction.depart(record, &[slot]);
                }
            }
        }
        Ok(Some(transaction))
    }

    /// 0.2.0 did not note whether the files that a recovery has left unexplained include records.
    pub(super) async fn assume_stray_records(&self) -> Result<()> {
        for Stored { row: node, .. } in self.nodes().await? {
            if !node.is_written_off() && self.is_unexplained(node.disk).await? {
                self.set_unexplained(node.disk).await?;
            }
        }
        Ok(())
    }

    /// Each release has added fields to the ends of some rows. A zero byte is the default of each, and
    /// one too many does no harm.
    pub(super) async fn complete_rows(&self) -> Result<()> {
        self.pad::<Node>(keys::NODES, 2).await?;
        let mut transaction = Transaction::default();
        transaction.put(keys::NODES_EDITION, &());
        self.write(transaction).await?;
        self.pad::<Job>(keys::JOBS, 5).await?;
        self.pad::<JobDetails>(keys::JOB_DETAILS, 1).await?;
        self.pad::<Stray>(b"strays.", 1).await
    }

    async fn pad<T: DeserializeOwned>(&self, prefix: &[u8], fields: usize) -> Result<()> {
        let mut after = None;
        loop {
            let page = self.store.scan(prefix, after.as_deref(), PAGE).await?;
            let Some(last) = page.last() else { return Ok(()) };
            after = Some(last.key.clone());
            for row in page.into_iter().filter(|row| rows::decode::<T>(&row.value).is_err()) {
                let value = keys::join(&row.value, vec![0; fields]);
                rows::decode::<T>(&value)?;
                let guards = vec![Guard::Unchanged(row.key.clone(), row.revision)];
                self.write(Transaction { guards, writes: [(row.key, Some(value))].into() }).await?;
            }
        }
    }
}
