//! What happens in one schedule: faults under load, healing, and then the loss of the catalog.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use regrow_catalog::rows::Task;
use regrow_coordinator::Parts;

use crate::clients::{Client, expect_passing};
use crate::disk::Disk;
use crate::faults::Faults;
use crate::flaw::Flaw;
use crate::schedule::Schedule;
use crate::time::ms;
use crate::world::{Counts, World, at_once};
use crate::{goal, operator, recoveries, vault};

const FAULTY_TIME: Duration = ms(22_000);
const HEALING_TIME: Duration = ms(90_000);
const SCRUB_INTERVAL: Duration = ms(15_000);
/// After this long without a fault, every disk that returned old has had its inventory.
const INVENTORY_TIME: Duration = ms(14_000);

/// Panics at a violation. Returns how often each kind of event happened.
pub fn run(seed: u64, flaw: Option<Flaw>, verbose: bool) -> Counts {
    let world = World::new(seed, flaw, verbose);
    let mut schedule = Schedule::new(world.clone());
    suffer(&mut schedule);
    heal(&mut schedule);
    if flaw.is_none() && world.time.below(3) == 0 {
        let last_fault_ends = world.disks.read().values().map(Disk::trouble_ends).max().unwrap();
        schedule.run_for(last_fault_ends.saturating_sub(world.time.now()) + ms(2000));
        heal(&mut schedule);
        recoveries::lose_catalog(&mut schedule);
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
        vault::send_requests(schedule, host);
        if time.below(25) == 0 {
            rotate_keys(schedule);
        }
        if time.now() >= next_fault {
            faults.inflict(schedule);
            next_fault = time.now() + ms(time.below(2200));
        }
    }
}

/// Gives both coordinators a new first master key, and asks for a rekey.
fn rotate_keys(schedule: &Schedule) {
    let world = &schedule.world;
    world.note("master key added", world.master_keys.fetch_add(1, Ordering::Relaxed));
    for host in &schedule.hosts {
        host.process.parts.get().inspect(|parts| host.process.load_keys(parts));
    }
    let rekey = |parts: Arc<Parts>| async move {
        // By then each has told the other.
        tokio::time::sleep(ms(500)).await;
        parts.maintenance.queue_job(&Task::Rekey).await.inspect_err(expect_passing).ok();
    };
    schedule.send(0, rekey);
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
            goal::abort_uploads(&world);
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
            at_once(world.catalog().queue_job(&Task::Compact { thorough: true }, true, 0));
        }
    }
    assert_eq!(goal::read_all(schedule), world.states(), "a converged cluster cannot be read");
    vault::read_all(schedule);
}

/// A short schedule without faults, which loses the catalog.
pub fn run_recoveries(seed: u64, verbose: bool) -> Counts {
    let world = World::new(seed, None, verbose);
    world.time.set_calm(true);
    let mut schedule = Schedule::new(world.clone());
    schedule.run_for(ms(2000));
    for _ in 0..8 {
        for _ in 0..world.time.pick(&[1, 4]) {
            schedule.send(0, |parts| {
                Client { world: world.clone(), objects: parts.objects.clone() }.make_a_request()
            });
        }
        vault::send_requests(&schedule, 0);
        schedule.run_for(ms(300));
    }
    schedule.run_until("the requests end", |it| (!it.has_open_requests()).then_some(()));
    recoveries::lose_catalog(&mut schedule);
    heal(&mut schedule);
    drop(schedule);
    world.counts()
}
