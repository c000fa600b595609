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

impl Awaited {
    /// Whether a recovery may have missed a record of so many copies, and with it a newer version, a
    /// lock or other rules.
    pub fn may_hide_records(&self, copies: u8) -> bool {
        self.is_incomplete || self.disks.len() >= copies.into()
    }
}

impl Transaction {
    pub(crate) fn await_unknown_disks(&mut self) {
        self.put(keys::join(keys::AWAITED, OTHERS), &None::<()>);
    }

    /// Nothing on the disk is waited for any more.
    pub(crate) fn give_up_on(&mut self, disk: DiskId) {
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

    /// Whether a record of so many copies may be missing, since a recovery or since a break of the store.
    pub async fn may_lack_records(&self, copies: u8) -> Result<bool> {
        Ok(self.awaited().await?.may_hide_records(copies) || self.unheard().await?.is_some())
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

    /// Notes that all files of the disk are explained, or have been given up.
    pub async fn set_explained(&self, disk: DiskId) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.give_up_on(disk);
        self.write(transaction).await
    }
}
