//! Two coordinators share a catalog and a few model nodes, under faults drawn from one seed.
//!
//! The coordinators are the product's own code, from the admission of a node to the bytes of a
//! rebuilt column. Only their clocks, their store and their calls to nodes are simulated.
#![cfg(test)]

mod check;
mod clients;
mod column;
mod deaths;
mod deletions;
mod disk;
mod faults;
mod flaw;
mod goal;
mod history;
mod host;
mod margin;
mod network;
mod operator;
mod past;
mod recoveries;
mod scale;
mod schedule;
mod store;
mod story;
mod time;
mod wire;
mod world;

use std::collections::BTreeMap;
use std::panic::catch_unwind;

use flaw::Flaw;

fn number(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().expect("the variable is a number"))
}

#[test]
fn the_invariants_hold_at_every_step_and_the_cluster_converges() {
    let replay = number("REGROW_SIMULATION_SEED");
    let count = number("REGROW_SIMULATION_SCHEDULES").unwrap_or(replay.map_or(100, |_| 1));
    let first = replay.unwrap_or(0);
    let mut totals = BTreeMap::<_, u64>::new();
    for seed in first..first + count {
        let counts = catch_unwind(|| story::run(seed, None, replay.is_some() && count == 1))
            .unwrap_or_else(|_| panic!("replay it with REGROW_SIMULATION_SEED={seed}"));
        counts.into_iter().for_each(|(event, count)| *totals.entry(event).or_default() += count);
    }
    eprintln!("{count} schedules: {totals:#?}");
    // Schedules in which nothing gets done would keep every invariant.
    for event in [
        "put acknowledged",
        "delete acknowledged",
        "get checked",
        "column rebuilt",
        "object compacted",
        "term begun",
        "spare copy deleted",
        "more than r disks away",
    ] {
        assert!(count < 100 || totals[event] > count / 2, "too few of: {event}");
    }
    assert!(count < 100 || totals["stray removed"] > 0);
    assert!(count < 100 || totals["recovered at once"] > count / 20);
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(story::run(7, None, false), story::run(7, None, false));
    assert_ne!(story::run(7, None, false), story::run(8, None, false));
}

#[test]
fn each_planted_flaw_is_caught() {
    let flaws = [
        (Flaw::PendingIsTrash, "counts on column"),
        (Flaw::TrashDroppedUnseen, "a recovery would"),
        (Flaw::LooseMoves, "does not converge"),
        (Flaw::UnorderedRecords, "record"),
        (Flaw::NoGate, "the deletion of column"),
        (Flaw::NoGate, "the deletion of record"),
        (Flaw::PlacedIsIntact, "the deletion of column"),
        (Flaw::LossIsFinal, "does not converge"),
        (Flaw::HeardIsHealthy, "is said to survive"),
        (Flaw::HeardIsReachable, "is said to survive"),
    ];
    for (flaw, complaint) in flaws {
        let caught = (0..2000).find(|&seed| {
            catch_unwind(|| story::run(seed, Some(flaw), false)).is_err_and(|panic| {
                let text = panic.downcast_ref::<String>();
                text.is_some_and(|text| text.to_lowercase().contains(complaint))
            })
        });
        let seed = caught.unwrap_or_else(|| panic!("{flaw:?} is missed"));
        eprintln!("{flaw:?} is caught by seed {seed}");
    }
}

/// The benchmark `scale` has ten times the nodes and a hundred times the segments.
#[test]
fn a_repair_reads_only_its_own_rows_and_spreads_over_the_helpers() {
    let fleet = scale::at_once(scale::Fleet::new(100, 10_000));
    let [small, large] = [0, 1].map(|dead| scale::at_once(fleet.schedule(dead)));
    assert!(small.columns > 0 && large.columns > 5 * small.columns);
    assert_eq!([small.rows_read, large.rows_read], [2 * small.columns, 2 * large.columns]);
    assert!(large.helper_peak < 2.0, "{}", large.helper_peak);
}

#[test]
#[ignore = "shows faults that are yet to be mended"]
fn what_repeated_recoveries_get_wrong() {
    let mut complaints = BTreeMap::<String, Vec<u64>>::new();
    for seed in 0..number("REGROW_SIMULATION_SCHEDULES").unwrap_or(1000) {
        if let Err(panic) = catch_unwind(|| story::run_recoveries(seed)) {
            let text = panic.downcast_ref::<String>().cloned().unwrap_or_default();
            let words = text.chars().filter(|it| !it.is_ascii_digit()).take(32);
            complaints.entry(words.collect()).or_default().push(seed);
        }
    }
    assert!(complaints.is_empty(), "{complaints:?}");
}
