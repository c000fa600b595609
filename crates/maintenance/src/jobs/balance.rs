//! Decides which columns a rebalance moves, so that each node's share follows its capacity.

use std::collections::BTreeMap;

use regrow_catalog::rows::Segment;
use regrow_cluster::Roster;
use regrow_cluster::capacity::shares;
use regrow_cluster::placement::Zones;
use regrow_types::DiskId;

use crate::plan::Action;

/// How far each open node is above its share, as moves are planned.
pub struct Balance<'a> {
    roster: &'a Roster,
    surplus_bytes: BTreeMap<DiskId, i128>,
    /// Whether a column may go to a node that has its share, or leave one that lacks it.
    relaxed: bool,
}

impl<'a> Balance<'a> {
    /// `held_bytes` has what each open node holds, and `most_bytes` is one column of each segment.
    pub fn new(roster: &'a Roster, held_bytes: &BTreeMap<DiskId, u64>, most_bytes: u64) -> Self {
        let capacity =
            |disk: &DiskId| roster.get(*disk).map_or(0, |node| node.space.capacity_bytes);
        let capacities: Vec<u64> = held_bytes.keys().map(capacity).collect();
        let shares = shares(&capacities, held_bytes.values().sum(), most_bytes);
        let surplus_bytes = (held_bytes.iter().zip(shares))
            .map(|((&disk, &held), share)| (disk, i128::from(held) - i128::from(share)))
            .collect();
        Self { roster, surplus_bytes, relaxed: false }
    }

    /// For when no direct move is left: a node may lack columns only of segments that the nodes with
    /// a surplus are not in.
    pub fn relaxed(self) -> Self {
        Self { relaxed: true, ..self }
    }

    /// The move that `segment` should make, if any. Unless it is relaxed, columns go only from above
    /// a share to below one, so none moves twice. None goes into a zone that has its r columns.
    pub fn plan(&mut self, segment: &Segment) -> Option<Action> {
        let bytes = i128::from(segment.geometry.column_bytes());
        let disks = || segment.columns.iter().map(|placement| placement.disk);
        let zones = Zones::of_segment(self.roster, segment);
        let with_surplus =
            |disk: DiskId| Some((*self.surplus_bytes.get(&disk)?, self.roster.get(disk)?));

        let readable = segment.columns.iter().filter(|placement| !placement.lost);
        let mut givers: Vec<_> = readable
            .filter_map(|placement| with_surplus(placement.disk))
            .filter(|(surplus, _)| self.relaxed || *surplus > 0)
            .collect();
        givers.sort_by_key(|(surplus, _)| -surplus);
        let (from, to) = givers.into_iter().find_map(|(surplus, giver)| {
            let takers = self
                .surplus_bytes
                .keys()
                .filter(|&&disk| disks().all(|held| held != disk))
                .filter_map(|&disk| with_surplus(disk));
            let allowed = takers
                .filter(|(_, taker)| taker.zone == giver.zone || zones.excess_with(taker) == 0);
            let (least, taker) = allowed.min_by_key(|(surplus, _)| *surplus)?;
            ((self.relaxed || least < 0) && surplus - least > bytes)
                .then_some((giver.disk, taker.disk))
        })?;
        self.surplus_bytes.entry(from).and_modify(|surplus| *surplus -= bytes);
        self.surplus_bytes.entry(to).and_modify(|surplus| *surplus += bytes);
        Some(Action::Move { from, to: Some(to) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use regrow_cluster::fixtures::{disk, roster, segment};

    #[test]
    fn a_new_node_gets_its_share_and_nothing_else_moves() {
        let roster = roster(&[""; 10]);
        let segments: Vec<_> = (0..900)
            .map(|number| {
                segment(number, &[0, 1, 2, 3].map(|offset| (number as usize + offset) % 9))
            })
            .collect();
        let bytes = segments[0].geometry.column_bytes();
        let held = (0..10)
            .map(|number| (disk(number), if number < 9 { 400 * bytes } else { 0 }))
            .collect();
        let mut balance = Balance::new(&roster, &held, 900 * bytes);
        let moves: Vec<_> = segments.iter().filter_map(|segment| balance.plan(segment)).collect();
        assert_eq!(moves.len(), 360);
        assert!(
            moves
                .iter()
                .all(|action| matches!(action, Action::Move { to, .. } if *to == Some(disk(9))))
        );
        assert!(balance.surplus_bytes.values().all(|&surplus| surplus == 0));
    }
}
