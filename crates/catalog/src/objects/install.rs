//! What a transaction knows of the slots that it changes, and the rows that change when one entry
//! takes the place of another.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::{try_join, try_join_all};

use super::history::History;
use crate::model::{Entry, Place, Slot, Value};
use crate::rows::{Current, Gist, Head, Superseded, Sweep, Usage};
use crate::store::{Guard, Transaction};
use crate::{Catalog, Error, Result, keys};

/// The most guards, or writes, that one entry takes.
pub(super) const ENTRY_OPERATIONS: usize = 13;

/// Some slots as they were read, and as the transaction has changed them since.
#[derive(Default)]
pub(crate) struct Slots {
    /// By the slot of each key's null version.
    histories: BTreeMap<Slot, History>,
    /// The tombstones, and whatever else is no version of an object.
    others: BTreeMap<Slot, Current>,
    /// Those that the transaction does not have yet.
    guards: BTreeMap<Slot, Vec<Guard>>,
}

/// The slot that stands for the key, if `slot` is that of a version.
fn key_slot(slot: &Slot) -> Option<Slot> {
    slot.version().map(|(pool, key, _)| Slot::Object(pool, key.clone()))
}

fn upload_slot(slot: &Slot) -> Option<Slot> {
    let Slot::Part(upload, _) = slot else { return None };
    Some(Slot::Upload(upload.clone()))
}

fn gist(entry: &Entry) -> Gist {
    match &entry.value {
        Value::Pool(pool) => Gist::Pool {
            id: pool.id,
            code: pool.code.clone(),
            created_unix_ms: pool.created_unix_ms,
            protection: pool.protection,
        },
        Value::Members(_) => Gist::Members,
        _ => Head::of(entry).map_or(Gist::Tombstone, Gist::Version),
    }
}

impl Catalog {
    /// Of each key it reads so many versions that `newer` are known after the `slots` have gone.
    pub(crate) async fn read_slots(
        &self,
        slots: impl IntoIterator<Item = Slot>,
        newer: u32,
    ) -> Result<Slots> {
        let mut groups = BTreeMap::<Slot, BTreeSet<Slot>>::new();
        for slot in slots.into_iter().flat_map(|slot| upload_slot(&slot).into_iter().chain([slot]))
        {
            groups.entry(key_slot(&slot).unwrap_or_else(|| slot.clone())).or_default().insert(slot);
        }
        let reads = groups.into_iter().map(|(group, slots)| self.read_group(group, slots, newer));
        let mut all = Slots::default();
        for mut some in try_join_all(Vec::from_iter(reads)).await? {
            all.histories.append(&mut some.histories);
            all.others.append(&mut some.others);
            all.guards.append(&mut some.guards);
        }
        Ok(all)
    }

    /// `slots` are versions of the key for which `group` stands, or else that slot alone.
    async fn read_group(&self, group: Slot, slots: BTreeSet<Slot>, newer: u32) -> Result<Slots> {
        let mut read = Slots::default();
        let mut reads = Transaction::default();
        let holding = async {
            if let Slot::Object(pool, key) = &group {
                let named = Vec::from_iter(slots.iter().filter_map(|it| Some(it.version()?.2)));
                let depth = named.len() + newer as usize + 1;
                let history = self.watch_history(&mut reads, *pool, key, &named, depth).await?;
                read.histories.insert(group.clone(), history);
            } else if let Some(row) = self.watch::<Current>(&mut reads, &keys::head(&group)).await?
            {
                read.others.insert(group.clone(), row.row.dated(row.revision));
            }
            Ok::<_, Error>(())
        };
        let tombstone = |slot: &Slot| {
            let key = keys::of_slot(keys::TOMBSTONES, slot);
            async move {
                let mut reads = Transaction::default();
                let row = self.watch::<Current>(&mut reads, &key).await?;
                Ok((reads.guards, row.map(|row| row.row.dated(row.revision))))
            }
        };
        let tombstones = try_join_all(Vec::from_iter(slots.iter().map(tombstone)));
        let ((), tombstones) = try_join(holding, tombstones).await?;
        read.guards.insert(group, reads.guards);
        for (slot, (guards, tombstone)) in slots.into_iter().zip(tombstones) {
            if read.current(&slot).is_none() {
                read.others.extend(tombstone.map(|tombstone| (slot.clone(), tombstone)));
                read.guards.entry(slot).or_default().extend(guards);
            }
        }
        Ok(read)
    }
}

impl Slots {
    /// That of the key, if `slot` is about a version.
    pub fn history(&self, slot: &Slot) -> Option<&History> {
        self.histories.get(&key_slot(slot)?)
    }

    /// What holds for a slot, which may be a tombstone.
    pub fn current(&self, slot: &Slot) -> Option<&Current> {
        let version = || self.history(slot)?.find(slot.version()?.2);
        version().or_else(|| self.others.get(slot))
    }

    /// Whether `entry` may take its slot. A commit and a recovery both ask this.
    pub fn admits(&self, entry: &Entry) -> bool {
        let is_open = |upload| self.current(&upload).is_some_and(Current::exists);
        self.current(&entry.slot).is_none_or(|current| entry.stamp.outranks(current.stamp))
            && upload_slot(&entry.slot).is_none_or(is_open)
    }

    /// Makes `transaction` depend on what has been read about `slot`.
    pub fn guard(&mut self, transaction: &mut Transaction, slot: &Slot) {
        for slot in [key_slot(slot), upload_slot(slot), Some(slot.clone())].iter().flatten() {
            transaction.guards.extend(self.guards.remove(slot).unwrap_or_default());
        }
    }

    /// Makes `entry` the one that holds for its slot.
    pub fn install(&mut self, transaction: &mut Transaction, place: Place, entry: &Entry) {
        let slot = &entry.slot;
        self.guard(transaction, slot);
        let old = self.current(slot).cloned();
        let new = Current { place, stamp: entry.stamp, gist: gist(entry) };
        if let Some(old) = &old {
            let is_moved = old.stamp == new.stamp && !new.is_tombstone();
            let fate = Superseded { by: Some(place.record), is_moved };
            transaction.supersede(slot, old.place, old.is_tombstone(), fate);
        }
        // Any other tombstone is looked at when the last older entry of its slot has gone.
        if new.is_tombstone() && old.as_ref().is_none_or(Current::is_tombstone) {
            transaction.put(keys::of_slot(keys::SPENT, slot), &());
        }
        if let Some((pool, _)) = slot.object() {
            let mut change = Usage::of(slot, &new, 1);
            old.iter().for_each(|old| change += Usage::of(slot, old, -1));
            transaction.count(pool, change);
        }
        match slot {
            Slot::Pool(_) => transaction.put(keys::POOLS_EDITION, &()),
            Slot::Upload(upload) if new.is_tombstone() => {
                transaction.delete(keys::join(keys::PART_CHANGES, upload.id.0));
                let key = keys::join(keys::ENDED_UPLOADS, upload.id.0);
                transaction.put(key, &(place.record, upload));
            }
            Slot::Upload(upload) | Slot::Part(upload, _) => {
                transaction.put(keys::join(keys::PART_CHANGES, upload.id.0), &());
            }
            _ => {}
        }
        // The leader may never see these rules, and must still clear what commits have listed for them.
        if let Some(Gist::Pool { id, protection, .. }) = old.as_ref().map(|old| &old.gist)
            && let Some(rules_edition) = protection.rules_edition
            && !matches!(&entry.value, Value::Pool(new) if new.protection.rules_edition.is_some())
        {
            transaction.put(keys::join(keys::SWEEPS, id.0), &Sweep::new(rules_edition, 0));
        }
        self.replace(transaction, slot, new);
    }

    /// Tombstones have a space of their own, so that no listing has to skip them.
    fn replace(&mut self, transaction: &mut Transaction, slot: &Slot, new: Current) {
        let key = |current: &Current| match current.is_tombstone() {
            true => keys::of_slot(keys::TOMBSTONES, slot),
            false => keys::head(slot),
        };
        if let Some(old) = self.others.remove(slot) {
            transaction.delete(key(&old));
        }
        if let Some((key_slot, (_, _, name))) = key_slot(slot).zip(slot.version()) {
            let history = self.histories.get_mut(&key_slot).expect("its slot has been read");
            let version = (!new.is_tombstone()).then(|| new.clone());
            transaction.set_version(history, name, version);
        }
        if new.is_tombstone() || slot.version().is_none() {
            transaction.put(key(&new), &new);
            self.others.insert(slot.clone(), new);
        }
    }
}

impl Transaction {
    /// Hands an entry that does not hold to the collector. Unless it is a tombstone itself, the
    /// tombstone of its slot must outlast it.
    pub(crate) fn supersede(
        &mut self,
        slot: &Slot,
        place: Place,
        is_tombstone: bool,
        fate: Superseded,
    ) {
        self.put(keys::superseded(place), &fate);
        if !is_tombstone {
            self.put(keys::shadow(slot, place.record), &());
        }
    }
}
