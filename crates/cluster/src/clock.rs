//! The time of day, and the age of the catalog's revisions.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use regrow_catalog::Revision;

/// Locks and lifecycle rules go by [`Cluster::now`](crate::Cluster::now), which allows for jumps.
pub fn unix_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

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
