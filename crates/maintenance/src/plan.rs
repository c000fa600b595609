//! Decides what is to be done for one segment: which columns to make, from which, and where.

use std::collections::{BTreeSet, HashSet};

use regrow_catalog::rows::{Placement, Segment};
use regrow_cluster::placement::{Zones, group_of, rank, rank_in_group};
use regrow_cluster::{Node, Roster};
use regrow_types::{ColumnIndex, DiskId};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// Rebuild every column that is gone, from one read.
    Rebuild,
    /// Move the column of one disk: to a given disk, or to the best there is.
    Move { from: DiskId, to: Option<DiskId> },
    /// Move a column out of a zone that holds too many.
    Spread,
    /// Rebuild the intact column of one disk from the others, in its own place.
    Drill(DiskId),
}

/// What a job has learned that the roster does not show.
#[derive(Debug, Clone, Default)]
pub struct Exclusions {
    /// Nodes whose columns are rebuilt without waiting for them to be declared dead.
    pub written_off: BTreeSet<DiskId>,
    pub failed_sources: BTreeSet<DiskId>,
    pub failed_targets: BTreeSet<DiskId>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Work {
    /// The columns that may be read, best first. For a copy, it is the one target's own.
    pub sources: Vec<ColumnIndex>,
    pub targets: Vec<(ColumnIndex, DiskId)>,
    /// There is no way around a slow source.
    pub patient: bool,
    /// Whether the segment will bend the zone rule afterwards.
    pub crowded: bool,
    /// No redundancy is at stake, so the room that is kept for repair may not be used.
    pub elective: bool,
}

impl Work {
    pub fn is_copy(&self) -> bool {
        self.sources.len() == 1
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Plan {
    Nothing,
    Do(Work),
    /// Fewer than k columns can be read.
    BeyondRepair {
        columns: usize,
    },
    /// No node can take the columns. `full` if some node could, but for its space.
    NoTarget {
        columns: usize,
        full: bool,
    },
    /// A drill would hide a real loss in its figures.
    Degraded,
}

pub fn plan(segment: &Segment, action: Action, roster: &Roster, exclusions: &Exclusions) -> Plan {
    let planner = Planner { segment, roster, exclusions };
    match action {
        Action::Rebuild => {
            planner.rebuild(&planner.indices(|placement| planner.is_gone(placement)))
        }
        Action::Move { from, to } => {
            match planner.indices(|placement| placement.disk == from)[..] {
                [index] if planner.is_readable(segment.columns[index]) => match to {
                    Some(to) => planner.planned_copy(index, to),
                    None => planner.copy(index, |_| true),
                },
                // A node that is to be emptied is not waited for.
                [index] if to.is_none() => planner.rebuild(&[index]),
                _ => Plan::Nothing,
            }
        }
        Action::Spread => planner.spread(),
        Action::Drill(disk) => planner.drill(disk),
    }
}

struct Planner<'a> {
    segment: &'a Segment,
    roster: &'a Roster,
    exclusions: &'a Exclusions,
}

impl<'a> Planner<'a> {
    fn indices(&self, test: impl Fn(Placement) -> bool) -> Vec<ColumnIndex> {
        (0..self.segment.columns.len()).filter(|&index| test(self.segment.columns[index])).collect()
    }

    fn is_gone(&self, placement: Placement) -> bool {
        self.roster.is_gone(placement) || self.exclusions.written_off.contains(&placement.disk)
    }

    fn is_readable(&self, placement: Placement) -> bool {
        // One that was written off though it seems up has failed a call a moment ago.
        let unanswering = self.roster.is_safe(placement) && self.is_gone(placement);
        self.roster.is_readable(placement)
            && !unanswering
            && !self.exclusions.failed_sources.contains(&placement.disk)
    }

    fn is_slow(&self, index: ColumnIndex) -> bool {
        self.owner(index).is_some_and(|node| node.shunned)
    }

    /// The room that is kept for repair is for columns that are not safe where they are.
    fn has_room(&self, node: &Node, index: ColumnIndex) -> bool {
        let bytes = self.segment.geometry.column_bytes();
        if self.is_elective(index) {
            node.space.free_bytes >= bytes
        } else {
            node.space.has_room_for_repair(bytes)
        }
    }

    fn is_elective(&self, index: ColumnIndex) -> bool {
        let placement = self.segment.columns[index];
        self.roster.is_safe(placement) && self.is_readable(placement)
    }

    fn owner(&self, index: ColumnIndex) -> Option<&'a Node> {
        self.roster.get(self.segment.columns[index].disk)
    }

    /// The zones of all columns but `leaving`.
    fn zones_without(&self, leaving: &[ColumnIndex]) -> Zones<'a> {
        let staying =
            self.segment.columns.iter().enumerate().filter(|(index, _)| !leaving.contains(index));
        Zones::of(
            self.roster,
            staying.map(|(_, placement)| placement.disk),
            self.segment.parity_columns(),
        )
    }

    /// The nodes that could take column `index`, whatever their space: a node holds one column.
    fn candidates(&self, index: ColumnIndex) -> impl Iterator<Item = &'a Node> {
        let own = self.segment.columns[index];
        self.roster.open().filter(move |node| {
            let has_a_column =
                self.segment.columns.iter().any(|placement| placement.disk == node.disk);
            let has_lost_this_one = own.lost && own.disk == node.disk;
            let is_excluded = self.exclusions.failed_targets.contains(&node.disk)
                || self.exclusions.written_off.contains(&node.disk);
            (!has_a_column || has_lost_this_one) && !is_excluded
        })
    }

    fn ranked(&self, index: ColumnIndex, wanted: impl Fn(&Node) -> bool) -> Vec<&'a Node> {
        let fit = self.candidates(index).filter(|node| self.has_room(node, index) && wanted(node));
        if let Some(group) = group_of(self.roster, self.segment) {
            let fit = HashSet::<DiskId>::from_iter(fit.map(|node| node.disk));
            return rank_in_group(self.roster, group, |node| fit.contains(&node.disk));
        }
        // Not the seed of the first placement, whose runner-up would always be chosen.
        rank(fit, &self.segment.column_id(index).to_key())
    }

    fn no_target(&self, indices: &[ColumnIndex]) -> Plan {
        let full = indices
            .iter()
            .any(|&index| self.candidates(index).any(|node| !self.has_room(node, index)));
        Plan::NoTarget { columns: indices.len(), full }
    }

    fn rebuild(&self, wanted: &[ColumnIndex]) -> Plan {
        if wanted.is_empty() {
            return Plan::Nothing;
        }
        let needed = self.segment.geometry.data_columns();
        let (copyable, readable): (Vec<_>, Vec<_>) = self
            .indices(|placement| self.is_readable(placement))
            .into_iter()
            .partition(|index| wanted.contains(index));
        // A failing disk that still serves a column is the cheapest source for it.
        if let Some(&index) = copyable.first() {
            let is_only_source = readable.len() < needed;
            let is_cheapest = wanted.len() == 1 && !self.is_slow(index);
            if is_only_source || is_cheapest {
                return self.copy(index, |_| true);
            }
        }
        if readable.len() < needed {
            return Plan::BeyondRepair { columns: wanted.len() };
        }
        let (slow, mut sources): (Vec<_>, Vec<_>) =
            readable.iter().partition(|&&index| self.is_slow(index));
        let patient = sources.len() < needed || readable.len() == needed;
        if sources.len() < needed {
            sources.extend(slow);
        }

        // A column goes back to the node of its name if it can, so those columns choose first.
        let is_home = |index: ColumnIndex, node: &Node| {
            self.owner(index).is_some_and(|owner| owner.name == node.name)
        };
        let mut order = wanted.to_vec();
        order.sort_by_cached_key(|&index| !self.candidates(index).any(|node| is_home(index, node)));
        let mut zones = self.zones_without(wanted);
        let mut targets = Vec::<(ColumnIndex, DiskId)>::new();
        for index in order {
            let mut ranked =
                self.ranked(index, |node| targets.iter().all(|&(_, disk)| disk != node.disk));
            ranked.sort_by_key(|node| !is_home(index, node));
            targets.extend(zones.take(&mut ranked).map(|node| (index, node.disk)));
        }
        if targets.is_empty() {
            return self.no_target(wanted);
        }
        Plan::Do(Work { sources, targets, patient, crowded: zones.is_crowded(), elective: false })
    }

    fn copy(&self, index: ColumnIndex, wanted: impl Fn(&Node) -> bool) -> Plan {
        let mut zones = self.zones_without(&[index]);
        match zones.take(&mut self.ranked(index, wanted)) {
            Some(node) => Plan::Do(Work {
                sources: vec![index],
                targets: vec![(index, node.disk)],
                patient: true,
                crowded: zones.is_crowded(),
                elective: self.is_elective(index),
            }),
            None => self.no_target(&[index]),
        }
    }

    /// Another job may have moved a column since the plan was made, to that disk or into its zone.
    /// The plan is then void, which is no failure.
    fn planned_copy(&self, index: ColumnIndex, to: DiskId) -> Plan {
        match self.copy(index, |node| node.disk == to) {
            _ if self.segment.columns.iter().any(|placement| placement.disk == to) => Plan::Nothing,
            Plan::Do(work) if work.crowded && !self.zones_without(&[]).is_crowded() => {
                Plan::Nothing
            }
            planned => planned,
        }
    }

    fn drill(&self, disk: DiskId) -> Plan {
        let Some(&index) = self.indices(|placement| placement.disk == disk).first() else {
            return Plan::Nothing;
        };
        if !(0..self.segment.columns.len()).all(|index| self.is_elective(index)) {
            return Plan::Degraded;
        }
        let is_willing =
            |node: &&Node| node.state.is_open() && !self.exclusions.failed_targets.contains(&disk);
        match self.roster.get(disk).filter(is_willing) {
            Some(node) if self.has_room(node, index) => Plan::Do(Work {
                sources: self.indices(|placement| placement.disk != disk),
                targets: vec![(index, disk)],
                patient: true,
                crowded: self.segment.crowded,
                elective: true,
            }),
            node => Plan::NoTarget { columns: 1, full: node.is_some() },
        }
    }

    fn spread(&self) -> Plan {
        let zones = self.zones_without(&[]);
        let in_crowd = |index: &ColumnIndex| {
            self.owner(*index)
                .is_some_and(|node| zones.count(&node.zone) > self.segment.parity_columns())
        };
        let movable =
            self.indices(|placement| self.is_readable(placement)).into_iter().find(in_crowd);
        match movable.map(|index| self.copy(index, |node| zones.excess_with(node) == 0)) {
            Some(work @ Plan::Do(_)) => work,
            _ => Plan::Nothing,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use regrow_cluster::disk::DiskState;
    use regrow_cluster::fixtures::{DEAD, FAILING, SUSPECT, disk, node, roster, segment};

    fn work(segment: &Segment, action: Action, roster: &Roster) -> Work {
        match plan(segment, action, roster, &Exclusions::default()) {
            Plan::Do(work) => work,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn a_suspect_node_is_rebuilt_only_once_it_is_dead_or_written_off() {
        let mut roster = roster(&[""; 5]);
        let segment = segment(0, &[0, 1, 2, 3]);
        node(&mut roster, 1).state = SUSPECT;
        assert_eq!(plan(&segment, Action::Rebuild, &roster, &Exclusions::default()), Plan::Nothing);
        let expected = Work {
            sources: vec![0, 2, 3],
            targets: vec![(1, disk(4))],
            patient: false,
            crowded: false,
            elective: false,
        };
        let exclusions = Exclusions { written_off: [disk(1)].into(), ..Exclusions::default() };
        assert_eq!(
            plan(&segment, Action::Rebuild, &roster, &exclusions),
            Plan::Do(expected.clone())
        );
        node(&mut roster, 1).state = DEAD;
        assert_eq!(work(&segment, Action::Rebuild, &roster), expected);
    }

    #[test]
    fn a_replacement_gets_its_own_column_even_when_another_needs_a_place() {
        let mut roster = roster(&[""; 5]);
        let segment = segment(0, &[0, 1, 2, 3]);
        [0, 3].iter().for_each(|&number| node(&mut roster, number).state = DEAD);
        node(&mut roster, 4).name = "n3".parse().unwrap();
        assert_eq!(work(&segment, Action::Rebuild, &roster).targets, [(3, disk(4))]);
    }

    #[test]
    fn a_failing_disk_is_copied_from_while_it_serves_and_rebuilt_once_it_does_not() {
        let mut roster = roster(&[""; 5]);
        let segment = segment(0, &[0, 1, 2, 3]);
        node(&mut roster, 1).state = DiskState { given_up: true, ..FAILING };
        assert_eq!(work(&segment, Action::Rebuild, &roster).sources, [1]);
        let exclusions = Exclusions { failed_sources: [disk(1)].into(), ..Exclusions::default() };
        let planned = plan(&segment, Action::Rebuild, &roster, &exclusions);
        assert!(matches!(planned, Plan::Do(work) if work.sources == [0, 2, 3]));
    }

    #[test]
    fn only_a_column_that_is_not_safe_gets_the_room_that_is_kept_for_repair() {
        let mut roster = roster(&[""; 5]);
        let segment = segment(0, &[0, 1, 2, 3]);
        let space = &mut node(&mut roster, 4).space;
        space.reserved_bytes = std::mem::take(&mut space.free_bytes);
        let drain = Action::Move { from: disk(0), to: None };
        let planned = plan(&segment, drain, &roster, &Exclusions::default());
        assert_eq!(planned, Plan::NoTarget { columns: 1, full: true });
        for state in [FAILING, DEAD] {
            node(&mut roster, 0).state = state;
            assert!(!work(&segment, drain, &roster).elective);
        }
    }

    #[test]
    fn what_cannot_be_done_is_told_apart() {
        let mut roster = roster(&[""; 5]);
        let segment = segment(0, &[0, 1, 2, 3]);
        let planned =
            |roster: &Roster| plan(&segment, Action::Rebuild, roster, &Exclusions::default());
        node(&mut roster, 0).state = DEAD;
        node(&mut roster, 4).space.free_bytes = 1;
        assert_eq!(planned(&roster), Plan::NoTarget { columns: 1, full: true });
        node(&mut roster, 4).state = DEAD;
        assert_eq!(planned(&roster), Plan::NoTarget { columns: 1, full: false });
        [1, 2].iter().for_each(|&number| node(&mut roster, number).state = SUSPECT);
        assert_eq!(planned(&roster), Plan::BeyondRepair { columns: 1 });
    }

    #[test]
    fn a_slow_helper_is_used_only_where_it_must_be() {
        let mut roster = roster(&[""; 4]);
        let mut segment = segment(0, &[0, 1, 2, 3]);
        segment.columns[0].lost = true;
        node(&mut roster, 1).shunned = true;
        assert_eq!(work(&segment, Action::Rebuild, &roster).sources, [2, 3]);
        segment.columns[3].lost = true;
        let work = work(&segment, Action::Rebuild, &roster);
        assert_eq!((work.sources, work.patient), (vec![2, 1], true));
    }

    #[test]
    fn a_planned_move_that_another_job_has_overtaken_is_dropped() {
        let roster = roster(&["a", "a", "b", "c", "a", "b"]);
        let segment = segment(0, &[0, 1, 2, 3]);
        let action = |to| Action::Move { from: disk(3), to: Some(disk(to)) };
        assert_eq!(work(&segment, action(5), &roster).targets, [(3, disk(5))]);
        for taken in [2, 4] {
            assert_eq!(
                plan(&segment, action(taken), &roster, &Exclusions::default()),
                Plan::Nothing
            );
        }
    }

    #[test]
    fn a_crowded_zone_gives_up_a_column_once_another_has_room() {
        let mut roster = roster(&["a", "a", "a", "b", "a", "b"]);
        let segment = segment(0, &[0, 1, 2, 3]);
        let spread = work(&segment, Action::Spread, &roster);
        assert_eq!(
            (spread.is_copy(), spread.targets, spread.crowded),
            (true, vec![(0, disk(5))], false)
        );
        node(&mut roster, 5).state = SUSPECT;
        assert_eq!(plan(&segment, Action::Spread, &roster, &Exclusions::default()), Plan::Nothing);
    }
}
