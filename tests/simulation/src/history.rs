//! Every change of each slot of an object that the catalog has shown, and what clients have been told.

use std::collections::BTreeMap;

use regrow_catalog::Revision;
use regrow_catalog::model::{ETAG, Entry, Extent, Lock, Record, Slot, Stamp, Version};
use regrow_types::{RecordId, SegmentId, VersionId};

pub const KEYS: usize = 4;
/// The name of the one tag that objects have.
pub const TAG: &str = "seed";

/// What one record says of one slot.
#[derive(Debug, Clone, PartialEq)]
pub struct Change {
    pub record: RecordId,
    pub stamp: Stamp,
    /// `None` for a delete.
    pub state: Option<State>,
    pub segments: Vec<SegmentId>,
}

/// What a client can tell of an object, beside its contents.
#[derive(Debug, Clone, PartialEq)]
pub struct State {
    pub version: VersionId,
    pub etag: Option<String>,
    pub tag: Option<String>,
    pub lock: Lock,
    pub is_marker: bool,
    pub stored_unix_ms: u64,
}

impl State {
    pub fn of(version: &Version) -> Self {
        Self {
            version: version.id,
            etag: version.headers.get(ETAG).cloned(),
            tag: version.tags.get(TAG).cloned(),
            lock: version.lock,
            is_marker: version.is_marker,
            stored_unix_ms: version.summary.stored_unix_ms,
        }
    }
}

impl Change {
    pub fn of(record: &Record, slot: &Slot) -> Option<Self> {
        let entry = record.entries.iter().find(|entry| entry.slot == *slot)?;
        Some(Self::new(record.id, entry))
    }

    pub fn new(record: RecordId, entry: &Entry) -> Self {
        let segments =
            entry.extents().iter().flat_map(Extent::segments).map(|(id, _)| id).collect();
        Self { record, stamp: entry.stamp, state: entry.version().map(State::of), segments }
    }

    pub fn is_delete(&self) -> bool {
        self.state.is_none()
    }

    pub fn version(&self) -> Option<VersionId> {
        self.state.as_ref().map(|state| state.version)
    }
}

#[derive(Default)]
pub struct History {
    pub slots: BTreeMap<Slot, SlotHistory>,
}

impl History {
    pub fn of(&mut self, slot: &Slot) -> &mut SlotHistory {
        self.slots.entry(slot.clone()).or_default()
    }
}

pub struct SlotHistory {
    /// In the order of their commits.
    pub committed: Vec<Change>,
    pub acknowledged: Stamp,
}

impl Default for SlotHistory {
    fn default() -> Self {
        Self { committed: Vec::new(), acknowledged: Stamp::at(0) }
    }
}

impl SlotHistory {
    pub fn observe(&mut self, current: Change) {
        let is_same = |last: &Change| (last.stamp, &last.state) == (current.stamp, &current.state);
        if !self.committed.last().is_some_and(is_same) {
            self.committed.push(current);
        }
    }

    /// The change that must hold in the end, whatever a partial recovery has shown meanwhile.
    pub fn latest(&self) -> Option<&Change> {
        self.committed.iter().max_by_key(|change| change.stamp)
    }

    /// The revision of the last delete.
    pub fn deleted(&self) -> Revision {
        let deletes = self.committed.iter().filter(|change| change.is_delete());
        deletes.map(|change| change.stamp.created).max().unwrap_or(0)
    }
}
