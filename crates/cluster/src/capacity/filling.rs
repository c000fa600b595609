//! Follows placement until the nodes are full, with data as a fluid.
//!
//! Placement draws nodes by their free space and keeps the zone rule while it can. So it uses up
//! small disks and small zones sooner than it must, and an ideal packing would promise too much.

use super::rooms::{Rooms, ZoneNodes};
use super::solve::{Group, divide};

/// The chances of the nodes are worked out anew about this often.
const STEPS: f64 = 32.0;
/// A step is cut short where a shared file system runs out, but not to less than this part of it.
const SHORTEST_STEP: f64 = 0.125;

/// The length in all of the columns that will fit, at `columns` to a segment.
pub fn fill(mut rooms: Rooms, zones: &[ZoneNodes], columns: usize, zone_limit: usize) -> f64 {
    let ideal = rooms.longest(columns);
    let step = ideal / STEPS;
    let mut filled = 0.0;
    loop {
        let rest = rooms.longest(columns);
        if rest <= step.max(1.0) || filled >= ideal {
            return ideal.min(filled + rest);
        }
        let shares = chances(&rooms.each, zones, columns as f64, zone_limit as f64, step);
        let length = rooms.until_one_is_spent(&shares).clamp(step * SHORTEST_STEP, step);
        rooms.take(&shares, length);
        filled += length;
    }
}

/// The part of the segments of the next `step` in which each node gets a column.
///
/// The ranking of nodes is a race, in which each arrives at a rate of its free space. A node is
/// taken if it has arrived by the time when as many as `columns` are expected to have.
fn chances(rooms: &[f64], zones: &[ZoneNodes], columns: f64, limit: f64, step: f64) -> Vec<f64> {
    let most = |node: usize| (rooms[node] / step).min(1.0);
    let places: Vec<f64> = zones.iter().map(|zone| zone.sum(most)).collect();
    let within =
        |limit| zones.iter().zip(&places).map(move |(zone, all)| zone.bound(limit).min(*all));
    // The zone rule is bent as little as can be, and only once every zone has its limit.
    let mut bent = limit;
    while bent < columns && within(bent).sum::<f64>() < columns {
        bent += 1.0;
    }
    let bounds = within(bent - 1.0).zip(within(bent));
    let groups: Vec<_> = (zones.iter().zip(bounds))
        .map(|(zone, (least, most))| Group {
            nodes: &zone.nodes,
            least: if bent > limit { least } else { 0.0 },
            most,
        })
        .collect();
    // Hardly a node has arrived at the earliest time, and one with a single byte has at the latest.
    let earliest = 1e-6 / rooms.iter().sum::<f64>();
    let time = |point: f64| earliest * (50.0 / earliest).powf(point);
    divide(columns, &groups, time, |node, time| (1.0 - (-rooms[node] * time).exp()).min(most(node)))
}
