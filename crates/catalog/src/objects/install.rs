//! The rows that change when one entry takes the place of another.

use crate::keys;
use crate::model::{ETAG, Entry, Place, Slot, Value};
use crate::rows::{Current, Gist, Head, Superseded, Usage};
use crate::store::Transaction;

/// The most guards, or writes, that one entry takes.
pub(super) const ENTRY_OPERATIONS: usize = 7;

fn gist(value: &Value) -> Gist {
    match value {
        Value::Tombstone | Value::Tags(..) => Gist::Tombstone,
        Value::Version(version) => Gist::Version(Head {
            summary: version.summary,
            etag: version.headers.get(ETAG).cloned(),
        }),
        Value::Pool(pool) => Gist::Pool {
            id: pool.id,
            code: pool.code.clone(),
            created_unix_ms: pool.created_unix_ms,
        },
        Value::Members(_) => Gist::Members,
    }
}

/// Tombstones have a space of their own, so that no listing has to skip them.
fn key(slot: &Slot, current: &Current) -> Vec<u8> {
    if current.is_tombstone() { keys::of_slot(keys::TOMBSTONES, slot) } else { keys::head(slot) }
}

impl Transaction {
    /// Makes `entry` the one that holds for its slot, in place of `old`.
    pub(crate) fn install(&mut self, place: Place, entry: &Entry, old: Option<&Current>) {
        let slot = &entry.slot;
        let new = Current { place, stamp: entry.stamp, gist: gist(&entry.value) };
        if let Some(old) = old {
            self.delete(key(slot, old));
            let fate = Superseded {
                by: Some(place.record),
                is_moved: old.stamp == new.stamp && !new.is_tombstone(),
            };
            self.supersede(slot, old.place, old.is_tombstone(), fate);
        }
        self.put(key(slot, &new), &new);
        // Any other tombstone is looked at when the last older entry of its slot has gone.
        if new.is_tombstone() && old.is_none_or(Current::is_tombstone) {
            self.put(keys::of_slot(keys::SPENT, slot), &());
        }
        match slot {
            Slot::Object(pool, _) => {
                let size = |it: &Current| it.head().map_or(0, |head| head.summary.size as i64);
                self.count(
                    *pool,
                    Usage { bytes: size(&new) - old.map_or(0, size), ..Usage::default() },
                );
            }
            Slot::Upload(upload) if new.is_tombstone() => {
                self.delete(keys::join(keys::PART_CHANGES, upload.id.0));
                self.put(keys::join(keys::ENDED_UPLOADS, upload.id.0), &place.record);
            }
            Slot::Upload(upload) | Slot::Part(upload, _) => {
                self.put(keys::join(keys::PART_CHANGES, upload.id.0), &());
            }
            Slot::Pool(_) | Slot::Members => {}
        }
    }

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
