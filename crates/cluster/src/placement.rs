//! Decides which nodes get a segment's columns or a record's copies.

use std::collections::HashMap;

use regrow_catalog::rows::Segment;
use regrow_types::checksum::Crc64;
use regrow_types::{DiskId, Zone};

use crate::chance::{scramble, uniform};
use crate::roster::{Node, Roster};

/// A new segment goes to the emptiest of this many groups, which evens out the disks.
const GROUP_CHOICES: u64 = 4;

fn draw(seed: u64, disk: DiskId) -> u64 {
    scramble(seed ^ scramble(u64::from_le_bytes(disk.0)))
}

/// Orders `nodes` at random, with `seed` as the only source of chance. A node's chance to come
/// early is in proportion to its free space. Shunned nodes come last.
pub fn rank<'a>(nodes: impl Iterator<Item = &'a Node>, seed: &[u8]) -> Vec<&'a Node> {
    let seed = Crc64::of(seed);
    let score =
        |node: &Node| -uniform(draw(seed, node.disk)).ln() / (node.space.free_bytes as f64 + 1.0);
    let mut scored: Vec<_> = nodes.map(|node| (score(node), node)).collect();
    scored.sort_unstable_by(|a, b| a.1.shunned.cmp(&b.1.shunned).then(a.0.total_cmp(&b.0)));
    scored.into_iter().map(|(_, node)| node).collect()
}

/// The open nodes, in the order in which they should get the columns of a new segment.
pub fn rank_for_new<'a>(
    roster: &'a Roster,
    seed: &[u8],
    columns: usize,
    parity_columns: usize,
) -> Vec<&'a Node> {
    let Some(table) = roster.groups.table(columns, parity_columns) else {
        return rank(roster.open(), seed);
    };
    let room = |node: &Node| match node.state.is_open() && !node.shunned && !node.space.is_full() {
        true => node.space.free_bytes as f64 / node.space.capacity_bytes.max(1) as f64,
        // A stand-in would make the segment an exception.
        false => -(columns as f64),
    };
    let rate = |group: u32| {
        let members = table.members(group).iter().filter_map(|&disk| roster.get(disk));
        (members.map(room).sum::<f64>(), group)
    };
    let seed = Crc64::of(seed);
    let choices =
        (0..GROUP_CHOICES).map(|it| (scramble(seed ^ it) % u64::from(table.count())) as u32);
    let (_, group) =
        choices.map(rate).max_by(|a, b| a.0.total_cmp(&b.0)).expect("there are choices");
    let mut ranked = rank_in_group(roster, group, |node| node.state.is_open());
    ranked.sort_by_key(|node| node.space.is_full());
    ranked
}

/// The group that a segment belongs to, if the cluster has groups.
pub fn group_of(roster: &Roster, segment: &Segment) -> Option<u32> {
    let table = roster.groups.table(segment.columns.len(), segment.parity_columns())?;
    table.nearest(segment.columns.iter().map(|placement| placement.disk))
}

/// The `wanted` nodes in the group's order. Shunned nodes come last.
pub fn rank_in_group(roster: &Roster, group: u32, wanted: impl Fn(&Node) -> bool) -> Vec<&Node> {
    let nodes = roster.groups.order(group).into_iter().filter_map(|disk| roster.get(disk));
    let mut ranked = Vec::from_iter(nodes.filter(|node| wanted(node)));
    ranked.sort_by_key(|node| node.shunned);
    ranked
}

/// Gives chosen nodes their column numbers, evenly whatever their free space. Some columns cost
/// more disk reads to repair than others, and each node should get the mean.
pub fn shuffle(nodes: &mut [&Node], seed: &[u8]) {
    let seed = !Crc64::of(seed);
    nodes.sort_unstable_by_key(|node| draw(seed, node.disk));
}

/// How many of a segment's columns each zone holds. A node without a zone counts for none.
#[derive(Debug, Clone)]
pub struct Zones<'a> {
    counts: HashMap<&'a Zone, usize>,
    /// The most that one zone should hold.
    limit: usize,
}

impl<'a> Zones<'a> {
    pub fn of(roster: &'a Roster, disks: impl IntoIterator<Item = DiskId>, limit: usize) -> Self {
        let mut zones = Self { counts: HashMap::new(), limit };
        disks.into_iter().filter_map(|disk| roster.get(disk)).for_each(|node| zones.add(node));
        zones
    }

    pub fn of_segment(roster: &'a Roster, segment: &Segment) -> Self {
        let disks = segment.columns.iter().map(|placement| placement.disk);
        Self::of(roster, disks, segment.parity_columns())
    }

    fn add(&mut self, node: &'a Node) {
        if !node.zone.as_str().is_empty() {
            *self.counts.entry(&node.zone).or_default() += 1;
        }
    }

    pub fn count(&self, zone: &Zone) -> usize {
        self.counts.get(zone).copied().unwrap_or(0)
    }

    /// How far beyond the limit one more column would take the zone of `node`.
    pub fn excess_with(&self, node: &Node) -> usize {
        (self.count(&node.zone) + 1).saturating_sub(self.limit)
    }

    pub fn is_crowded(&self) -> bool {
        self.counts.values().any(|&count| count > self.limit)
    }

    /// Takes the first of `ranked` that keeps the zone rule, or else the one that bends it least.
    pub fn take(&mut self, ranked: &mut Vec<&'a Node>) -> Option<&'a Node> {
        let within = ranked.iter().position(|node| self.excess_with(node) == 0);
        let node = ranked.remove(within.or_else(|| {
            (0..ranked.len()).min_by_key(|&position| self.excess_with(ranked[position]))
        })?);
        self.add(node);
        Some(node)
    }
}

/// Whether `nodes` can hold `columns` with at most `limit` in each zone.
pub fn zones_allow<'a>(
    nodes: impl Iterator<Item = &'a Node>,
    columns: usize,
    limit: usize,
) -> bool {
    let mut zones = Zones { counts: HashMap::new(), limit };
    let mut places = 0;
    for node in nodes {
        places += usize::from(zones.excess_with(node) == 0);
        zones.add(node);
    }
    places >= columns
}

/// The open nodes in the order in which they should get copies of a record: `preferred` ones first,
/// and each in a zone that has as few copies as can be.
pub fn record_holders(
    roster: &Roster,
    seed: &[u8],
    preferred: &[DiskId],
    holders: &[DiskId],
    count: usize,
) -> Vec<DiskId> {
    let mut ranked = rank(roster.open().filter(|node| !holders.contains(&node.disk)), seed);
    ranked.sort_by_key(|node| (node.shunned, !preferred.contains(&node.disk)));
    let mut zones = Zones::of(roster, holders.iter().copied(), 1);
    std::iter::from_fn(|| zones.take(&mut ranked)).take(count).map(|node| node.disk).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{disk, node, roster};

    fn place(roster: &Roster, seed: u32, columns: usize) -> Vec<&Node> {
        let mut ranked = rank(roster.open(), &seed.to_le_bytes());
        let mut zones = Zones::of(roster, [], 2);
        let mut chosen: Vec<_> = (0..columns).filter_map(|_| zones.take(&mut ranked)).collect();
        shuffle(&mut chosen, &seed.to_le_bytes());
        chosen
    }

    #[test]
    fn no_zone_gets_more_than_r_columns_where_the_zones_allow_it() {
        let roster = roster(&["a", "a", "a", "a", "a", "b", "b", "c", "c", "c"]);
        assert!(zones_allow(roster.open(), 6, 2) && !zones_allow(roster.open(), 7, 2));
        for seed in 0..200 {
            let zones = |columns| {
                Zones::of(&roster, place(&roster, seed, columns).iter().map(|node| node.disk), 2)
            };
            assert!(!zones(6).is_crowded());
            assert_eq!(zones(8).counts.values().max(), Some(&3));
        }
    }

    #[test]
    fn nodes_are_chosen_by_free_space_and_get_every_column_number_alike() {
        let mut roster = roster(&[""; 40]);
        node(&mut roster, 0).space.free_bytes *= 3;
        let mut counts = [[0u32; 4]; 2];
        for seed in 0..20_000 {
            for (index, chosen) in place(&roster, seed, 4).iter().enumerate() {
                (0..2)
                    .filter(|&number| chosen.disk == disk(number))
                    .for_each(|number| counts[number][index] += 1);
            }
        }
        let [large, small] = counts.map(|counts| f64::from(counts.iter().sum::<u32>()));
        assert!((2.4..3.1).contains(&(large / small)), "{counts:?}");
        assert!(
            counts[0].iter().all(|&count| (0.22..0.28).contains(&(f64::from(count) / large))),
            "{counts:?}"
        );
    }
}
