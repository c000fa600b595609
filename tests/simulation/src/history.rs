//! Every change of each key that the catalog has shown, and what clients have been told.

use regrow_catalog::Revision;
use regrow_catalog::model::{ETAG, Entry, Extent, Record, Slot, Stamp, Version};
use regrow_types::{ObjectKey, RecordId, SegmentId, VersionId};

pub const KEYS: usize = 4;
/// The name of the one tag that objects have.
pub const TAG: &str = "seed";

/// What one record says of one key.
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
}

impl State {
    pub fn of(version: &Version) -> Self {
        Self {
            version: version.id,
            etag: version.headers.get(ETAG).cloned(),
            tag: version.tags.get(TAG).cloned(),
        }
    }
}

impl Change {
    pub fn of(record: &Record, key: &ObjectKey) -> Option<Self> {
        let entry = record
            .entries
            .iter()
            .find(|entry| matches!(&entry.slot, Slot::Object(_, own) if own == key))?;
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
    pub keys: [KeyHistory; KEYS],
}

pub struct KeyHistory {
    /// In the order of their commits.
    pub committed: Vec<Change>,
    pub acknowledged: Stamp,
}

impl Default for KeyHistory {
    fn default() -> Self {
        Self { committed: Vec::new(), acknowledged: Stamp::at(0) }
    }
}

impl KeyHistory {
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
