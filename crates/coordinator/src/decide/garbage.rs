//! Decides when a version may be collected, and when a file may be deleted.

use std::collections::VecDeque;
use std::time::Duration;

use regrow_catalog::rows::{Duty, Retired, Trash};
use regrow_catalog::{Revision, Stored};

use super::Node;

/// Tells which revisions are older than some time, by one process's steady clock. The catalog
/// holds no deadlines, so no wrong time of day can cut a grace time short.
pub struct Ages {
    age: Duration,
    samples: VecDeque<(Duration, Revision)>,
    ripe: Revision,
}

impl Ages {
    pub fn new(age: Duration) -> Self {
        Self { age, samples: VecDeque::new(), ripe: 0 }
    }

    /// Takes a revision that was read before `now`, and returns the latest that is old enough.
    pub fn ripe(&mut self, current: Revision, now: Duration) -> Revision {
        // A clock that went back must not hold up collection until it has caught up.
        self.samples.retain(|&(at, _)| at <= now);
        if self.samples.back().is_none_or(|&(at, _)| now >= at + self.age / 64) {
            self.samples.push_back((now, current));
        }
        while let Some(&(_, revision)) =
            self.samples.front().filter(|(at, _)| now >= *at + self.age)
        {
            self.ripe = revision;
            self.samples.pop_front();
        }
        self.ripe
    }
}

/// Whether no get can still need a retired version. Nobody can be reading an abandoned upload.
pub fn is_unread(retired: &Stored<Retired>, ripe: Revision, pinned: bool) -> bool {
    retired.row.subject.is_none() || (retired.revision <= ripe && !pinned)
}

/// Whether the leader of `epoch` may delete the file. A row above `synced` might yet be undone by a
/// power cut, and a pending column of this epoch might yet be committed.
pub fn is_due(trash: &Stored<Trash>, synced: Revision, epoch: u64) -> bool {
    trash.revision <= synced && !matches!(trash.row, Trash::Pending { epoch: own } if own >= epoch)
}

/// What to do about the trash of one disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Disposal {
    /// Have the node delete the files, and then drop the rows.
    Delete,
    /// Only drop the rows. Such a disk is emptied whole, or refused, if it ever returns.
    Drop,
    /// Release the disk, once the catalog places nothing on it.
    Release,
    Wait,
}

pub fn disposal(node: &Node) -> Disposal {
    match node.duty {
        Duty::Released | Duty::Forgotten => Disposal::Drop,
        _ if node.is_up() => Disposal::Delete,
        _ if node.replaced => Disposal::Release,
        _ => Disposal::Wait,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_revision_is_ripe_only_a_whole_age_after_it_was_seen() {
        let mut ages = Ages::new(Duration::from_secs(10));
        let ripe = [(5, 100), (6, 109), (7, 110), (8, 500)]
            .map(|(revision, seconds)| ages.ripe(revision, Duration::from_secs(seconds)));
        assert_eq!(ripe, [0, 0, 5, 7]);
    }
}
