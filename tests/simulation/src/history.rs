//! Every change of each key that the catalog has shown, and what clients have been told.

use regrow_catalog::Revision;
use regrow_catalog::rows::{Labels, Record};
use regrow_types::{ObjectKey, RecordId, SegmentId};

pub const KEYS: usize = 4;
/// The name of the one tag that objects have.
pub const TAG: &str = "tag:seed";

/// What one record says of one key.
#[derive(Debug, Clone, PartialEq)]
pub struct Change {
    pub record: RecordId,
    /// The revisions of the put or delete, and of the last change of its tags.
    pub stamp: (Revision, Revision),
    /// `None` for a delete.
    pub state: Option<State>,
    pub segments: Vec<SegmentId>,
}

/// What a client can tell of an object, beside its contents.
#[derive(Debug, Clone, PartialEq)]
pub struct State {
    pub version: RecordId,
    pub etag: Option<String>,
    pub tag: Option<String>,
}

impl Change {
    pub fn of(record: &Record, key: &ObjectKey) -> Option<Self> {
        let entry = record.clone().into_entry(key)?;
        let all = record.segments();
        let extents = entry.object.iter().flat_map(|object| &object.extents);
        Some(Self {
            record: record.id,
            stamp: (entry.revision, entry.revision),
            segments: extents.map(|extent| all[extent.position as usize].0).collect(),
            state: entry.object.map(|object| State {
                version: object.version,
                etag: object.headers.get("etag").cloned(),
                tag: object.headers.get(TAG).cloned(),
            }),
        })
    }

    pub fn retag(&mut self, revision: Revision, tags: &Labels) {
        self.stamp.1 = revision;
        self.state.iter_mut().for_each(|state| state.tag = tags.get(TAG).cloned());
    }

    pub fn is_delete(&self) -> bool {
        self.state.is_none()
    }

    pub fn version(&self) -> Option<RecordId> {
        self.state.as_ref().map(|state| state.version)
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
        deletes.map(|change| change.stamp.0).max().unwrap_or(0)
    }
}
