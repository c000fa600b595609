//! A tombstone lasts until no node can hold an older record of its key.

use futures::future::try_join_all;
use regrow_types::RecordId;

use crate::current::Packs;
use crate::rows::{Leaving, Subject, Tombstone};
use crate::store::{Guard, Transaction};
use crate::{Catalog, PAGE, Result, keys};

const TOMBSTONES_AT_ONCE: usize = 48;

impl Catalog {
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
}
