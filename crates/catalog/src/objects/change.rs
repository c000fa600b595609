//! A change that is to be committed, and what becomes of it.

use std::sync::Weak;

use super::condition::{Basis, Condition};
use crate::model::{Entry, Place, Slot, Stamp, Value, Version, VersionName};

/// Entries that are committed together or not at all.
///
/// A new version in the slot of a key's null version is a put to that key, or a delete of it if it
/// is a marker. The commit gives it the slot that the pool's settings call for at that moment.
#[derive(Debug, Clone)]
pub struct Change {
    pub entries: Vec<Entry>,
    /// It is about the slot of the first entry.
    pub condition: Condition,
    /// It is needed if an entry names blobs that were not written for it.
    pub basis: Option<Basis>,
    pub right: Right,
    /// The change is made only while this lives.
    pub requester: Option<Weak<()>>,
}

/// What the author of a change may do.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Right {
    /// Only what destroys no version.
    Append,
    /// Whatever no lock forbids.
    #[default]
    Write,
    /// The same, while the pool's rules are of this edition.
    Expire(u64),
    BypassGovernance,
    /// Anything, since the change has been committed before.
    Restore,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// With the version that its first entry is about, unless the pool has no versions.
    Made(Option<VersionName>),
    /// Its condition is not met, a higher stamp holds, or nobody waits for it any more.
    Refused,
    /// Its basis has changed, so it must be worked out again.
    Outdated,
}

impl Outcome {
    pub fn is_made(self) -> bool {
        matches!(self, Self::Made(_))
    }
}

impl Change {
    pub fn new(entry: Entry, condition: Condition) -> Self {
        Self { entries: vec![entry], condition, basis: None, right: Right::Write, requester: None }
    }

    /// Replaces the entry at `place` with one that was worked out from it.
    pub fn revision_of(place: Place, entry: Entry) -> Self {
        let basis = Some(Basis::Entry(entry.slot.clone(), place));
        Self { basis, ..Self::new(entry, Condition::None) }
    }

    /// The same for a version that gets other tags, another lock or another wrapped key.
    pub fn edit_of(place: Place, slot: Slot, stamp: Stamp, version: Version) -> Self {
        let stamp = Stamp { edited: Stamp::PENDING, ..stamp };
        Self::revision_of(place, Entry { slot, stamp, value: Value::Version(version) })
    }

    pub fn by(self, right: Right) -> Self {
        Self { right, ..self }
    }

    pub fn only_deletes(&self) -> bool {
        self.entries.iter().all(Entry::is_delete)
    }

    /// The slots that it changes. A part changes its upload too.
    pub(super) fn writes(&self) -> impl Iterator<Item = Slot> {
        self.entries.iter().map(|entry| match &entry.slot {
            Slot::Part(upload, _) => Slot::Upload(upload.clone()),
            slot => slot.clone(),
        })
    }

    /// The slot that its basis is about.
    pub(super) fn source(&self) -> Option<&Slot> {
        match &self.basis {
            Some(Basis::Entry(slot, _) | Basis::Latest(slot, _)) => Some(slot),
            _ => None,
        }
    }
}
