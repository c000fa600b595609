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
mod vault;
mod wire;
mod world;

use std::panic::{RefUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use flaw::Flaw;
use parking_lot::Mutex;
use world::Counts;

/// A schedule spends a fifth of its time in the system's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn number(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().expect("the variable is a number"))
}

/// Runs `count` schedules from the seed `first` on all cores, and adds up their events.
fn run_all(first: u64, count: u64, story: impl Fn(u64) -> Counts + Sync + RefUnwindSafe) -> Counts {
    let next = AtomicU64::new(first);
    let totals = Mutex::new(Counts::new());
    let failures = Mutex::new(Vec::new());
    let work = || {
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        for seed in seeds.take_while(|&seed| seed < first + count && failures.lock().len() < 20) {
            match catch_unwind(|| story(seed)) {
                Ok(counts) => counts
                    .into_iter()
                    .for_each(|(event, count)| *totals.lock().entry(event).or_default() += count),
                Err(_) => {
                    eprintln!("seed {seed} has failed");
                    failures.lock().push(seed)
                }
            }
        }
    };
    thread::scope(|scope| {
        (0..thread::available_parallelism().unwrap().get()).for_each(|_| _ = scope.spawn(work))
    });
    let failures = failures.into_inner();
    assert!(failures.is_empty(), "replay one of {failures:?} with REGROW_SIMULATION_SEED");
    let totals = totals.into_inner();
    eprintln!("{count} schedules: {totals:#?}");
    totals
}

/// `story` gets the seed, and whether to print what happens. Each of `events` must be common.
fn run_as_asked(
    story: impl Fn(u64, bool) -> Counts + Sync + RefUnwindSafe,
    events: &[(&str, u64)],
) {
    let replay = number("REGROW_SIMULATION_SEED");
    let count = number("REGROW_SIMULATION_SCHEDULES").unwrap_or(replay.map_or(100, |_| 1));
    let totals =
        run_all(replay.unwrap_or(0), count, |seed| story(seed, replay.is_some() && count == 1));
    // Schedules in which nothing gets done would keep every invariant.
    for (event, in_a_hundred) in events.iter().filter(|_| count >= 100) {
        assert!(
            totals.get(event).is_some_and(|total| total * 100 >= in_a_hundred * count),
            "too few of: {event}"
        );
    }
}

#[test]
fn the_invariants_hold_at_every_step_and_the_cluster_converges() {
    let events = [
        ("put acknowledged", 50),
        ("condition met", 20),
        ("upload completed", 20),
        ("copy acknowledged", 20),
        ("rename acknowledged", 20),
        ("tags acknowledged", 20),
        ("delete acknowledged", 50),
        ("request given up", 50),
        ("get checked", 50),
        ("column rebuilt", 50),
        ("object compacted", 50),
        ("code changed", 20),
        ("term begun", 50),
        ("spare copy deleted", 50),
        ("more than r disks away", 50),
        ("stray removed", 1),
        ("catalog lost", 10),
        ("decryption checked", 50),
        ("master key added", 50),
        ("version acknowledged", 50),
        ("lock acknowledged", 10),
        ("delete refused by a lock", 10),
        ("version destroyed", 10),
        ("version expired", 50),
        ("key expired", 10),
    ];
    run_as_asked(|seed, verbose| story::run(seed, None, verbose), &events);
}

#[test]
fn repeated_partial_recoveries_end_with_the_latest_of_every_key() {
    run_as_asked(story::run_recoveries, &[("recovered at once", 5), ("version acknowledged", 50)]);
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
