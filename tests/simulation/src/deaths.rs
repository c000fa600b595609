//! No disk is given up before its grace time has truly passed, nor by a coordinator that is cut off.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use regrow_cluster::Roster;
use regrow_types::DiskId;

use crate::host::{Host, TIMING};

/// Watches one run of one coordinator.
pub struct Deaths {
    last_look: Duration,
    started: Duration,
    roster: Arc<Roster>,
    failing_time: BTreeMap<DiskId, Duration>,
    /// As of the last look.
    silence: BTreeMap<DiskId, Duration>,
}

impl Deaths {
    pub fn new(now: Duration) -> Self {
        Self {
            last_look: now,
            started: now,
            roster: Arc::default(),
            failing_time: BTreeMap::new(),
            silence: BTreeMap::new(),
        }
    }

    pub fn check(&mut self, host: &Host) {
        let world = &host.process.world;
        let now = world.time.now();
        let passed = now - std::mem::replace(&mut self.last_look, now);
        let Some(parts) = host.process.parts.get() else { return };
        let roster = parts.cluster.view().roster.clone();
        let before = std::mem::replace(&mut self.roster, roster);
        // The detector counts whole ticks, and a leap of its clock as one interval.
        let rounding = TIMING.heartbeat_interval() * (1 + host.leaps);
        for node in self.roster.nodes() {
            let heard = world.disk(node.disk).past.seen_from[host.process.wire.host].last_heard;
            let mut waited = now - heard.max(self.started);
            let earlier_silence = self.silence.insert(node.disk, waited).unwrap_or_default();
            // It may also have fallen silent just after it was given up for failing.
            if node.state.is_failing() || before.state(node.disk).is_failing() {
                let total = self.failing_time.entry(node.disk).or_default();
                *total += passed;
                // It may have been given up for its silence, just before it was heard to fail.
                waited = (*total).max(earlier_silence + passed).max(waited);
            }
            let is_watched = parts.cluster.view().rows[&node.disk].is_current();
            if is_watched && node.state.given_up && !before.state(node.disk).given_up {
                world.note("disk given up", (host.process.wire.host, node.disk));
                assert!(waited + rounding >= TIMING.dead_after, "an early death");
                let any_is_up = before.nodes().any(|node| node.state.is_up());
                assert!(any_is_up, "a death while cut off from all");
            }
        }
    }
}
