//! The coordinator's decisions: which disks count, what is next and where it goes.
//!
//! Everything here is a plain function of state and of a time that is passed in. Nothing reads a
//! clock, draws a random number or does I/O, so a simulation can drive it.

pub mod admission;
pub(crate) mod balance;
pub mod chore;
pub mod copies;
pub mod detector;
pub mod disk;
pub mod garbage;
pub mod placement;

use std::collections::BTreeMap;

use disk::{DiskState, Intent};
use regrow_catalog::rows::Placement;
use regrow_types::{DiskId, NodeName, Zone};

/// What is known of a disk and its node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Node {
    pub disk: DiskId,
    pub name: NodeName,
    pub zone: Zone,
    pub state: DiskState,
    /// It was too slow a moment ago.
    pub shunned: bool,
    pub space: Space,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Space {
    pub used_bytes: u64,
    /// What puts may use.
    pub free_bytes: u64,
    /// What repair may use beyond that.
    pub reserved_bytes: u64,
    pub capacity_bytes: u64,
    /// 0 where the file system has no limit on files.
    pub inodes: u64,
    pub free_inodes: u64,
}

impl Space {
    pub fn has_room_for_repair(self, bytes: u64) -> bool {
        self.free_bytes.saturating_add(self.reserved_bytes) >= bytes
    }

    /// Whether little is left. A large disk that others fill matters only once Regrow could fill the rest.
    pub fn is_low_on_bytes(self) -> bool {
        let least = (self.capacity_bytes / 10).min(1 << 30).max(self.used_bytes / 5);
        self.free_bytes.saturating_add(self.reserved_bytes) < least
    }

    pub fn is_low_on_inodes(self) -> bool {
        self.inodes > 0 && self.free_inodes < (self.inodes / 10).clamp(64, 200_000)
    }
}

/// Every disk that the catalog knows.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Roster(pub BTreeMap<DiskId, Node>);

impl Roster {
    pub fn nodes(&self) -> impl Iterator<Item = &Node> + Clone {
        self.0.values()
    }

    pub fn open(&self) -> impl Iterator<Item = &Node> + Clone {
        self.nodes().filter(|node| node.state.is_open())
    }

    pub fn get(&self, disk: DiskId) -> Option<&Node> {
        self.0.get(&disk)
    }

    /// For messages. A disk that is not known goes by its id.
    pub fn name(&self, disk: DiskId) -> String {
        self.get(disk).map_or_else(|| disk.to_string(), |node| node.name.to_string())
    }

    /// Every disk that has had this name.
    pub fn named<'a>(&'a self, name: &'a NodeName) -> impl Iterator<Item = &'a Node> {
        self.nodes()
            .filter(move |node| node.name == *name && node.state.intent != Intent::Forgotten)
    }

    pub fn state(&self, disk: DiskId) -> DiskState {
        self.get(disk).map_or(DiskState::UNKNOWN, |node| node.state)
    }

    pub fn is_readable(&self, placement: Placement) -> bool {
        !placement.lost && self.state(placement.disk).serves()
    }

    /// Whether the column counts as redundancy.
    pub fn is_safe(&self, placement: Placement) -> bool {
        !placement.lost && self.state(placement.disk).is_up()
    }

    /// Whether the column is not worth waiting for.
    pub fn is_gone(&self, placement: Placement) -> bool {
        placement.lost || self.state(placement.disk).given_up
    }
}

#[cfg(test)]
pub(crate) mod fixtures {
    use regrow_catalog::rows::{self, Duty, Segment};
    use regrow_types::{Geometry, PoolId, SegmentId};

    use super::*;

    pub fn disk(number: usize) -> DiskId {
        DiskId((number as u64 + 1).to_be_bytes())
    }

    pub fn row(number: usize) -> rows::Node {
        rows::Node {
            disk: disk(number),
            name: format!("n{number}").parse().unwrap(),
            url: String::new(),
            zone: Zone::default(),
            dead: false,
            replaced: false,
            duty: Duty::Active,
        }
    }

    pub const SUSPECT: DiskState =
        DiskState { condition: disk::Condition::Silent, ..DiskState::SOUND };
    pub const DEAD: DiskState = DiskState { given_up: true, ..SUSPECT };
    pub const FAILING: DiskState =
        DiskState { condition: disk::Condition::Failing, ..DiskState::SOUND };

    /// Nodes that are up and empty, one for each zone given.
    pub fn roster(zones: &[&str]) -> Roster {
        let space = Space { free_bytes: 1 << 40, capacity_bytes: 1 << 40, ..Space::default() };
        let node = |(number, zone): (usize, &&str)| {
            let name = format!("n{number}").parse().unwrap();
            let zone = zone.parse().unwrap();
            (
                disk(number),
                Node {
                    disk: disk(number),
                    name,
                    zone,
                    state: DiskState::SOUND,
                    shunned: false,
                    space,
                },
            )
        };
        Roster(zones.iter().enumerate().map(node).collect())
    }

    pub fn node(roster: &mut Roster, number: usize) -> &mut Node {
        roster.0.get_mut(&disk(number)).unwrap()
    }

    /// A segment with two parity columns, on the given nodes.
    pub fn segment(number: u32, nodes: &[usize]) -> Segment {
        Segment {
            id: SegmentId(u128::from(number).to_be_bytes()),
            pool: PoolId::default(),
            geometry: Geometry::full(nodes.len(), nodes.len() - 2, 1, 1 << 20),
            checksums: vec![0; nodes.len()],
            columns: nodes
                .iter()
                .map(|&number| Placement { disk: disk(number), generation: 1, lost: false })
                .collect(),
            generation: 1,
            crowded: false,
        }
    }
}
