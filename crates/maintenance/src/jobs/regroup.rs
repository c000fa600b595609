//! Decides which columns a rebalance moves in a cluster that has placement groups.

use regrow_catalog::rows::Segment;
use regrow_cluster::placement::{Zones, group_of};
use regrow_cluster::{Node, Roster};

use crate::plan::Action;

/// The moves that bring a segment to the members of its group. In whatever order they are made, none
/// bends the zone rule.
pub fn regroup(roster: &Roster, segment: &Segment) -> Vec<Action> {
    let (columns, parity_columns) = (segment.columns.len(), segment.parity_columns());
    let Some((group, table)) =
        group_of(roster, segment).zip(roster.groups.table(columns, parity_columns))
    else {
        return Vec::new();
    };
    let holds = |disk| segment.columns.iter().any(|placement| placement.disk == disk);
    if table.members(group).iter().all(|&disk| holds(disk)) {
        return Vec::new();
    }
    // A member that is full has a stand-in. One that is away is waited for.
    let is_fit = |node: &&Node| {
        holds(node.disk)
            || !node.state.is_up()
            || node.space.free_bytes >= segment.geometry.column_bytes()
    };
    let order = roster.groups.order(group).into_iter().filter_map(|disk| roster.get(disk));
    let mut ranked = Vec::from_iter(order.filter(is_fit));
    let mut zones = Zones::of(roster, [], parity_columns);
    let members = Vec::from_iter(std::iter::from_fn(|| zones.take(&mut ranked)).take(columns));
    let holders = segment.columns.iter().filter_map(|placement| roster.get(placement.disk));
    let mut givers =
        Vec::from_iter(holders.filter(|it| members.iter().all(|to| to.disk != it.disk)));
    let mut takers = Vec::from_iter(members.into_iter().filter(|node| !holds(node.disk)));

    let mut pairs = Vec::new();
    takers.retain(|&taker| {
        let neighbour = givers.iter().position(|giver| giver.zone == taker.zone);
        pairs.extend(neighbour.map(|position| (givers.remove(position), taker)));
        neighbour.is_none()
    });
    pairs.extend(givers.into_iter().zip(takers));
    pairs.retain(|(giver, taker)| giver.state.is_up() && taker.state.is_up());
    pairs.iter().map(|(from, to)| Action::Move { from: from.disk, to: Some(to.disk) }).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use regrow_cluster::fixtures::{self, DEAD, disk, node};
    use regrow_cluster::placement::{rank, rank_for_new};
    use regrow_types::DiskId;

    use super::*;
    use crate::plan::{Exclusions, Plan, plan};

    fn roster(nodes: usize) -> Roster {
        fixtures::roster(&Vec::from_iter(["a", "b", "c", "d", "e"].into_iter().cycle().take(nodes)))
    }

    fn place<'a>(roster: &'a Roster, number: u32, mut ranked: Vec<&'a Node>) -> Segment {
        let mut segment = fixtures::segment(number, &[0; 8]);
        let mut zones = Zones::of(roster, [], 2);
        for placement in &mut segment.columns {
            placement.disk = zones.take(&mut ranked).unwrap().disk;
        }
        segment
    }

    fn put(roster: &Roster, count: u32) -> Vec<Segment> {
        let put =
            |number: u32| place(roster, number, rank_for_new(roster, &number.to_le_bytes(), 8, 2));
        (0..count).map(put).collect()
    }

    fn carry_out(roster: &Roster, segment: &mut Segment, action: Action) {
        let Plan::Do(work) = plan(segment, action, roster, &Exclusions::default()) else {
            panic!("{action:?} is not possible for {segment:?}");
        };
        assert!(!work.crowded);
        work.targets.into_iter().for_each(|(index, disk)| segment.columns[index].disk = disk);
    }

    /// Returns how many columns have moved.
    fn rebalance(roster: &Roster, segments: &mut [Segment]) -> usize {
        let mut moves = 0;
        for segment in &mut *segments {
            for action in regroup(roster, segment).into_iter().rev() {
                carry_out(roster, segment, action);
                moves += 1;
            }
        }
        assert_in_groups(roster, segments);
        moves
    }

    fn assert_in_groups(roster: &Roster, segments: &[Segment]) {
        let table = roster.groups.table(8, 2).unwrap();
        for segment in segments {
            let disks = BTreeSet::from_iter(segment.columns.iter().map(|it| &it.disk));
            assert_eq!(
                disks,
                BTreeSet::from_iter(table.members(group_of(roster, segment).unwrap()))
            );
        }
    }

    #[test]
    fn puts_and_repairs_keep_to_the_groups_and_a_repair_is_shared_widely() {
        let mut roster = roster(200);
        let mut segments = put(&roster, 4000);
        assert_in_groups(&roster, &segments);
        for dead in 0..3 {
            node(&mut roster, dead).state = DEAD;
            fixtures::regroup(&mut roster);
            let mut helpers = BTreeSet::new();
            for segment in &mut segments {
                if segment.columns.iter().any(|it| it.disk == disk(dead)) {
                    helpers.extend(segment.columns.iter().map(|it| it.disk));
                    carry_out(&roster, segment, Action::Rebuild);
                }
            }
            assert!(helpers.len() > 150, "{}", helpers.len());
            assert_eq!(rebalance(&roster, &mut segments), 0);
        }
    }

    #[test]
    fn a_rebalance_gives_new_nodes_their_share_by_size_and_moves_little_else() {
        let mut segments = put(&roster(120), 4000);
        let mut roster = roster(130);
        for number in 125..130 {
            node(&mut roster, number).space.capacity_bytes *= 2;
        }
        fixtures::regroup(&mut roster);
        let moves = rebalance(&roster, &mut segments);
        let mut held = BTreeMap::<DiskId, usize>::new();
        for placement in segments.iter().flat_map(|segment| &segment.columns) {
            *held.entry(placement.disk).or_default() += 1;
        }
        let sum =
            |first: usize| (first..first + 5).map(|number| held[&disk(number)]).sum::<usize>();
        let share = 5 * 8 * 4000 / 135;
        assert!(sum(120).abs_diff(share) < share / 5 && sum(125).abs_diff(2 * share) < share / 2);
        assert!(moves <= (sum(120) + sum(125)) * 21 / 20, "{moves}");
    }

    #[test]
    fn a_rebalance_moves_segments_that_were_placed_at_random_to_groups() {
        let roster = roster(120);
        let scattered =
            |number: u32| place(&roster, number, rank(roster.open(), &number.to_le_bytes()));
        let moves = rebalance(&roster, &mut Vec::from_iter((0..300).map(scattered)));
        assert!((300..6 * 300).contains(&moves), "{moves}");
    }
}
