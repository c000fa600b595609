//! `failures_survivable` is never above the truth for longer than detection takes.

use std::time::Duration;

use futures::TryStreamExt;
use regrow_catalog::File;
use regrow_catalog::rows::Segment;
use regrow_cluster::Cluster;
use regrow_maintenance::survey::{self, Degraded};

use crate::disk::Disk;
use crate::host::{Host, Process, TIMING};
use crate::scale;
use crate::world::at_once;

/// A silence, and the ticks in which it begins and is noticed.
fn detection_time() -> Duration {
    TIMING.suspect_after() + 2 * TIMING.heartbeat_interval()
}

/// Compares the margins that `status` would take its figure from with the truth. It goes segment by
/// segment, so that a worse segment hides no error.
pub fn check(host: &Host, cluster: &Cluster) {
    let process = &*host.process;
    let world = &process.world;
    let since = world.time.now().saturating_sub(detection_time());
    let view = cluster.view();
    // A coordinator that was paused has noticed nothing, and one without the catalog gives no status.
    let knows_all_disks = view.rows.len() == at_once(world.catalog().nodes()).len();
    if host.frozen_until > since || !knows_all_disks {
        return;
    }
    let parity = world.parity_columns as i32;
    let segments = at_once(world.catalog().segments(None));
    let harmed: Vec<_> = (segments.iter().filter(|segment| segment.is_sealed()))
        .map(|segment| (segment.id, truth(process, segment, since)))
        .filter(|&(id, truth)| truth < parity && !at_once(world.catalog().is_unused(id)))
        .collect();
    if harmed.is_empty() {
        return;
    }
    let catalog = world.catalog();
    let survey = survey::all_degraded(&catalog, &view.roster).try_collect::<Vec<_>>();
    let survey = scale::at_once(survey).unwrap();
    for (id, truth) in harmed {
        let claim = survey.iter().find(|found| found.id == id).map_or(parity, Degraded::margin);
        let columns = || {
            let placements = segments.iter().filter(|it| it.id == id).flat_map(|it| &it.columns);
            Vec::from_iter(placements.map(|placed| (placed, view.roster.state(placed.disk))))
        };
        assert!(
            claim <= truth,
            "{id} is said to survive {claim} failures, and survives {truth}: {:?}",
            columns()
        );
    }
}

/// The segment's margin, if nothing that has happened after `since` is held against it.
fn truth(process: &Process, segment: &Segment, since: Duration) -> i32 {
    let disks = process.world.disks.read();
    let host = process.wire.host;
    let mut readable = -(segment.geometry.data_columns() as i32);
    let mut sound = readable;
    for (index, placed) in segment.columns.iter().enumerate() {
        let file = File::Column(segment.column_id(index));
        if let Some(disk) =
            disks.get(&placed.disk).filter(|disk| may_be_thought_to_hold(disk, file))
        {
            readable += i32::from(disk.past.seen_from[host].last_readable >= since);
            sound += i32::from(disk.past.seen_from[host].last_sound >= since);
        }
    }
    // What can be read is not lost, even if only from failing disks.
    sound.max(readable.min(0))
}

/// The loss of single files takes a scrub to detect, and a disk that returns old an inventory.
fn may_be_thought_to_hold(disk: &Disk, file: File) -> bool {
    let is_overdue = disk.past.rolled_back.contains(&file) && disk.past.inventoried.contains(&file);
    disk.accounts_for(file) && !is_overdue
}
