//! What the nodes as a whole can do for the puts of a pool.

use regrow_types::{Zone, limits};

use super::filling::fill;
use super::rebalance::rebalanced;
use super::rooms::{Rooms, ZoneNodes};
use super::solve::longest;
use crate::roster::{Roster, Space};

/// Room counts as running out once it is less than this part of what the nodes hold.
const SCARCE: f64 = 0.25;
/// A difference of less than this part is within the error of the estimates.
const NOTICEABLE: f64 = 0.1;

/// All that matters here of a code.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Shape {
    pub data_columns: usize,
    pub parity_columns: usize,
}

impl Shape {
    pub fn columns(self) -> usize {
        self.data_columns + self.parity_columns
    }

    /// A put needs k + 1 columns, and r + 1 copies of its record.
    pub fn least_nodes_up(self) -> usize {
        self.data_columns.max(self.parity_columns) + 1
    }
}

/// Why puts fail.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    TooFewNodes {
        members: usize,
    },
    TooFewUp {
        up: usize,
    },
    /// Small puts may still fit.
    NoRoom,
}

/// What more can fail before puts do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Survival {
    /// Any this many nodes.
    pub failures: usize,
    /// Any one zone. `None` if no node names a zone.
    pub zone_loss: Option<bool>,
}

/// Some zones fill before the others, and puts then bend the zone rule.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ZoneRisk<'a> {
    pub zones: Vec<&'a Zone>,
    /// The most that can be put until then. 0 if it has happened.
    pub safe_bytes: u64,
}

/// Nothing here costs more than a fixed number of passes over the nodes.
pub struct Capacity<'a> {
    members: usize,
    /// Those of the open nodes, which `zones` and `rooms` know by their place here.
    spaces: Vec<Space>,
    zones: Vec<ZoneNodes<'a>>,
    rooms: Rooms,
}

impl<'a> Capacity<'a> {
    pub fn of(roster: &'a Roster) -> Self {
        let open: Vec<_> = roster.open().collect();
        let spaces: Vec<_> = open.iter().map(|node| node.space).collect();
        Self {
            members: roster.nodes().filter(|node| node.state.is_member()).count(),
            zones: ZoneNodes::all(&open),
            rooms: Rooms::of(&spaces),
            spaces,
        }
    }

    /// How many bytes of large objects can still be put.
    pub fn usable_bytes(&self, shape: Shape) -> u64 {
        self.usable_in(self.rooms.clone(), shape)
    }

    /// What a rebalance would add to `usable_bytes`. 0 if that is not worth the traffic.
    pub fn rebalance_gain_bytes(&self, shape: Shape, usable_bytes: u64) -> u64 {
        if self.spaces.len() <= shape.columns() {
            return 0;
        }
        let after = rebalanced(&self.spaces, &self.zones, shape.columns(), shape.parity_columns);
        let gain = self.usable_in(Rooms::of(&after), shape).saturating_sub(usable_bytes);
        let held = self.held_length(shape) * shape.data_columns as f64;
        let least = NOTICEABLE * (usable_bytes as f64).max(NOTICEABLE * held);
        if gain as f64 > least { gain } else { 0 }
    }

    pub fn survival(&self, shape: Shape) -> Result<Survival, Obstacle> {
        let up = self.spaces.len();
        self.check_nodes(shape)?;
        let has_room = |node: &usize| !self.spaces[*node].is_full();
        let nodes_with_room = (0..up).filter(has_room).count();
        // A put goes without a column for a node that is away, but never for one that is full.
        let spare = |up: usize, with_room: usize| match with_room == up {
            true => up.checked_sub(shape.least_nodes_up()),
            false => with_room.checked_sub(shape.columns()),
        };
        let left = self.rooms.longest(self.written_columns(shape));
        let is_spent = left < SCARCE * self.held_length(shape)
            && left * (shape.data_columns as f64) < limits::SEGMENT_BYTES as f64;
        let failures = spare(up, nodes_with_room).filter(|_| !is_spent);
        let failures = failures.ok_or(Obstacle::NoRoom)?;

        let survives = |zone: &ZoneNodes| {
            let with_room = nodes_with_room - zone.nodes.iter().copied().filter(has_room).count();
            match zone.is_named() {
                true => spare(up - zone.nodes.len(), with_room).is_some(),
                // Each of these is a zone of its own.
                false => failures > 0 || with_room == nodes_with_room,
            }
        };
        let has_zones = self.zones.iter().any(ZoneNodes::is_named);
        Ok(Survival { failures, zone_loss: has_zones.then(|| self.zones.iter().all(survives)) })
    }

    /// Only for want of room, and only if that has happened or is near.
    pub fn zone_risk(&self, shape: Shape) -> Option<ZoneRisk<'a>> {
        let limit = shape.parity_columns as f64;
        let places = self.zones.iter().map(|zone| zone.bound(limit).min(zone.nodes.len() as f64));
        if places.sum::<f64>() < shape.columns() as f64 || self.survival(shape).is_err() {
            return None;
        }
        let room =
            |node: usize| if self.spaces[node].is_full() { 0.0 } else { self.rooms.each[node] };
        let in_zone = |zone: &ZoneNodes, length: f64| {
            zone.sum(|node| room(node).min(length)).min(zone.bound(limit * length))
        };
        let safe = longest(shape.columns(), |length| {
            self.zones.iter().map(|zone| in_zone(zone, length)).sum()
        });
        let is_near = safe < SCARCE * self.held_length(shape);
        let comes_first = safe < (1.0 - NOTICEABLE) * self.rooms.longest(shape.columns());
        let beyond = safe * (1.0 + NOTICEABLE) + 1.0;
        let runs_out = |zone: &&ZoneNodes| {
            let places = limit.min(zone.nodes.len() as f64);
            zone.is_named() && in_zone(zone, beyond) < places * beyond * 0.999
        };
        (is_near && comes_first).then(|| ZoneRisk {
            zones: self.zones.iter().filter(runs_out).map(|zone| zone.name).collect(),
            safe_bytes: (safe * shape.data_columns as f64) as u64,
        })
    }

    fn check_nodes(&self, shape: Shape) -> Result<(), Obstacle> {
        match (self.members, self.spaces.len()) {
            (members, _) if members < shape.columns() => Err(Obstacle::TooFewNodes { members }),
            (_, up) if up < shape.least_nodes_up() => Err(Obstacle::TooFewUp { up }),
            _ => Ok(()),
        }
    }

    fn usable_in(&self, rooms: Rooms, shape: Shape) -> u64 {
        if self.check_nodes(shape).is_err() {
            return 0;
        }
        let length = fill(rooms, &self.zones, self.written_columns(shape), shape.parity_columns);
        (length * shape.data_columns as f64) as u64
    }

    /// With fewer than n nodes up, a put writes to them all.
    fn written_columns(&self, shape: Shape) -> usize {
        shape.columns().min(self.spaces.len())
    }

    /// What the nodes hold, as the length in all of columns of this shape.
    fn held_length(&self, shape: Shape) -> f64 {
        let used: f64 = self.spaces.iter().map(|space| space.used_bytes as f64).sum();
        used / shape.columns() as f64
    }
}
