//! Placement groups: the few sets of nodes that the segments of a large cluster are kept on.
//!
//! If every segment picked its nodes at random, almost any r + 1 disks that fail together would have
//! a segment in common. A *group* is only a number, from which an order of all nodes follows. Its
//! members are the first n that keep the zone rule, and the next stands in for one that leaves. So a
//! repair takes all columns of a group to one disk, and nothing about groups has to be stored.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use regrow_catalog::rows;
use regrow_types::checksum::Crc64;
use regrow_types::{DiskId, Zone};

use crate::chance::{scramble, uniform};

/// How many nodes share the repair of one, and how evenly the groups fill the disks, both grow with this.
const GROUPS_PER_NODE: usize = 100;
/// With fewer nodes, so many groups would still have most sets of r + 1 in common.
const LEAST_NODES: usize = 100;
/// A group's members are looked for among about this many times as many nodes.
const SHORTLIST: f64 = 3.0;

#[derive(Debug, PartialEq)]
struct Member {
    disk: DiskId,
    /// It follows from the name, so a new disk takes the places of the old one.
    seed: u64,
    zone: Zone,
    weight: f64,
}

/// The members of every group, for one shape of code.
#[derive(Debug)]
pub struct Table {
    members: Vec<Vec<DiskId>>,
    groups_of: HashMap<DiskId, Vec<u32>>,
}

/// The default is that of a small cluster, which has no groups.
#[derive(Debug, Default)]
pub struct Groups {
    members: Vec<Member>,
    /// Also those that have left, since the number of groups must not fall.
    names: usize,
    /// By columns and parity columns.
    tables: Mutex<HashMap<(usize, usize), Arc<Table>>>,
}

impl PartialEq for Groups {
    fn eq(&self, other: &Self) -> bool {
        (&self.members, self.names) == (&other.members, other.names)
    }
}

impl Member {
    fn draw(&self, group: u64) -> f64 {
        uniform(scramble(self.seed ^ group))
    }

    /// The lowest comes first. A node's chance of that is in proportion to its weight.
    fn score(&self, group: u64) -> f64 {
        -self.draw(group).ln() / self.weight
    }
}

fn in_order<'a>(members: impl Iterator<Item = &'a Member>, group: u64) -> Vec<&'a Member> {
    let mut scored = Vec::from_iter(members.map(|member| (member.score(group), member)));
    scored.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    scored.into_iter().map(|(_, member)| member).collect()
}

/// The first of `ordered`, with at most `limit` in each zone.
fn first_of(ordered: &[&Member], columns: usize, limit: usize) -> Vec<DiskId> {
    let mut chosen = Vec::<&Member>::new();
    for &next in ordered {
        let neighbours = chosen.iter().filter(|it| it.zone == next.zone).count();
        if chosen.len() < columns && (neighbours < limit || next.zone.as_str().is_empty()) {
            chosen.push(next);
        }
    }
    chosen.into_iter().map(|member| member.disk).collect()
}

impl Groups {
    /// `counts` says whether a disk is meant to hold data, and has not been given up.
    pub fn of<'a>(
        rows: impl Iterator<Item = &'a rows::Node> + Clone,
        counts: impl Fn(DiskId) -> bool,
    ) -> Self {
        let names = BTreeSet::from_iter(rows.clone().map(|row| &row.name)).len();
        let member = |row: &rows::Node| Member {
            disk: row.disk,
            seed: scramble(Crc64::of(row.name.as_str().as_bytes())),
            zone: row.zone.clone(),
            weight: row.capacity_bytes.max(1) as f64,
        };
        let members = Vec::from_iter(rows.filter(|row| counts(row.disk)).map(member));
        // A cluster does not lose its groups with a few nodes.
        if names < LEAST_NODES || members.len() < LEAST_NODES / 2 {
            return Self::default();
        }
        Self { members, names, tables: Mutex::default() }
    }

    pub fn exist(&self) -> bool {
        !self.members.is_empty()
    }

    /// All disks, in the order in which they hold the group's columns.
    pub fn order(&self, group: u32) -> Vec<DiskId> {
        in_order(self.members.iter(), scramble(group.into())).iter().map(|it| it.disk).collect()
    }

    pub fn table(&self, columns: usize, parity_columns: usize) -> Option<Arc<Table>> {
        let work_out = || Arc::new(self.work_out(columns, parity_columns));
        let shape = (columns, parity_columns);
        self.exist().then(|| self.tables.lock().entry(shape).or_insert_with(work_out).clone())
    }

    fn work_out(&self, columns: usize, parity_columns: usize) -> Table {
        // With too few zones, the rule is bent as little as can be.
        let all = Vec::from_iter(&self.members);
        let fits = |limit: &usize| first_of(&all, columns, *limit).len() == columns;
        let limit = (parity_columns..columns).find(fits).unwrap_or(columns);
        let highest = SHORTLIST * columns as f64 / all.iter().map(|it| it.weight).sum::<f64>();
        let members_of = |group: usize| {
            let group = scramble(group as u64);
            // The first test spares nearly all logarithms, since -ln(x) is never below 1 - x.
            let is_early = |it: &&Member| {
                1.0 - it.draw(group) <= highest * it.weight && it.score(group) <= highest
            };
            let members =
                first_of(&in_order(self.members.iter().filter(is_early), group), columns, limit);
            if members.len() == columns {
                return members;
            }
            first_of(&in_order(self.members.iter(), group), columns, limit)
        };
        let members = Vec::from_iter((0..self.names * GROUPS_PER_NODE / columns).map(members_of));
        let mut groups_of = HashMap::<DiskId, Vec<u32>>::new();
        for (group, disks) in (0..).zip(&members) {
            disks.iter().for_each(|&disk| groups_of.entry(disk).or_default().push(group));
        }
        Table { members, groups_of }
    }
}

impl Table {
    pub fn count(&self) -> u32 {
        self.members.len() as u32
    }

    pub fn members(&self, group: u32) -> &[DiskId] {
        &self.members[group as usize]
    }

    /// The group that has most of `disks`. A segment on those belongs to it.
    pub fn nearest(&self, disks: impl Iterator<Item = DiskId>) -> Option<u32> {
        let groups = disks.filter_map(|disk| self.groups_of.get(&disk)).flatten();
        let mut groups = Vec::from_iter(groups.copied());
        groups.sort_unstable();
        // Of equals the last is taken, and that must not change when groups are added.
        groups.chunk_by(|a, b| a == b).rev().max_by_key(|same| same.len()).map(|same| same[0])
    }
}
