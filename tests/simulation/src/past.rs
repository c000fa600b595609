//! What only the checks know of a disk.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use regrow_catalog::{File, Revision};
use regrow_cluster::disk::Condition;

use crate::time::ms;

/// How much longer than a silence a firewall takes to detect: two calls must fail.
const FIREWALL_ALLOWANCE: Duration = ms(1000);

/// A file that an order has removed.
pub struct Deletion {
    pub file: File,
    /// The revision that the gate had read before it looked at anything.
    pub revision: Revision,
}

#[derive(Default)]
pub struct Past {
    /// Files that a fault has taken, and when. The catalog may rightly still count on them.
    pub destroyed: BTreeMap<File, Duration>,
    /// Those of them that went when the whole disk returned old.
    pub rolled_back: BTreeSet<File>,
    /// Those of these that an inventory has had the chance to miss.
    pub inventoried: BTreeSet<File>,
    /// Those that have yet to be judged.
    pub deletions: Vec<Deletion>,
    pub returned_old: bool,
    pub was_released: bool,
    /// As each of the two coordinators could have found it.
    pub seen_from: [Sight; 2],
}

#[derive(Default)]
pub struct Sight {
    /// When the coordinator could last have read the disk.
    pub last_readable: Duration,
    /// When it could last have written to it too.
    pub last_sound: Duration,
    /// When it last took a heartbeat of its node.
    pub last_heard: Duration,
    last_condition: Option<Condition>,
    /// When its node last changed what it says, or answered.
    last_news: Duration,
}

impl Sight {
    /// `condition` is what a heartbeat says now, if one gets through.
    pub fn note(&mut self, now: Duration, condition: Option<Condition>, is_firewalled: bool) {
        let before = std::mem::replace(&mut self.last_condition, condition);
        let Some(condition) = condition else { return };
        // A firewall can be detected only from when the node behind it claims to be well.
        if before != Some(condition) || !is_firewalled {
            self.last_news = now;
        }
        if now <= self.last_news + FIREWALL_ALLOWANCE {
            self.credit(now, condition);
        }
    }

    /// No heartbeat came while one was held up, so the coordinator begins anew with the next.
    pub fn note_gap(&mut self) {
        self.last_condition = None;
    }

    /// Notes that the coordinator has reason to think that the disk is in `condition` now.
    pub fn credit(&mut self, now: Duration, condition: Condition) {
        if condition != Condition::Unreadable {
            self.last_readable = now;
        }
        if condition == Condition::Up {
            self.last_sound = now;
        }
    }
}
