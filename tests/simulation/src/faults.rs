//! What goes wrong, until the schedule calms down.

use std::time::Duration;

use regrow_types::DiskId;

use crate::disk::{Ailment, Disk};
use crate::schedule::{LEASE, Schedule};
use crate::time::{Time, ms};
use crate::world::World;
use crate::{goal, operator};

pub struct Faults {
    /// How many of the kinds of fault are drawn.
    kinds: u64,
    has_drained: bool,
    has_destroyed: bool,
}

impl Faults {
    pub fn new(time: &Time) -> Self {
        // In some schedules nothing is lost but a few files, so that more work meets the other faults.
        Self { kinds: time.pick(&[12, 18, 18]), has_drained: false, has_destroyed: false }
    }

    pub fn inflict(&mut self, schedule: &mut Schedule) {
        let world = &schedule.world.clone();
        let time = &world.time;
        if time.below(4) == 0 {
            world.disks.write().values_mut().for_each(Disk::back_up);
        }
        let number = time.below(2) as usize;
        let host = &mut schedule.hosts[number];
        let link = host.process.link.clone();
        let length = ms(time.below(7000));
        let until = time.now() + length;
        let lose_session = || {
            if length >= LEASE {
                link.expire_sessions(LEASE);
            }
        };
        let mut disks = world.mounted();
        time.shuffle(&mut disks);
        let disk = disks[0];
        let fault = match time.below(self.kinds) {
            0 => {
                schedule.crash(number);
                "coordinator crashed"
            }
            1 | 2 => {
                host.frozen_until = host.frozen_until.max(until);
                lose_session();
                "coordinator paused"
            }
            3 => {
                *link.cut_until.lock() = until;
                lose_session();
                "cut from the catalog"
            }
            4 => {
                let all = time.below(2) == 0;
                for &disk in disks.iter().filter(|_| all || time.below(3) == 0) {
                    world.disk(disk).cut_until[number] = until;
                }
                "cut from nodes"
            }
            5 => {
                host.jump_clock(ms(time.pick(&[2000, 60_000, 86_400_000])));
                "clock jumped"
            }
            6 if !self.has_drained => {
                self.has_drained = true;
                let name = world.disk(disk).row.name.clone();
                schedule.send(number, |parts| operator::drain(parts, name));
                "node drained"
            }
            // A whole cluster survives r losses. One that is not, with puts of k + 1 columns, one.
            7..=9 if goal::is_whole(world) => {
                self.has_destroyed = true;
                disks[..world.parity_columns].iter().for_each(|&disk| destroy(world, disk));
                "r disks harmed"
            }
            7 | 8 if !self.has_destroyed => {
                self.has_destroyed = true;
                destroy(world, disk);
                "one disk harmed"
            }
            12..=14 => {
                take_away(world, disk);
                "one disk away"
            }
            15 | 16 => {
                let count = world.parity_columns + 1 + time.below(2) as usize;
                disks[..count].iter().for_each(|&disk| take_away(world, disk));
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
        world.note(fault, (number, disk, length));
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
fn take_away(world: &World, id: DiskId) {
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
