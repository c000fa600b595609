//! Crashes, pauses, partitions, clock jumps and lost files, until the schedule calms down.

use std::rc::Rc;
use std::time::Duration;

use regrow_catalog::rows::Duty;
use regrow_types::DiskId;

use crate::check;
use crate::process::Process;
use crate::time::ms;
use crate::world::{World, at_once};

/// How long a session outlasts the last sign of its coordinator.
const LEASE: Duration = ms(1000);

pub async fn inflict(world: Rc<World>) {
    let time = &world.time;
    let mut processes = [0, 1].map(|host| Process::start(&world, host));
    let (mut drained, mut destroyed) = (false, false);
    loop {
        time.sleep(ms(time.below(2500))).await;
        if time.is_calm() {
            return;
        }
        let (host, length) = (time.below(2) as usize, ms(time.below(7000)));
        let (process, until) = (processes[host].clone(), time.now() + length);
        let disks: Vec<DiskId> = world
            .disks
            .read()
            .values()
            .filter(|disk| !disk.wiped)
            .map(|disk| disk.row.disk)
            .collect();
        let disk = time.pick(&disks);
        let fault = match time.below(12) {
            0 => {
                process.crashed.set(true);
                lose_session(&process, LEASE);
                processes[host] = Process::start(&world, host);
                "coordinator crashed"
            }
            1 | 2 => {
                process.frozen_until.set(until);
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
            7..=9 if check::is_whole(&world) => {
                (0..world.parity_columns).for_each(|_| destroy(&world, time.pick(&disks)));
                destroyed = true;
                "r disks harmed"
            }
            7 | 8 if !std::mem::replace(&mut destroyed, true) => {
                destroy(&world, disk);
                "one disk harmed"
            }
            _ => {
                world.disk(disk).crash(until);
                "node crashed"
            }
        };
        world.note(fault, (host, disk, length));
    }
}

fn lose_session(process: &Process, absence: Duration) {
    let session = process.session.get();
    if absence >= LEASE {
        process.world.after(LEASE, move |world| at_once(world.catalog.close_session(session)));
    }
}

/// Takes some of a disk's files, or swaps it for an empty one under the same name.
fn destroy(world: &World, id: DiskId) {
    let (mut disk, wipe) = (world.disk(id), world.time.below(2) == 0);
    for file in disk.files.clone().into_iter().filter(|_| wipe || world.time.below(2) == 0) {
        disk.destroy(file);
    }
    disk.findings += 1;
    if wipe && !std::mem::replace(&mut disk.wiped, true) {
        disk.crash(Duration::MAX);
        let row = disk.row.clone();
        drop(disk);
        world.add_disk(row.name.as_str(), row.zone.as_str());
    }
}
