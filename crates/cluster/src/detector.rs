//! Decides each disk's condition from evidence: heartbeats, what its node says of it, and calls.
//!
//! Time is counted only while the coordinator itself is running and most disks are up. So neither a
//! pause, a jump of the clock nor a partition leads to a mass rebuild.

use std::collections::BTreeMap;
use std::time::Duration;

use regrow_catalog::rows;
use regrow_types::DiskId;

use crate::disk::{Condition, DiskState, Intent};

const SUSPECT_AFTER: Duration = Duration::from_secs(3);
/// Beyond this many nodes all times grow, so that together they send no more heartbeats.
const BRISK_NODES: u32 = 400;
/// After a mass failure, how long the nodes get to reconnect before time counts again.
const RECONNECT_TIME: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy)]
pub struct Timing {
    pub dead_after: Duration,
    nodes: u32,
}

impl Timing {
    pub const fn new(dead_after: Duration) -> Self {
        Self { dead_after, nodes: 0 }
    }

    pub fn suspect_after(self) -> Duration {
        (SUSPECT_AFTER * self.nodes.max(BRISK_NODES) / BRISK_NODES).min(self.dead_after / 2)
    }

    pub fn heartbeat_interval(self) -> Duration {
        self.suspect_after() / 6
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Evidence {
    /// With what the node says of its disk: `Up`, `Failing` or `Unreadable`.
    Heartbeat(Condition),
    /// The node has fallen silent, or said that it is leaving.
    Doubt,
    /// It failed a call that an operator is waiting for. Earlier failed calls still count.
    Suspicion,
    Answered,
    Unanswered,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Reach {
    Fine,
    /// A call has failed. So far that may only mean that the node has died.
    Missed,
    /// A heartbeat has come since.
    MissedAndHeard,
    Blocked,
}

#[derive(Debug)]
struct Watch {
    /// What the last heartbeat said, or `Silent`.
    reported: Condition,
    reach: Reach,
    silence: Duration,
    /// It runs down slowly while the disk is up, so one that keeps relapsing is given up too.
    failing_time: Duration,
    given_up: bool,
}

impl Watch {
    fn new(given_up: bool) -> Self {
        Self {
            reported: Condition::Silent,
            reach: Reach::Fine,
            silence: Duration::ZERO,
            failing_time: Duration::ZERO,
            given_up,
        }
    }

    fn condition(&self) -> Condition {
        match (self.reported, self.reach) {
            (Condition::Silent, _) => Condition::Silent,
            (_, Reach::Blocked) => Condition::Unreachable,
            (reported, _) => reported,
        }
    }

    fn observe(&mut self, evidence: Evidence) {
        self.reach = match (evidence, self.reach) {
            (Evidence::Answered, _) => Reach::Fine,
            (_, Reach::Blocked)
            | (Evidence::Unanswered | Evidence::Suspicion, Reach::MissedAndHeard) => Reach::Blocked,
            (Evidence::Doubt, _) => Reach::Fine,
            (Evidence::Suspicion, _) => Reach::Missed,
            (Evidence::Unanswered, _) if self.reported != Condition::Silent => Reach::Missed,
            (Evidence::Heartbeat(_), Reach::Missed) => Reach::MissedAndHeard,
            (_, reach) => reach,
        };
        match evidence {
            Evidence::Heartbeat(reported) => {
                self.reported = reported;
                self.silence = Duration::ZERO;
            }
            Evidence::Doubt | Evidence::Suspicion => self.reported = Condition::Silent,
            Evidence::Answered | Evidence::Unanswered => {}
        }
        self.given_up &= self.condition() != Condition::Up;
    }

    fn pass(&mut self, step: Duration, timing: Timing) {
        self.silence += step;
        if self.silence >= timing.suspect_after() {
            self.observe(Evidence::Doubt);
        }
        self.failing_time = match self.condition() {
            Condition::Up => self.failing_time.saturating_sub(step / 4),
            Condition::Silent => self.failing_time,
            _ => (self.failing_time + step).min(timing.dead_after),
        };
    }

    /// How much of the grace time it has used. `None` if it is up, or has been given up.
    fn waited(&self) -> Option<Duration> {
        match self.condition() {
            _ if self.given_up => None,
            Condition::Up => None,
            Condition::Silent => Some(self.silence),
            _ => Some(self.failing_time),
        }
    }
}

#[derive(Debug)]
pub struct Detector {
    pub timing: Timing,
    watches: BTreeMap<DiskId, Watch>,
    last_tick: Duration,
    /// While this is not zero, no disk is given up.
    truce: Duration,
    cut_off: bool,
}

impl Detector {
    pub fn new(timing: Timing) -> Self {
        Self {
            timing,
            watches: BTreeMap::new(),
            last_tick: Duration::ZERO,
            truce: Duration::ZERO,
            cut_off: false,
        }
    }

    /// Watches the current disks among `rows`. One that is new is silent until it is heard, and
    /// given up if the catalog says so.
    pub fn watch<'a>(&mut self, rows: impl IntoIterator<Item = &'a rows::Node>) {
        let mut old = std::mem::take(&mut self.watches);
        for row in rows.into_iter().filter(|row| row.is_current()) {
            self.watches.insert(row.disk, old.remove(&row.disk).unwrap_or(Watch::new(row.dead)));
        }
        self.timing.nodes = self.watches.len() as u32;
    }

    /// Returns whether the disk's condition has changed.
    pub fn observe(&mut self, disk: DiskId, evidence: Evidence) -> bool {
        let Some(watch) = self.watches.get_mut(&disk) else { return false };
        let before = watch.condition();
        watch.observe(evidence);
        watch.condition() != before
    }

    /// Lets time pass. It should be called at least once in each heartbeat interval, since a longer
    /// gap counts as just one. `tolerated` is the most lost nodes that any pool survives.
    pub fn tick(&mut self, now: Duration, tolerated: usize) {
        let step = now.saturating_sub(self.last_tick).min(self.timing.heartbeat_interval());
        self.last_tick = now;
        self.watches.values_mut().for_each(|watch| watch.pass(step, self.timing));

        // When most disks fail, and more than the codes allow for, the cause is likely a shared one.
        let most_are = |bad: fn(Condition) -> bool| {
            let awaited = self.watches.values().filter(|watch| !watch.given_up);
            let bad_count = awaited.clone().filter(|watch| bad(watch.condition())).count();
            let good_count = awaited.count() - bad_count;
            bad_count > good_count && (bad_count > tolerated || good_count == 0)
        };
        let mass_failure = most_are(|condition| condition != Condition::Up);
        self.cut_off =
            most_are(|condition| matches!(condition, Condition::Silent | Condition::Unreachable));
        self.truce = if mass_failure { RECONNECT_TIME } else { self.truce.saturating_sub(step) };

        for watch in self.watches.values_mut() {
            let Some(waited) = watch.waited() else { continue };
            if mass_failure {
                watch.failing_time = Duration::ZERO;
                if watch.condition() == Condition::Silent {
                    watch.silence = Duration::ZERO;
                }
            } else if self.truce.is_zero() && waited >= self.timing.dead_after {
                watch.given_up = true;
            }
        }
    }

    pub fn state(&self, row: &rows::Node) -> DiskState {
        let intent = Intent::of(row);
        match self.watches.get(&row.disk) {
            Some(watch) => {
                DiskState { intent, condition: watch.condition(), given_up: watch.given_up }
            }
            None => DiskState { intent, ..DiskState::UNKNOWN },
        }
    }

    /// Whether too many disks are not up for any to be given up.
    pub fn is_mass_failure(&self) -> bool {
        self.truce == RECONNECT_TIME
    }

    /// Whether most nodes are silent or out of reach, so that the fault may be this coordinator's.
    pub fn is_cut_off(&self) -> bool {
        // All may have been heard since the last tick.
        self.cut_off && self.watches.values().any(|watch| watch.condition() != Condition::Up)
    }

    /// Whether a disk is about to be given up. Nodes that fail together were last heard up to an
    /// interval apart, and waiting for all of them lets each segment be rebuilt from one read.
    pub fn is_settling(&self) -> bool {
        let horizon = 2 * self.timing.heartbeat_interval();
        let mut waits = self.watches.values().filter_map(Watch::waited);
        self.truce.is_zero() && waits.any(|waited| waited + horizon >= self.timing.dead_after)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::Condition::{Failing, Silent, Unreachable, Up};
    use super::*;
    use crate::fixtures::{disk, row};

    struct Run {
        detector: Detector,
        now: Duration,
        /// The disks whose heartbeats report a problem.
        failing: Range<usize>,
    }

    impl Run {
        fn new() -> Self {
            let detector = Detector::new(Timing::new(Duration::from_secs(60)));
            let mut run = Self { detector, now: Duration::ZERO, failing: 0..0 };
            run.detector.watch(&Vec::from_iter((0..8).map(row)));
            run.pass(10, 0..8);
            run
        }

        fn pass(&mut self, seconds: u32, beating: Range<usize>) {
            for _ in 0..seconds * 4 {
                for number in beating.clone() {
                    let reported = if self.failing.contains(&number) { Failing } else { Up };
                    self.detector.observe(disk(number), Evidence::Heartbeat(reported));
                }
                self.now += Duration::from_millis(250);
                self.detector.tick(self.now, 2);
            }
        }

        fn state(&self, number: usize) -> (Condition, bool) {
            let state = self.detector.state(&row(number));
            (state.condition, state.given_up)
        }
    }

    #[test]
    fn a_silent_node_is_given_up_after_the_grace_time() {
        let mut run = Run::new();
        for (seconds, expected) in
            [(2, (Up, false)), (2, (Silent, false)), (55, (Silent, false)), (2, (Silent, true))]
        {
            run.pass(seconds, 1..8);
            assert_eq!(run.state(0), expected);
        }
        run.pass(1, 0..8);
        assert_eq!(run.state(0), (Up, false));
    }

    #[test]
    fn a_pause_of_the_coordinator_is_nobodys_silence() {
        let mut run = Run::new();
        run.now += Duration::from_secs(3600);
        run.pass(1, 0..0);
        assert!((0..8).all(|number| run.state(number) == (Up, false)));
    }

    #[test]
    fn after_a_partition_the_grace_time_starts_again() {
        let mut run = Run::new();
        run.pass(600, 0..1);
        assert!(run.detector.is_cut_off());
        run.pass(59, 0..7);
        assert_eq!(run.state(7), (Silent, false));
        run.pass(2, 0..7);
        assert_eq!(run.state(7), (Silent, true));
    }

    #[test]
    fn a_disk_that_keeps_relapsing_is_given_up() {
        let mut run = Run::new();
        for given_up in [false, false, true] {
            run.failing = 0..1;
            run.pass(25, 0..8);
            assert_eq!(run.state(0), (Failing, given_up));
            run.failing = 0..0;
            run.pass(10, 0..8);
            assert_eq!(run.state(0), (Up, false));
        }
    }

    #[test]
    fn none_is_given_up_while_most_disks_fail() {
        let mut run = Run::new();
        run.failing = 0..5;
        run.pass(600, 0..8);
        assert!(run.detector.is_mass_failure() && !run.detector.is_cut_off());
        assert_eq!(run.state(0), (Failing, false));
    }

    #[test]
    fn only_a_node_that_is_heard_between_two_failed_calls_is_unreachable() {
        let mut run = Run::new();
        for _ in 0..2 {
            run.detector.observe(disk(0), Evidence::Unanswered);
            run.detector.observe(disk(1), Evidence::Unanswered);
            run.pass(1, 1..8);
        }
        assert_eq!([run.state(0), run.state(1)], [(Up, false), (Unreachable, false)]);
        run.pass(60, 1..8);
        assert_eq!(run.state(1), (Unreachable, true));
        run.detector.observe(disk(1), Evidence::Answered);
        assert_eq!(run.state(1), (Up, false));
    }
}
