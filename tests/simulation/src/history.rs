//! Every change of each key that the catalog has shown, and what clients have been told.

use regrow_catalog::Revision;
use regrow_catalog::rows::{Change, Record};

pub const KEYS: usize = 3;

#[derive(Default)]
pub struct History {
    pub keys: [KeyHistory; KEYS],
}

#[derive(Default)]
pub struct KeyHistory {
    /// In the order of their commits.
    pub committed: Vec<Record>,
    pub acknowledged: Revision,
}

impl KeyHistory {
    pub fn observe(&mut self, current: Record) {
        if self.committed.last().is_none_or(|last| last.id != current.id) {
            self.committed.push(current);
        }
    }

    /// The revision of the last delete.
    pub fn deleted(&self) -> Revision {
        let tombstone = self.committed.iter().rfind(|record| record.change == Change::Tombstone);
        tombstone.map_or(0, |record| record.revision)
    }
}
