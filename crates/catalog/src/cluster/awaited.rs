//! The disks that no recovery has read since the catalog was lost.
//!
//! Each may hold an older entry of any slot, so no tombstone is dropped while there is one.

use regrow_types::DiskId;

use crate::model::Members;
use crate::store::Transaction;
use crate::{Catalog, Result, keys};

/// In place of an id, it stands for disks of which nothing is known.
const OTHERS: &[u8] = b"others";

/// It has the form of the list that it was taken from.
pub type Awaited = Members;

impl Transaction {
    pub(crate) fn await_unknown_disks(&mut self) {
        self.put(keys::join(keys::AWAITED, OTHERS), &None::<()>);
    }

    /// Nothing on the disk is waited for any more.
    fn stop_awaiting(&mut self, disk: DiskId) {
        self.delete(keys::join(keys::AWAITED, disk.0));
        self.delete(keys::join(keys::UNEXPLAINED, disk.0));
        self.delete(keys::join(keys::STRAY_RECORDS, disk.0));
    }
}

impl Catalog {
    pub async fn awaited(&self) -> Result<Awaited> {
        let mut awaited = Awaited::default();
        for (rest, name) in self.scan_all(keys::AWAITED).await? {
            match name.row {
                Some(name) => drop(awaited.disks.insert(DiskId(keys::id(&rest)?), name)),
                None => awaited.is_incomplete = true,
            }
        }
        Ok(awaited)
    }

    /// A record of up to so many copies may have escaped every recovery and still turn up, with a
    /// newer version, a lock or other rules.
    pub async fn hidden_copies(&self) -> Result<usize> {
        let awaited = self.awaited().await?;
        Ok(match awaited.disks.len() {
            _ if awaited.is_incomplete => usize::MAX,
            0 => 0,
            disks => disks + self.scan_all::<()>(keys::GIVEN_UP).await?.len(),
        })
    }

    /// Whether a record of so many copies may be missing, since a recovery or since a break of the store.
    pub async fn may_lack_records(&self, copies: u8) -> Result<bool> {
        Ok(self.hidden_copies().await? >= copies.into() || self.unheard().await?.is_some())
    }

    pub async fn set_awaited(&self, awaited: &Awaited) -> Result<()> {
        // What is added comes first, so that an interruption leaves nothing out.
        let (mut added, mut removed) = (Transaction::default(), Transaction::default());
        let before = self.awaited().await?;
        for (disk, name) in
            awaited.disks.iter().filter(|(disk, _)| !before.disks.contains_key(disk))
        {
            added.put(keys::join(keys::AWAITED, disk.0), &Some(name));
        }
        for disk in before.disks.keys().filter(|disk| !awaited.disks.contains_key(disk)) {
            removed.delete(keys::join(keys::AWAITED, disk.0));
        }
        match (before.is_incomplete, awaited.is_incomplete) {
            (false, true) => added.await_unknown_disks(),
            (true, false) => removed.delete(keys::join(keys::AWAITED, OTHERS)),
            _ => {}
        }
        self.write(added).await?;
        self.write(removed).await
    }

    /// Notes that all files of the disk are explained.
    pub async fn set_explained(&self, disk: DiskId) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.stop_awaiting(disk);
        self.write(transaction).await
    }

    /// Notes that no recovery will read what the disk holds.
    pub async fn give_up_on(&self, disk: DiskId) -> Result<()> {
        let mut transaction = Transaction::default();
        self.add_giving_up(&mut transaction, disk).await?;
        self.write(transaction).await
    }

    pub(crate) async fn add_giving_up(
        &self,
        transaction: &mut Transaction,
        disk: DiskId,
    ) -> Result<()> {
        if self.awaited().await?.disks.contains_key(&disk) {
            transaction.put(keys::join(keys::GIVEN_UP, disk.0), &());
        }
        transaction.stop_awaiting(disk);
        Ok(())
    }
}
