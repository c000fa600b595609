//! What goes wrong, until the schedule calms down.

use std::rc::Rc;
use std::time::Duration;

use regrow_catalog::rows::Duty;
use regrow_types::DiskId;

use crate::disk::{Ailment, Disk};
use crate::goal;
use crate::process::Process;
use crate::time::ms;
use crate::world::{World, at_once};

/// How long a session outlasts the last sign of its coordinator.
const LEASE: Duration = ms(1000);

pub async fn inflict(world: Rc<World>) {
    let time = &world.time;
    let mut processes = [0, 1].map(|host| Process::start(&world, host));
    let mut drained = false;
    let mut destroyed = false;
    // In some schedules nothing is lost but a few files, so that more work meets the other faults.
    let kinds = time.pick(&[12, 18, 18]);
    loop {
        time.sleep(ms(time.below(2500))).await;
        if time.is_calm() {
            return;
        }
        if time.below(4) == 0 {
            world.disks.write().values_mut().for_each(Disk::back_up);
        }
        let host = time.below(2) as usize;
        let process = processes[host].clone();
        let length = ms(time.below(7000));
        let until = time.now() + length;
        let mut disks = mounted(&world);
        time.shuffle(&mut disks);
        let disk = disks[0];
        let fault = match time.below(kinds) {
            0 => {
                process.crashed.set(true);
                lose_session(&process, LEASE);
                processes[host] = Process::start(&world, host);
                "coordinator crashed"
            }
            1 | 2 => {
                process.frozen_until.set(until.max(process.frozen_until.get()));
                lose_session(&process, length);
                "coordinator paused"
            }
            3 => {
                *process.link.cut_until.lock() = until;
                lose_session(&process, length);
                "cut from the catalog"
            }
            4 => {
                let all = time.below(2) == 0;
                for &disk in disks.iter().filter(|_| all || time.below(3) == 0) {
                    world.disk(disk).cut_until[host] = until;
                }
                "cut from nodes"
            }
            5 => {
                process.skew.set(ms(time.pick(&[0, 2000, 60_000, 86_400_000])));
                "clock jumped"
            }
            6 if !std::mem::replace(&mut drained, true) => {
                at_once(world.catalog.set_duty(disk, &[Duty::Active], Duty::Draining));
                "node drained"
            }
            // A whole cluster survives r losses. One that is not, with puts of k + 1 columns, one.
            7..=9 if goal::is_whole(&world) => {
                disks[..world.parity_columns].iter().for_each(|&disk| destroy(&world, disk));
                destroyed = true;
                "r disks harmed"
            }
            7 | 8 if !std::mem::replace(&mut destroyed, true) => {
                destroy(&world, disk);
                "one disk harmed"
            }
            12..=14 => {
                take_away(&world, disk);
                "one disk away"
            }
            15 | 16 => {
                let count = world.parity_columns + 1 + time.below(2) as usize;
                disks[..count].iter().for_each(|&disk| take_away(&world, disk));
                "more than r disks away"
            }
            17 => {
                for &disk in &disks[..=world.parity_columns] {
                    world.disk(disk).ailment = Some((Ailment::Misreading, until));
                    world.disk(disk).scrub();
                }
                "more than r disks misread"
            }
            _ => {
                world.disk(disk).crash(until);
                "node crashed"
            }
        };
        world.note(fault, (host, disk, length));
    }
}

fn mounted(world: &World) -> Vec<DiskId> {
    world.disks.read().values().filter(|disk| disk.mounted).map(|disk| disk.row.disk).collect()
}

fn lose_session(process: &Process, absence: Duration) {
    let session = process.session.get();
    if absence >= LEASE {
        process.world.after(LEASE, move |world| at_once(world.catalog.close_session(session)));
    }
}

/// Takes files from a disk for good.
fn destroy(world: &World, id: DiskId) {
    let time = &world.time;
    let files = world.disk(id).files.clone();
    let harm = match time.below(3) {
        0 => {
            let mut disk = world.disk(id);
            files.into_iter().filter(|_| time.below(2) == 0).for_each(|file| disk.destroy(file));
            // Otherwise the loss waits for a read or a scrub.
            disk.findings += time.below(2);
            "files lost"
        }
        1 => {
            world.disk(id).return_old(time.now() + ms(time.below(2000)));
            "disk returned old"
        }
        _ => {
            files.into_iter().for_each(|file| world.disk(id).destroy(file));
            swap(world, id);
            "disk wiped"
        }
    };
    world.note(harm, id);
}

/// Makes a disk useless, mostly for a while. It keeps its files.
fn take_away(world: &Rc<World>, id: DiskId) {
    use Ailment::*;
    let time = &world.time;
    let length = ms(time.below(9000));
    let until = time.now() + length;
    match time.below(8) {
        0 => world.disk(id).crash(until),
        1 => {
            swap(world, id);
            world.note("disk swapped", id);
        }
        2 | 3 => {
            swap(world, id);
            world.note("disk unmounted", (id, length));
            world.after(length, move |world| mount(world, id));
        }
        _ => {
            let ailment = time.pick(&[ReadOnly, Unreadable, Firewalled, Misreading]);
            world.disk(id).ailment = Some((ailment, until));
            world.note("disk ailing", (id, ailment, length));
        }
    }
}

fn unmount(disk: &mut Disk) {
    disk.mounted = false;
    disk.crash(Duration::ZERO);
}

/// Starts the node on an empty disk.
fn swap(world: &World, id: DiskId) {
    unmount(&mut world.disk(id));
    let row = world.disk(id).row.clone();
    world.add_disk(row.name.as_str(), row.zone.as_str());
}

/// Starts the node on its former disk. What the other one holds is then out of reach.
fn mount(world: &World, id: DiskId) {
    let name = world.disk(id).row.name.clone();
    world.disks.write().values_mut().filter(|disk| disk.row.name == name).for_each(unmount);
    world.disk(id).mounted = true;
    world.note("disk mounted again", id);
}
