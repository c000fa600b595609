//! What a rebalance aims for, and the space that the nodes have once it is done.

use std::collections::HashMap;

use super::rooms::{RESERVE, ZoneNodes};
use super::solve::{Group, divide};
use crate::roster::{FileSystem, Space};

/// Divides `total_bytes` in proportion to `capacities`. No node gets more than `most_bytes`, which
/// is one column of each segment.
pub fn shares(capacities: &[u64], total_bytes: u64, most_bytes: u64) -> Vec<u64> {
    let mut capacity_left: u128 = capacities.iter().map(|&bytes| u128::from(bytes)).sum();
    let mut bytes_left = total_bytes;
    // The largest come first, so that what they cannot hold is shared among the others.
    let mut order: Vec<usize> = (0..capacities.len()).collect();
    order.sort_by_key(|&node| std::cmp::Reverse(capacities[node]));
    let mut shares = vec![0; capacities.len()];
    for node in order {
        let capacity = u128::from(capacities[node]);
        let share = u128::from(bytes_left) * capacity / capacity_left.max(1);
        shares[node] = most_bytes.min(share as u64);
        bytes_left -= shares[node];
        capacity_left -= capacity;
    }
    shares
}

/// A rebalance brings all nodes equally near to their shares, as far as their room and the zone rule
/// allow. This takes every segment to have `columns`.
pub fn rebalanced(
    spaces: &[Space],
    zones: &[ZoneNodes],
    columns: usize,
    zone_limit: usize,
) -> Vec<Space> {
    let total_bytes = spaces.iter().map(|space| space.used_bytes).fold(0, u64::saturating_add);
    let capacities: Vec<u64> = spaces.iter().map(|space| space.capacity_bytes).collect();
    let shares = shares(&capacities, total_bytes, total_bytes / columns as u64);
    let total = total_bytes as f64;
    let length = total / columns as f64;
    let used = |node: usize| spaces[node].used_bytes as f64;
    let most = |node: usize| {
        let room = spaces[node].free_bytes as f64 / (1.0 + RESERVE);
        (used(node) + room).min(length.max(used(node)))
    };
    let limit = zone_limit as f64 * length;
    let rule_can_hold = zones.iter().map(|zone| zone.bound(limit).min(zone.sum(most))).sum::<f64>()
        >= total * 0.999;
    let groups: Vec<_> = (zones.iter())
        .map(|zone| {
            let limit = if rule_can_hold { limit } else { limit.max(zone.sum(used)) };
            Group { nodes: &zone.nodes, least: 0.0, most: zone.bound(limit) }
        })
        .collect();
    let surplus = |point: f64| (2.0 * point - 1.0) * length;
    let held = divide(total, &groups, surplus, |node, surplus| {
        (shares[node] as f64 + surplus).clamp(0.0, most(node))
    });

    let mut growth_by_system = HashMap::<u64, f64>::new();
    for (node, space) in spaces.iter().enumerate() {
        if let Some(system) = space.file_system {
            *growth_by_system.entry(system.id).or_default() += held[node] - used(node);
        }
    }
    let after = |(space, held): (&Space, f64)| {
        let room = space.free_bytes as f64 + space.reserved_bytes as f64;
        let room = room + space.used_bytes as f64 - held;
        let file_system = space.file_system.map(|system| FileSystem {
            free_bytes: (system.free_bytes as f64 - growth_by_system[&system.id]) as u64,
            ..system
        });
        let free_bytes = (room - RESERVE * held) as u64;
        let reserved_bytes = (room as u64).saturating_sub(free_bytes);
        Space { used_bytes: held as u64, free_bytes, reserved_bytes, file_system, ..*space }
    };
    spaces.iter().zip(held).map(after).collect()
}
