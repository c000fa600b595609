//! Moves the records that are not needed to the trash, and releases the tombstones that have outlasted them.

use regrow_types::RecordId;

use crate::model::Slot;
use crate::rows::{Current, Superseded};
use crate::store::Transaction;
use crate::{Catalog, PAGE, Result, Revision, Stored, keys};

impl Catalog {
    pub async fn trash_records(&self) -> Result<()> {
        let trash = |rest: Vec<u8>, _: Stored<()>| async move {
            let id = RecordId(keys::id(&rest)?);
            let mut transaction = Transaction::default();
            for unfinished in [keys::SUPERSEDED, keys::UNLINKED] {
                if self.has_any(&keys::join(unfinished, id.0)).await? {
                    return Ok(None);
                }
            }
            let state = self.watch_record(&mut transaction, id).await?;
            if let (Some(state), Some(record)) = (state, self.record(id).await?) {
                transaction.change_record(Some(&state.row), None);
                transaction.delete(keys::join(keys::RECORDS, id.0));
                let shadowing = record.entries.into_iter().filter(|entry| !entry.is_tombstone());
                let slots: Vec<Slot> = shadowing.map(|entry| entry.slot).collect();
                if !slots.is_empty() {
                    transaction.put(keys::join(keys::DEPARTING, id.0), &slots);
                }
            }
            Ok(Some(transaction))
        };
        self.work_off(keys::UNNEEDED, Revision::MAX, trash).await.map(drop)
    }

    /// Returns how many records are still on their way off the nodes.
    pub async fn release_tombstones(&self) -> Result<usize> {
        let left = self
            .work_off(keys::DEPARTING, Revision::MAX, |id, slots| self.end_shadows(id, slots))
            .await?;
        if self.knows_all_disks(&mut Transaction::default()).await? {
            self.work_off(keys::SPENT, Revision::MAX, |slot, _: Stored<()>| {
                self.release_tombstone(slot)
            })
            .await?;
        }
        Ok(left)
    }

    /// Once no disk has the record, its entries no longer hold their slots' tombstones back.
    async fn end_shadows(
        &self,
        rest: Vec<u8>,
        slots: Stored<Vec<Slot>>,
    ) -> Result<Option<Transaction>> {
        let id = RecordId(keys::id(&rest)?);
        let mut transaction = Transaction::default();
        if !self.watch_empty(&mut transaction, &keys::join(keys::LINGERING, id.0)).await? {
            return Ok(None);
        }
        // A recovery may have brought it back.
        if self.watch_record(&mut transaction, id).await?.is_none() {
            for slot in &slots.row {
                transaction.delete(keys::shadow(slot, id));
                if self.head(slot).await?.is_none() {
                    transaction.put(keys::of_slot(keys::SPENT, slot), &());
                }
            }
        }
        Ok(Some(transaction))
    }

    /// Ends the shadows without a record, which a recovery in format 2 has left for nodes that were away.
    pub async fn give_up_on_old_shadows(&self) -> Result<()> {
        let mut after = None;
        loop {
            let mut page = self.scan::<()>(keys::SHADOWS, after.as_deref(), PAGE).await?;
            let mut transaction = Transaction::default();
            for slot in
                page.iter().filter_map(|(rest, _)| rest.strip_suffix(&RecordId::default().0))
            {
                transaction.delete(keys::shadow(&keys::slot(slot)?, RecordId::default()));
                transaction.put(keys::join(keys::SPENT, slot), &());
            }
            self.write(transaction).await?;
            let Some((last, _)) = page.pop() else { return Ok(()) };
            after = Some(last);
        }
    }

    /// Whether the catalog has seen everything that any disk may hold.
    async fn knows_all_disks(&self, transaction: &mut Transaction) -> Result<bool> {
        Ok(self.watch_empty(transaction, keys::AWAITED).await?
            && self.watch_empty(transaction, keys::STRAY_RECORDS).await?)
    }

    async fn release_tombstone(&self, form: Vec<u8>) -> Result<Option<Transaction>> {
        let slot = keys::slot(&form)?;
        let key = keys::of_slot(keys::TOMBSTONES, &slot);
        let mut transaction = Transaction::default();
        if let Some(tombstone) = self.watch::<Current>(&mut transaction, &key).await?
            && self.watch_empty(&mut transaction, &keys::of_slot(keys::SHADOWS, &slot)).await?
        {
            if !self.knows_all_disks(&mut transaction).await? {
                return Ok(None);
            }
            transaction.delete(key);
            transaction.supersede(&slot, tombstone.row.place, true, Superseded::default());
        }
        Ok(Some(transaction))
    }
}
