//! What happens in one schedule: faults under load, healing, and then the loss of the catalog.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use regrow_catalog::rows::Task;
use regrow_coordinator::Parts;
use regrow_maintenance::RecoveryReport;
use regrow_types::RecordId;

use crate::clients::{Client, expect_passing};
use crate::faults::Faults;
use crate::flaw::Flaw;
use crate::history::KEYS;
use crate::schedule::Schedule;
use crate::time::ms;
use crate::world::{World, at_once};
use crate::{goal, operator};

const FAULTY_TIME: Duration = ms(22_000);
const HEALING_TIME: Duration = ms(90_000);
const SCRUB_INTERVAL: Duration = ms(15_000);
/// After this long without a fault, every disk that returned old has had its inventory.
const INVENTORY_TIME: Duration = ms(14_000);

/// Panics at a violation. Returns how often each kind of event happened.
pub fn run(seed: u64, flaw: Option<Flaw>, verbose: bool) -> BTreeMap<&'static str, u64> {
    let world = World::new(seed, flaw, verbose);
    let mut schedule = Schedule::new(world.clone());
    suffer(&mut schedule);
    heal(&mut schedule);
    if flaw.is_none() && world.time.below(3) == 0 {
        lose_catalog(&mut schedule);
        heal(&mut schedule);
    }
    drop(schedule);
    world.counts()
}

fn suffer(schedule: &mut Schedule) {
    let world = schedule.world.clone();
    let time = &world.time;
    let mut faults = Faults::new(time);
    // The first requests meet a sound cluster, so that there is something to lose.
    let mut next_fault = ms(2000);
    while time.now() < FAULTY_TIME {
        schedule.run_for(ms(time.below(700)));
        let host = time.below(2) as usize;
        if time.below(4) == 0 {
            schedule.send(host, |parts| operator::make_a_request(world.clone(), parts));
        } else {
            // Some arrive together, and so share a pack.
            for _ in 0..time.pick(&[1, 1, 1, 5]) {
                schedule.send(host, |parts| {
                    Client { world: world.clone(), objects: parts.objects.clone() }.make_a_request()
                });
            }
        }
        if time.now() >= next_fault {
            faults.inflict(schedule);
            next_fault = time.now() + ms(time.below(2200));
        }
    }
}

/// Runs until the cluster has converged. An operator does only what the manual leaves to one.
fn heal(schedule: &mut Schedule) {
    let world = schedule.world.clone();
    world.time.set_calm(true);
    world.note("healed", ());
    let mut healing = Duration::ZERO;
    loop {
        schedule.run_for(ms(1000));
        healing += ms(1000);
        let is_quiet = !world.has_events() && !schedule.has_open_requests();
        if is_quiet {
            goal::remove_lost_objects(&world);
        }
        match goal::converged(&world) {
            Ok(()) if is_quiet && !goal::remove_strays(&world) => break,
            why => assert!(healing < HEALING_TIME, "it does not converge: {why:?}"),
        }
        if healing == INVENTORY_TIME {
            for disk in world.disks.write().values_mut() {
                disk.past.inventoried = disk.past.rolled_back.clone();
            }
        }
        if healing.as_secs().is_multiple_of(SCRUB_INTERVAL.as_secs()) {
            at_once(world.catalog().queue_job(&Task::Scrub, false, 0));
            // As the weekly sweep would, which the last tombstones wait for.
            if at_once(world.catalog().cluster()).is_some_and(|cluster| cluster.has_packs) {
                at_once(world.catalog().queue_job(&Task::Compact { thorough: true }, true, 0));
            }
        }
    }
    assert_eq!(read_all(schedule), live_versions(&world), "a converged cluster cannot be read");
}

fn live_versions(world: &World) -> [Option<RecordId>; KEYS] {
    std::array::from_fn(|key| world.current(key)?.version)
}

/// Reads every key. It tries again while nodes are away, or a coordinator has yet to hear of them.
fn read_all(schedule: &mut Schedule) -> [Option<RecordId>; KEYS] {
    let deadline = schedule.world.time.now() + ms(30_000);
    std::array::from_fn(|key| {
        loop {
            let world = schedule.world.clone();
            let get = |parts: Arc<Parts>| async move {
                Client { world, objects: parts.objects.clone() }.get(key).await
            };
            match schedule.call(get) {
                Ok(version) => break version,
                Err(error) => assert!(schedule.world.time.now() < deadline, "key {key}: {error}"),
            }
            schedule.run_for(ms(500));
        }
    })
}

/// Recovers with up to r nodes away, and again once they are back. Every object must return as it was.
fn lose_catalog(schedule: &mut Schedule) {
    let world = schedule.world.clone();
    let time = &world.time;
    let last_fault_ends =
        world.disks.read().values().map(|disk| disk.trouble_ends()).max().unwrap();
    schedule.run_for(last_fault_ends.saturating_sub(time.now()) + ms(2000));
    heal(schedule);
    let expected = live_versions(&world);

    let mut away = world.mounted();
    time.shuffle(&mut away);
    away.truncate(time.below(world.parity_columns as u64 + 1) as usize);
    away.iter().for_each(|&disk| world.disk(disk).crash(Duration::MAX));
    world.lose_catalog();
    world.note("catalog lost", &away);
    schedule.has_catalog = false;
    (0..2).for_each(|host| schedule.crash(host));

    // The first attempt meets slow and lost calls, and may be cut short or miss a node.
    time.set_calm(false);
    let first = recover(schedule);
    time.set_calm(true);
    if first.is_some_and(|report| report.problems.is_empty()) {
        assert_eq!(read_all(schedule), expected, "a recovery without {away:?} has lost something");
        world.note("recovered at once", ());
    }

    away.iter().for_each(|&disk| world.disk(disk).crash(time.now()));
    schedule.run_for(ms(3000));
    let report = (0..5).find_map(|_| recover(schedule)).expect("a recovery succeeds in the end");
    assert_eq!((report.objects_lost, &report.problems[..]), (0, &[][..]), "{report:?}");
    assert_eq!(live_versions(&world), expected, "a recovery has changed something");
    schedule.run_for(ms(1000));
    schedule.has_catalog = true;
}

fn recover(schedule: &mut Schedule) -> Option<RecoveryReport> {
    let outcome = schedule.call(|parts| async move { parts.maintenance.recover(false).await });
    schedule.world.note("recovery", &outcome);
    outcome.inspect_err(expect_passing).ok()
}
