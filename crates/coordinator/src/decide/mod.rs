//! The coordinator's decisions: who is dead, what is next and where it goes.
//!
//! Everything here is a plain function of state and of a time that is passed in. Nothing reads a
//! clock, draws a random number or does I/O, so a simulation can drive it.

pub mod admission;
pub(crate) mod balance;
pub mod chore;
pub mod copies;
pub mod garbage;
pub mod liveness;
pub mod placement;

use std::collections::BTreeMap;

use liveness::Liveness;
use regrow_catalog::rows::{Duty, Placement};
use regrow_types::{DiskId, NodeName, Zone};

/// What is known of a disk and its node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Node {
    pub disk: DiskId,
    pub name: NodeName,
    pub zone: Zone,
    pub liveness: Liveness,
    pub duty: Duty,
    /// Another disk has taken its name. It counts as dead.
    pub replaced: bool,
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
}

impl Node {
    pub fn is_up(&self) -> bool {
        self.liveness == Liveness::Up
    }

    /// Whether it is meant to hold data, though it may be away.
    pub fn is_member(&self) -> bool {
        self.duty == Duty::Active && !self.replaced
    }

    /// Whether it can take new data now.
    pub fn is_open(&self) -> bool {
        self.is_up() && self.is_member()
    }

    pub fn has_room_for_repair(&self, bytes: u64) -> bool {
        self.space.free_bytes.saturating_add(self.space.reserved_bytes) >= bytes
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
        self.nodes().filter(|node| node.is_open())
    }

    pub fn get(&self, disk: DiskId) -> Option<&Node> {
        self.0.get(&disk)
    }

    /// Every disk that has had this name.
    pub fn named<'a>(&'a self, name: &'a NodeName) -> impl Iterator<Item = &'a Node> {
        self.nodes().filter(move |node| node.name == *name && node.duty != Duty::Forgotten)
    }

    pub fn liveness(&self, disk: DiskId) -> Liveness {
        self.get(disk).map_or(Liveness::Dead, |node| node.liveness)
    }

    pub fn is_readable(&self, placement: Placement) -> bool {
        !placement.lost && self.liveness(placement.disk) == Liveness::Up
    }

    /// Whether waiting will not bring the column back.
    pub fn is_gone(&self, placement: Placement) -> bool {
        placement.lost || self.liveness(placement.disk) == Liveness::Dead
    }

    /// Whether a copy of a record on `disk` counts towards r + 1.
    pub fn keeps_records(&self, disk: DiskId) -> bool {
        self.get(disk).is_some_and(|node| node.is_member() && node.liveness != Liveness::Dead)
    }
}

#[cfg(test)]
pub(crate) mod fixtures {
    use regrow_catalog::rows::Segment;
    use regrow_types::{Geometry, PoolId, SegmentId};

    use super::*;

    pub fn disk(number: usize) -> DiskId {
        DiskId((number as u64 + 1).to_be_bytes())
    }

    /// Nodes that are up and empty, one for each zone given.
    pub fn roster(zones: &[&str]) -> Roster {
        let space = Space { free_bytes: 1 << 40, capacity_bytes: 1 << 40, ..Space::default() };
        let node = |(number, zone): (usize, &&str)| {
            let (name, zone) = (format!("n{number}").parse().unwrap(), zone.parse().unwrap());
            (
                disk(number),
                Node {
                    disk: disk(number),
                    name,
                    zone,
                    liveness: Liveness::Up,
                    duty: Duty::Active,
                    replaced: false,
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
