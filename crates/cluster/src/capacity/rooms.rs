//! The bytes that puts can still write to each node, and how the nodes are grouped.

use std::collections::BTreeMap;

use regrow_types::Zone;

use super::solve::longest;
use crate::roster::{Node, Space};

/// A node keeps this part of what it holds free for repair, as the protocol says.
pub const RESERVE: f64 = 0.1;

/// The nodes of one zone, by their numbers. The empty name has those that are in none.
pub struct ZoneNodes<'a> {
    pub name: &'a Zone,
    pub nodes: Vec<usize>,
}

impl<'a> ZoneNodes<'a> {
    pub fn all(nodes: &[&'a Node]) -> Vec<Self> {
        let mut zones = BTreeMap::<_, Vec<_>>::new();
        for (number, node) in nodes.iter().enumerate() {
            zones.entry(node.zone.as_str()).or_default().push(number);
        }
        let zone = |numbers: Vec<usize>| Self { name: &nodes[numbers[0]].zone, nodes: numbers };
        zones.into_values().map(zone).collect()
    }

    pub fn is_named(&self) -> bool {
        !self.name.as_str().is_empty()
    }

    /// `limit`, if the zone rule applies to these nodes.
    pub fn bound(&self, limit: f64) -> f64 {
        if self.is_named() { limit } else { f64::INFINITY }
    }

    pub fn sum(&self, value: impl Fn(usize) -> f64) -> f64 {
        self.nodes.iter().map(|&node| value(node)).sum()
    }
}

/// Nodes that draw on the same room. Most are alone.
#[derive(Clone)]
struct Sharers {
    nodes: Vec<usize>,
    room: f64,
}

#[derive(Clone)]
pub struct Rooms {
    /// What each node could take if the others took nothing.
    pub each: Vec<f64>,
    sharers: Vec<Sharers>,
}

impl Rooms {
    pub fn of(spaces: &[Space]) -> Self {
        // Each byte that is put adds to the reserve.
        let each: Vec<f64> =
            spaces.iter().map(|space| space.free_bytes as f64 / (1.0 + RESERVE)).collect();
        let mut by_system = BTreeMap::<_, Vec<_>>::new();
        for (node, space) in spaces.iter().enumerate() {
            let system = space.file_system.map(|system| system.id).ok_or(node);
            by_system.entry(system).or_default().push(node);
        }
        let share = |nodes: Vec<usize>| {
            let systems = nodes.iter().filter_map(|&node| spaces[node].file_system);
            // The reserves overlap, since each node leaves only its own free.
            let reserve = RESERVE / nodes.len() as f64;
            let used: f64 = nodes.iter().map(|&node| spaces[node].used_bytes as f64).sum();
            let room = match systems.map(|system| system.free_bytes).min() {
                Some(free) if nodes.len() > 1 => (free as f64 - reserve * used) / (1.0 + reserve),
                _ => each[nodes[0]],
            };
            Sharers { nodes, room }
        };
        let mut rooms = Self { sharers: by_system.into_values().map(share).collect(), each };
        rooms.take(&vec![0.0; spaces.len()], 0.0);
        rooms
    }

    /// How long columns can be in all, if each segment has `columns` and they are placed ideally.
    pub fn longest(&self, columns: usize) -> f64 {
        let room = |sharers: &Sharers, length: f64| {
            let apart: f64 = sharers.nodes.iter().map(|&node| self.each[node].min(length)).sum();
            apart.min(sharers.room)
        };
        longest(columns, |length| self.sharers.iter().map(|sharers| room(sharers, length)).sum())
    }

    /// The length at which a shared file system runs out, if each node gets its part of `shares`.
    pub fn until_one_is_spent(&self, shares: &[f64]) -> f64 {
        let shared = self.sharers.iter().filter(|it| it.nodes.len() > 1 && it.room > 0.0);
        let length =
            |it: &Sharers| it.room / it.nodes.iter().map(|&node| shares[node]).sum::<f64>();
        shared.map(length).fold(f64::INFINITY, f64::min)
    }

    /// Writes columns of `length` in all, of which each node gets its part of `shares`.
    pub fn take(&mut self, shares: &[f64], length: f64) {
        for Sharers { nodes, room } in &mut self.sharers {
            let taken: f64 = nodes.iter().map(|&node| shares[node] * length).sum();
            *room = (*room - taken).max(0.0);
            for &node in &*nodes {
                self.each[node] = (self.each[node] - shares[node] * length).clamp(0.0, *room);
            }
        }
    }
}
