//! Every change of each key that the catalog has shown, and what clients have been told.

use regrow_catalog::Revision;
use regrow_catalog::rows::Record;
use regrow_types::{ObjectKey, RecordId};

pub const KEYS: usize = 3;

/// What one record says of one key.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Change {
    pub record: RecordId,
    /// The version or pack that has its segments.
    pub owner: RecordId,
    /// A compaction keeps this, and the version.
    pub revision: Revision,
    /// `None` for a delete.
    pub version: Option<RecordId>,
    pub segments: u32,
}

impl Change {
    pub fn of(record: &Record, key: &ObjectKey) -> Option<Self> {
        let entry = record.clone().into_entry(key)?;
        Some(Self {
            record: record.id,
            owner: record.owner(),
            revision: entry.revision,
            version: entry.object.as_ref().map(|object| object.version),
            segments: entry.object.map_or(0, |object| object.extents.len() as u32),
        })
    }

    pub fn is_delete(&self) -> bool {
        self.version.is_none()
    }
}

#[derive(Default)]
pub struct History {
    pub keys: [KeyHistory; KEYS],
}

#[derive(Default)]
pub struct KeyHistory {
    /// In the order of their commits.
    pub committed: Vec<Change>,
    pub acknowledged: Revision,
}

impl KeyHistory {
    pub fn observe(&mut self, current: Change) {
        let is_same =
            |last: &Change| (last.revision, last.version) == (current.revision, current.version);
        if !self.committed.last().is_some_and(is_same) {
            self.committed.push(current);
        }
    }

    /// The revision of the last delete.
    pub fn deleted(&self) -> Revision {
        let tombstone = self.committed.iter().rfind(|change| change.is_delete());
        tombstone.map_or(0, |change| change.revision)
    }
}
