//! The invariants of the stored data, judged on the true state of the catalog and the disks.

use std::collections::{BTreeMap, BTreeSet};

use regrow_catalog::File;
use regrow_catalog::model::Record;
use regrow_catalog::rows::{Segment, Usage};
use regrow_types::{DiskId, SegmentId};

use crate::disk::Disk;
use crate::history::Change;
use crate::world::{World, at_once};

/// What a recovery would read of a disk. One that returns old, or after its release, brings collected
/// records that no tombstone has waited for. The goal requires that they go.
fn records<'a>(world: &World, disk: &'a Disk) -> impl Iterator<Item = &'a Record> {
    let is_outdated = disk.past.returned_old || disk.past.was_released;
    let is_excused = move |id| is_outdated && at_once(world.catalog().record_state(id)).is_none();
    let present = disk.files.iter().filter_map(move |file| match *file {
        File::Record(id) if !disk.set_aside.contains(&id) && !is_excused(id) => Some(id),
        _ => None,
    });
    present.map(|id| &disk.bodies[&id])
}

/// The columns of one segment that are on the disks.
#[derive(Default)]
struct Found {
    /// A bit for each. Only those that the catalog knows are of use to a get, and any are to a recovery.
    placed: u32,
    any: u32,
    needed: u32,
}

pub fn invariants(world: &World) {
    let disks = world.disks.read();
    let segments = at_once(world.catalog().segments(None));
    check_placements(world, &disks, &segments);
    check_usage(world, &segments);

    let mut found = BTreeMap::<SegmentId, Found>::new();
    for disk in disks.values() {
        for file in &disk.files {
            let File::Column(column) = file else { break };
            let row =
                segments.binary_search_by_key(&column.segment, |it| it.id).map(|at| &segments[at]);
            let is_placed = row.is_ok_and(|row| row.column_id(column.index.into()) == *column);
            let found = found.entry(column.segment).or_default();
            found.any |= 1 << column.index;
            found.placed |= u32::from(is_placed) << column.index;
            found.needed = disk.columns[column].description.geometry.data_columns() as u32;
        }
    }
    let is_readable = |change: &Change, columns: fn(&Found) -> u32| {
        change
            .segments
            .iter()
            .all(|id| found.get(id).is_some_and(|it| columns(it).count_ones() >= it.needed))
    };
    let mut records: Vec<_> = disks.values().flat_map(|disk| records(world, disk)).collect();
    records.sort_by_key(|record| record.id);
    records.dedup_by_key(|record| record.id);
    for (slot, history) in &world.history.lock().slots {
        let latest = history.latest();
        if let Some(current) = world.holding(slot) {
            assert!(is_readable(&current, |it| it.placed), "{current:?} cannot be read");
            for &segment in &current.segments {
                assert!(
                    !at_once(world.catalog().is_unused(segment)),
                    "{current:?} has a segment that is thought unused"
                );
            }
            let onward = latest.is_none_or(|latest| latest.stamp <= current.stamp);
            assert!(onward, "{current:?} has come back after {latest:?}");
        } else {
            assert!(latest.is_none_or(Change::is_delete), "{latest:?} has vanished");
        }

        let changes: Vec<_> =
            records.iter().filter_map(|record| Change::of(record, slot)).collect();
        let newest = changes.iter().max_by_key(|change| change.stamp);
        let acknowledged = history.acknowledged;
        let right = match newest.filter(|change| !change.is_delete()) {
            // Of several places of one version, a recovery takes one that can be read.
            Some(put) => {
                let mut places =
                    changes.iter().filter(|change| change.stamp.created == put.stamp.created);
                put.stamp >= acknowledged && places.any(|place| is_readable(place, |it| it.any))
            }
            None => history.deleted() >= acknowledged.created,
        };
        assert!(
            right,
            "a recovery would find {newest:?}, though {acknowledged:?} was acknowledged"
        );
    }
}

fn check_placements(world: &World, disks: &BTreeMap<DiskId, Disk>, segments: &[Segment]) {
    for segment in segments.iter().filter(|segment| segment.is_sealed()) {
        for (index, placed) in segment.columns.iter().enumerate().filter(|(_, placed)| !placed.lost)
        {
            let column = segment.column_id(index);
            let disk = placed.disk;
            let there = disks[&disk].accounts_for(File::Column(column));
            assert!(there, "the catalog counts on column {column}, which {disk} lacks");
            let shared = segment.columns[..index].iter().any(|other| other.disk == disk);
            assert!(!shared, "{disk} has two columns of {segment:?}");
        }
    }
    for state in at_once(world.catalog().record_states(None)) {
        for (disk, _) in state.holders.iter().filter(|(_, synced)| **synced) {
            let there = disks[disk].accounts_for(File::Record(state.id));
            assert!(there, "the catalog counts on record {}, which {disk} lacks", state.id);
        }
    }
}

/// The counters agree with a count.
fn check_usage(world: &World, segments: &[Segment]) {
    let catalog = world.catalog();
    let mut counted = BTreeMap::<_, Usage>::new();
    for slot in world.slots() {
        let Some(current) = at_once(catalog.head(&slot)) else { continue };
        let (usage, head) =
            (counted.entry(slot.object().unwrap().0).or_default(), current.head().unwrap());
        usage.versions += 1;
        usage.bytes += head.summary.size as i64;
        usage.plain_bytes += head.master.as_ref().map_or(head.summary.size as i64, |_| 0);
    }
    for segment in segments.iter().filter(|segment| segment.is_sealed()) {
        let usage = counted.entry(segment.pool).or_default();
        *usage.stored_bytes.entry(segment.shape()).or_default() +=
            (segment.geometry.column_bytes() * segment.columns.len() as u64) as i64;
    }
    let mut usage = at_once(catalog.usage());
    // Parts count in these. The goal requires that none is left of them.
    usage.values_mut().for_each(|it| (it.staged_bytes, it.wrapped) = Default::default());
    usage.retain(|_, usage| *usage != Usage::default());
    assert_eq!(usage, counted);
}

/// The segments of all that holds, which are the only ones that a converged cluster has.
pub fn live_segments(world: &World) -> BTreeSet<SegmentId> {
    world.slots().iter().filter_map(|slot| world.holding(slot)).flat_map(|it| it.segments).collect()
}
