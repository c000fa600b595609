//! The estimates are held against the real placement, on clusters that follow from a seed.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::{Capacity, Obstacle, Shape, Survival};
use crate::fixtures::{SUSPECT, node, roster};
use crate::placement::{Zones, rank};
use crate::roster::{FileSystem, Roster, Space};

const GIB: u64 = 1 << 30;
const FOUR_TWO: Shape = Shape { data_columns: 4, parity_columns: 2 };

/// Disks as nodes account for them.
struct Disks {
    roster: Roster,
    /// The free bytes of the file systems that nodes share.
    systems: Vec<u64>,
}

impl Disks {
    fn new(zones: &[&str], capacities: &[u64]) -> Self {
        let mut disks = Self { roster: roster(zones), systems: Vec::new() };
        for (number, capacity) in capacities.iter().enumerate() {
            node(&mut disks.roster, number).space.capacity_bytes = capacity * GIB;
        }
        disks.account();
        disks
    }

    fn random(random: &mut Rng, shape: Shape) -> Self {
        let count = shape.columns() + random.usize(..10);
        let names = &["a", "b", "c", "d", "e", ""][..random.usize(1..=6)];
        let has_zones = random.bool();
        let zones: Vec<_> = (0..count)
            .map(|_| if has_zones { names[random.usize(..names.len())] } else { "" })
            .collect();
        let spread = [10, 100, 1000][random.usize(..3)];
        let capacities: Vec<_> = (0..count).map(|_| 50 + random.u64(..spread)).collect();
        let mut disks = Self::new(&zones, &capacities);
        if random.u8(..3) == 0 {
            disks.systems = (0..random.usize(1..4)).map(|_| random.u64(200..2000) * GIB).collect();
            for node in disks.roster.disks.values_mut() {
                let id = random.usize(..disks.systems.len()) as u64;
                node.space.file_system = Some(FileSystem { id, free_bytes: 0 });
            }
        }
        disks.account();
        disks
    }

    fn account(&mut self) {
        for node in self.roster.disks.values_mut() {
            let space = &mut node.space;
            let mut room = space.capacity_bytes - space.used_bytes;
            if let Some(system) = &mut space.file_system {
                system.free_bytes = self.systems[system.id as usize];
                room = room.min(system.free_bytes);
            }
            space.reserved_bytes = room.min(space.used_bytes / 10);
            space.free_bytes = room - space.reserved_bytes;
        }
    }

    /// Places a segment as a put does. Returns whether it bends the zone rule, or `None` if it fails.
    fn put(&mut self, shape: Shape, column_bytes: u64, seed: u64) -> Option<bool> {
        let roomy = self.roster.open().filter(|node| node.space.free_bytes >= column_bytes);
        let mut ranked = rank(roomy, &seed.to_le_bytes());
        let meets_a_full_node = ranked.len() < self.roster.open().count();
        let mut zones = Zones::of(&self.roster, [], shape.parity_columns);
        let chosen: Vec<_> =
            (0..shape.columns()).filter_map(|_| Some(zones.take(&mut ranked)?.disk)).collect();
        let needed = if meets_a_full_node { shape.columns() } else { shape.least_nodes_up() };
        if chosen.len() < needed {
            return None;
        }
        let is_crowded = zones.is_crowded();
        for disk in chosen {
            let space = &mut self.roster.disks.get_mut(&disk).unwrap().space;
            space.used_bytes += column_bytes;
            if let Some(system) = space.file_system {
                let free = &mut self.systems[system.id as usize];
                *free = free.saturating_sub(column_bytes);
            }
        }
        self.account();
        Some(is_crowded)
    }

    /// Returns the bytes that were put.
    fn fill(&mut self, shape: Shape, column_bytes: u64, random: &mut Rng) -> u64 {
        let puts = std::iter::from_fn(|| self.put(shape, column_bytes, random.u64(..)));
        puts.count() as u64 * column_bytes * shape.data_columns as u64
    }

    fn capacity(&self) -> Capacity<'_> {
        Capacity::of(&self.roster)
    }
}

fn random_shape(random: &mut Rng) -> Shape {
    Shape { data_columns: random.usize(2..=8), parity_columns: random.usize(1..=3) }
}

#[test]
fn usable_bytes_are_what_placement_then_stores() {
    let mut errors = 0.0;
    for seed in 0..200 {
        let random = &mut Rng::with_seed(seed);
        let shape = random_shape(random);
        let mut disks = Disks::random(random, shape);
        let empty = disks.capacity().usable_bytes(shape);
        let column_bytes = empty / shape.data_columns as u64 / 1000;
        for _ in 0..random.usize(..500) {
            disks.put(shape, column_bytes, random.u64(..)).unwrap();
        }
        if random.u8(..4) == 0 && shape.least_nodes_up() < shape.columns() {
            node(&mut disks.roster, 0).state = SUSPECT;
        }
        let promised = disks.capacity().usable_bytes(shape);
        let stored = disks.fill(shape, column_bytes, random);
        let error = promised.abs_diff(stored) as f64 / empty as f64;
        assert!(error < 0.15, "seed {seed}: {promised} for {stored}");
        errors += error;
        assert!(disks.capacity().usable_bytes(shape) < empty / 50, "seed {seed}");
    }
    assert!(errors / 200.0 < 0.015, "the mean error is {}", errors / 200.0);
}

#[test]
fn puts_survive_just_the_failures_that_are_promised() {
    for seed in 0..300 {
        let random = &mut Rng::with_seed(seed);
        let shape = random_shape(random);
        let mut disks = Disks::random(random, shape);
        let count = disks.roster.disks.len();
        for _ in 0..random.usize(..3) {
            node(&mut disks.roster, random.usize(..count)).space.capacity_bytes = 0;
        }
        disks.account();
        let works_without = |lost: &dyn Fn(usize, &str) -> bool| {
            let mut rest = Disks { roster: disks.roster.clone(), systems: disks.systems.clone() };
            for (number, node) in rest.roster.disks.values_mut().enumerate() {
                if lost(number, node.zone.as_str()) {
                    node.state = SUSPECT;
                }
            }
            rest.put(shape, 1, seed).is_some()
        };
        let Ok(Survival { failures, zone_loss }) = disks.capacity().survival(shape) else {
            assert!(!works_without(&|_, _| false), "seed {seed}");
            continue;
        };
        // It is worst to lose the nodes that have room.
        let spaces = disks.roster.nodes().map(|node| node.space).enumerate();
        let roomy: Vec<_> = spaces.filter(|(_, it)| it.free_bytes > 0).map(|it| it.0).collect();
        let survives = |count: usize| works_without(&|number, _| roomy[..count].contains(&number));
        assert!(survives(failures) && !survives(failures + 1), "seed {seed}");

        let zones: Vec<_> = disks.roster.nodes().map(|node| node.zone.as_str()).collect();
        let survives_any = zones.iter().enumerate().all(|(own, &lost)| {
            works_without(&|number, zone| number == own || (zone == lost && !lost.is_empty()))
        });
        let has_zones = zones.iter().any(|zone| !zone.is_empty());
        assert_eq!(zone_loss, has_zones.then_some(survives_any), "seed {seed}");
    }
}

#[test]
fn a_warning_comes_before_a_small_zone_fills_and_stays_after() {
    let zones = ["a", "a", "a", "b", "b", "b", "c", "c"];
    let mut disks = Disks::new(&zones, &[300, 300, 300, 300, 300, 300, 100, 100]);
    let mut seen = Vec::new();
    for seed in 0..2000 {
        let risk = disks.capacity().zone_risk(FOUR_TWO).map(|risk| {
            assert_eq!(BTreeSet::from_iter(risk.zones.iter().map(|it| it.as_str())), ["c"].into());
            risk.safe_bytes > 0
        });
        seen.push((risk, disks.put(FOUR_TWO, GIB / 16, seed).unwrap()));
    }
    seen.dedup();
    assert_eq!(
        seen,
        [(None, false), (Some(true), false), (Some(false), false), (Some(false), true)]
    );
}

#[test]
fn two_empty_disks_beside_six_full_ones_are_of_use_only_after_a_rebalance() {
    let mut disks = Disks::new(&[""; 8], &[110, 110, 110, 110, 110, 110, 0, 0]);
    disks.fill(FOUR_TWO, GIB / 16, &mut Rng::with_seed(0));
    assert_eq!(disks.capacity().rebalance_gain_bytes(FOUR_TWO, 0), 0);
    (6..8).for_each(|number| node(&mut disks.roster, number).space.capacity_bytes = 110 * GIB);
    disks.account();
    let capacity = disks.capacity();
    assert!(capacity.usable_bytes(FOUR_TWO) < GIB);
    assert!(matches!(capacity.survival(FOUR_TWO), Err(Obstacle::NoRoom)));
    assert_eq!(capacity.rebalance_gain_bytes(FOUR_TWO, 0) / GIB, 200 * 4 / 6);
}

#[test]
fn a_rebalance_promises_nothing_that_the_zone_rule_forbids() {
    let zones = ["a", "a", "b", "b", "c", "c", "a", "a"];
    let mut disks = Disks::new(&zones, &[110, 110, 110, 110, 110, 110, 0, 0]);
    disks.fill(FOUR_TWO, GIB / 16, &mut Rng::with_seed(0));
    (6..8).for_each(|number| node(&mut disks.roster, number).space.capacity_bytes = 110 * GIB);
    disks.account();
    assert_eq!(disks.capacity().rebalance_gain_bytes(FOUR_TWO, 0), 0);
}

#[test]
fn a_thousand_nodes_and_senseless_figures_get_an_answer() {
    let random = &mut Rng::with_seed(0);
    let names: Vec<_> = (0..1000).map(|number| format!("z{}", number % 40)).collect();
    let zones: Vec<_> = names.iter().map(String::as_str).collect();
    let capacities: Vec<_> = zones.iter().map(|_| random.u64(4000..20_000)).collect();
    let all = capacities.iter().sum::<u64>() as f64 * GIB as f64 / 1.1 * 4.0 / 6.0;
    let usable = Disks::new(&zones, &capacities).capacity().usable_bytes(FOUR_TWO) as f64;
    assert!((0.99..1.001).contains(&(usable / all)), "{usable} of {all}");

    for _ in 0..300 {
        let mut roster = roster(&["a", "a", "b", "b", "c", "c", "", ""]);
        let mut any = || [0, 1, GIB, u64::MAX][random.usize(..4)];
        for node in roster.disks.values_mut() {
            node.space = Space {
                used_bytes: any(),
                free_bytes: any(),
                reserved_bytes: any(),
                capacity_bytes: any(),
                file_system: Some(FileSystem { id: any(), free_bytes: any() }),
                ..Space::default()
            };
        }
        let capacity = Capacity::of(&roster);
        let usable = capacity.usable_bytes(FOUR_TWO);
        let free: f64 = roster.nodes().map(|node| node.space.free_bytes as f64).sum();
        assert!(usable as f64 <= free);
        capacity.rebalance_gain_bytes(FOUR_TWO, usable);
        capacity.zone_risk(FOUR_TWO);
    }
}
