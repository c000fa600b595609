//! Decides from heartbeats who is up, suspect or dead.
//!
//! Silence is counted only while the coordinator itself is running and in touch with the cluster.
//! So neither a pause, a jump of the clock nor a partition leads to a mass rebuild.

use std::collections::BTreeMap;
use std::time::Duration;

use regrow_types::DiskId;

const LONGEST_SUSPECT_AFTER: Duration = Duration::from_secs(3);
/// After a mass silence, how long the nodes get to reconnect before silence counts again.
const RECONNECT_TIME: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Liveness {
    Up,
    Suspect,
    Dead,
}

#[derive(Debug, Clone, Copy)]
pub struct Timing {
    pub dead_after: Duration,
}

impl Timing {
    pub fn suspect_after(self) -> Duration {
        LONGEST_SUSPECT_AFTER.min(self.dead_after / 2)
    }

    pub fn heartbeat_interval(self) -> Duration {
        self.suspect_after() / 6
    }
}

#[derive(Debug)]
struct Watch {
    liveness: Liveness,
    silence: Duration,
}

#[derive(Debug)]
pub struct Detector {
    timing: Timing,
    watches: BTreeMap<DiskId, Watch>,
    last_tick: Duration,
    /// While this is not zero, nobody is declared dead.
    truce: Duration,
}

impl Detector {
    pub fn new(timing: Timing) -> Self {
        Self { timing, watches: BTreeMap::new(), last_tick: Duration::ZERO, truce: Duration::ZERO }
    }

    /// Watches exactly these disks. One that is new is suspect until it is heard, or dead if the
    /// catalog says so.
    pub fn watch(&mut self, disks: impl IntoIterator<Item = (DiskId, bool)>) {
        let mut old = std::mem::take(&mut self.watches);
        for (disk, dead) in disks {
            let new = Watch {
                liveness: if dead { Liveness::Dead } else { Liveness::Suspect },
                silence: Duration::ZERO,
            };
            self.watches.insert(disk, old.remove(&disk).unwrap_or(new));
        }
    }

    pub fn heard(&mut self, disk: DiskId) {
        self.watches
            .entry(disk)
            .and_modify(|watch| *watch = Watch { liveness: Liveness::Up, silence: Duration::ZERO });
    }

    /// The node said that it is leaving, or does not answer. It is suspect until it is heard again.
    pub fn doubt(&mut self, disk: DiskId) {
        if let Some(watch) =
            self.watches.get_mut(&disk).filter(|watch| watch.liveness == Liveness::Up)
        {
            watch.liveness = Liveness::Suspect;
        }
    }

    /// Lets time pass. It should be called at least once in each heartbeat interval, since a longer
    /// gap counts as just one. `tolerated` is the most lost nodes that any pool survives.
    pub fn tick(&mut self, now: Duration, tolerated: usize) {
        let step = now.saturating_sub(self.last_tick).min(self.timing.heartbeat_interval());
        self.last_tick = now;
        for watch in self.watches.values_mut() {
            watch.silence += step;
            if watch.liveness == Liveness::Up && watch.silence >= self.timing.suspect_after() {
                watch.liveness = Liveness::Suspect;
            }
        }
        let count =
            |liveness| self.watches.values().filter(|watch| watch.liveness == liveness).count();
        let (up, suspect) = (count(Liveness::Up), count(Liveness::Suspect));
        // When most nodes are silent, and more than the codes allow for, the fault is likelier ours.
        let cut_off = suspect > up && (suspect > tolerated || up == 0);
        self.truce = if cut_off { RECONNECT_TIME } else { self.truce.saturating_sub(step) };
        for watch in self.watches.values_mut().filter(|watch| watch.liveness == Liveness::Suspect) {
            if cut_off {
                watch.silence = Duration::ZERO;
            } else if self.truce.is_zero() && watch.silence >= self.timing.dead_after {
                watch.liveness = Liveness::Dead;
            }
        }
    }

    /// A disk that is not watched is dead.
    pub fn liveness(&self, disk: DiskId) -> Liveness {
        self.watches.get(&disk).map_or(Liveness::Dead, |watch| watch.liveness)
    }

    /// Whether too many nodes are silent for their silence to count.
    pub fn is_cut_off(&self) -> bool {
        self.truce == RECONNECT_TIME
    }

    /// Whether a node is about to be declared dead. Nodes that fail together were last heard up to
    /// an interval apart, and waiting for all of them lets each segment be rebuilt from one read.
    pub fn is_settling(&self) -> bool {
        let horizon = 2 * self.timing.heartbeat_interval();
        let dying = |watch: &Watch| {
            watch.liveness == Liveness::Suspect && watch.silence + horizon >= self.timing.dead_after
        };
        self.truce.is_zero() && self.watches.values().any(dying)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decide::fixtures::disk;

    struct Run {
        detector: Detector,
        now: Duration,
    }

    impl Run {
        fn new() -> Self {
            let mut run = Self {
                detector: Detector::new(Timing { dead_after: Duration::from_secs(60) }),
                now: Duration::ZERO,
            };
            run.detector.watch((0..8).map(|number| (disk(number), false)));
            run.pass(10, 0..8);
            run
        }

        fn pass(&mut self, seconds: u32, beating: std::ops::Range<usize>) {
            for _ in 0..seconds * 4 {
                beating.clone().for_each(|number| self.detector.heard(disk(number)));
                self.now += Duration::from_millis(250);
                self.detector.tick(self.now, 2);
            }
        }
    }

    #[test]
    fn silence_makes_a_node_suspect_and_then_dead() {
        let mut run = Run::new();
        for (seconds, expected) in [
            (2, Liveness::Up),
            (2, Liveness::Suspect),
            (55, Liveness::Suspect),
            (2, Liveness::Dead),
        ] {
            run.pass(seconds, 1..8);
            assert_eq!(run.detector.liveness(disk(0)), expected);
        }
        run.pass(1, 0..8);
        assert_eq!(run.detector.liveness(disk(0)), Liveness::Up);
    }

    #[test]
    fn a_pause_of_the_coordinator_is_nobodys_silence() {
        let mut run = Run::new();
        run.now += Duration::from_secs(3600);
        run.pass(1, 0..0);
        assert!((0..8).all(|number| run.detector.liveness(disk(number)) == Liveness::Up));
    }

    #[test]
    fn after_a_partition_the_grace_time_starts_again() {
        let mut run = Run::new();
        run.pass(600, 0..1);
        assert!(run.detector.is_cut_off());
        run.pass(59, 0..7);
        assert_eq!(run.detector.liveness(disk(7)), Liveness::Suspect);
        run.pass(2, 0..7);
        assert_eq!(run.detector.liveness(disk(7)), Liveness::Dead);
    }
}
