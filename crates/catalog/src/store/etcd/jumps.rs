//! Turns etcd's revisions into the catalog's.
//!
//! Nodes remember the highest revision that they have seen, and a catalog that moves into etcd must
//! go on above that. etcd's own counter cannot be set, so an offset is added from then on.

use etcd_client::KeyValue;

use crate::store::Revision;
use crate::{Result, keys};

/// Two keys of `changes` pose as jumps of 0, which earlier releases ignore. So every answer that
/// has the jumps has them too.
pub const MARKER: &[u8] = b"changed\0\0\0\0\0\0\0\0";
pub const STAMP: &[u8] = b"stamped\0\0\0\0\0\0\0\0";

/// From which of etcd's revisions on each offset counts. Both rise.
#[derive(Debug, Clone, Default)]
pub struct Jumps {
    steps: Vec<(i64, u64)>,
    /// The revision of etcd at which they were read.
    pub through: i64,
    /// When the marker was last written, or 0.
    pub changed: i64,
    pub stamped: Option<i64>,
}

impl Jumps {
    /// Each jump is a key that ends with its offset, and counts from its own creation.
    pub fn read(found: &[KeyValue], through: i64) -> Result<Self> {
        let jump = |found: &KeyValue| {
            let offset = found.key().last_chunk().ok_or_else(keys::malformed)?;
            Ok((found.create_revision(), u64::from_be_bytes(*offset)))
        };
        let written = |name| {
            found.iter().find(|found| found.key().ends_with(name)).map(KeyValue::mod_revision)
        };
        Ok(Self {
            steps: found.iter().map(jump).collect::<Result<_>>()?,
            through,
            changed: written(MARKER).unwrap_or(0),
            stamped: written(STAMP),
        })
    }

    pub fn apply(&self, revision: i64) -> Revision {
        let offsets = self.steps.iter().filter(|(start, _)| *start <= revision);
        revision as u64 + offsets.map(|&(_, offset)| offset).max().unwrap_or(0)
    }

    /// -1, which no key has, for a revision that was jumped over.
    pub fn undo(&self, revision: Revision) -> i64 {
        let offsets = self.steps.iter().map(|&(_, offset)| offset).chain([0]);
        let mut candidates = offsets.filter_map(|offset| revision.checked_sub(offset));
        let found = candidates.find(|&own| own > 0 && self.apply(own as i64) == revision);
        found.map_or(-1, |own| own as i64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_changes_only_the_revisions_after_it() {
        let jumps = Jumps { steps: vec![(5, 100), (9, 1000)], ..Jumps::default() };
        for (own, shown) in [(1, 1), (4, 4), (5, 105), (8, 108), (9, 1009)] {
            assert_eq!((jumps.apply(own), jumps.undo(shown)), (shown, own));
        }
        assert!([0, 5, 100, 104, 109, 1008].iter().all(|&skipped| jumps.undo(skipped) == -1));
    }
}
