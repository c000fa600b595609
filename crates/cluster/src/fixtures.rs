//! Ready-made rosters and segments, for tests.

use regrow_catalog::rows::{self, Duty, Placement, Segment};
use regrow_types::{DiskId, Geometry, PoolId, SegmentId, Zone};

use crate::disk::{Condition, DiskState};
use crate::groups::Groups;
use crate::roster::{Node, Roster, Space};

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
        level: 0,
        capacity_bytes: 0,
    }
}

pub const SUSPECT: DiskState = DiskState { condition: Condition::Silent, ..DiskState::SOUND };
pub const DEAD: DiskState = DiskState { given_up: true, ..SUSPECT };
pub const FAILING: DiskState = DiskState { condition: Condition::Failing, ..DiskState::SOUND };

/// Nodes that are up and empty, one for each zone given.
pub fn roster(zones: &[&str]) -> Roster {
    let space = Space { free_bytes: 1 << 40, capacity_bytes: 1 << 40, ..Space::default() };
    let node = |(number, zone): (usize, &&str)| {
        let name = format!("n{number}").parse().unwrap();
        let zone = zone.parse().unwrap();
        (
            disk(number),
            Node { disk: disk(number), name, zone, state: DiskState::SOUND, shunned: false, space },
        )
    };
    let disks = zones.iter().enumerate().map(node).collect();
    let mut roster = Roster { disks, ..Roster::default() };
    regroup(&mut roster);
    roster
}

/// Works the groups out again, after nodes have changed.
pub fn regroup(roster: &mut Roster) {
    let as_row = |node: &Node| rows::Node {
        disk: node.disk,
        name: node.name.clone(),
        zone: node.zone.clone(),
        capacity_bytes: node.space.capacity_bytes,
        ..row(0)
    };
    let rows = Vec::from_iter(roster.nodes().map(as_row));
    roster.groups = Groups::of(rows.iter(), |disk| roster.state(disk).keeps_records()).into();
}

pub fn node(roster: &mut Roster, number: usize) -> &mut Node {
    roster.disks.get_mut(&disk(number)).unwrap()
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
