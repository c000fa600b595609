//! The invariants of the stored data, judged on the true state of the catalog and the disks.

use regrow_catalog::File;
use regrow_catalog::rows::Record;

use crate::disk::Disk;
use crate::history::Change;
use crate::world::{World, at_once, key_name};

/// What a recovery would read of a disk. One that returns old, or after its release, brings collected
/// records that no tombstone has waited for. The goal requires that they go.
fn records<'a>(world: &World, disk: &'a Disk) -> impl Iterator<Item = &'a Record> {
    let is_outdated = disk.past.returned_old || disk.past.was_released;
    let is_excused = move |id| is_outdated && at_once(world.catalog().record(id)).is_none();
    let present = disk.files.iter().filter_map(move |file| match *file {
        File::Record(id) if !disk.set_aside.contains(&id) && !is_excused(id) => Some(id),
        _ => None,
    });
    present.map(|id| &disk.bodies[&id])
}

pub fn invariants(world: &World) {
    let catalog = &world.catalog();
    let disks = world.disks.read();
    let segments = at_once(catalog.segments(None));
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
    for (&id, disk) in disks.iter() {
        for (record, synced) in at_once(catalog.copies(id, None)) {
            let there = !synced.row || disk.accounts_for(File::Record(record));
            assert!(there, "the catalog counts on record {record}, which {id} lacks");
        }
    }

    for (id, pack) in at_once(catalog.packs(None)).into_iter().filter(|(_, pack)| pack.objects > 0)
    {
        let objects = at_once(catalog.objects_of(id));
        let bytes: u64 = objects.iter().map(|(_, _, entry)| entry.bytes()).sum();
        assert_eq!(
            (pack.live_entries as usize, pack.live_bytes),
            (objects.len(), bytes),
            "{pack:?}"
        );
    }

    // Only the columns that the catalog knows are of use to a get, and any are to a recovery.
    let is_readable = |change: &Change, placed_only: bool| {
        change.segments.iter().all(|&id| {
            let segment = segments.iter().find(|segment| segment.id == id);
            let mut found = 0u32;
            for file in disks.values().flat_map(|disk| &disk.files) {
                if let File::Column(column) = file
                    && column.segment == id
                    && (!placed_only
                        || segment.is_some_and(|row| row.column_id(column.index.into()) == *column))
                {
                    found |= 1 << column.index;
                }
            }
            found.count_ones() as usize >= world.data_columns
        })
    };
    let mut records: Vec<_> = disks.values().flat_map(|disk| records(world, disk)).collect();
    records.sort_by_key(|record| record.id);
    records.dedup_by_key(|record| record.id);
    for (key, history) in world.history.lock().keys.iter().enumerate() {
        let last = history.latest();
        if let Some(current) = world.current(key) {
            assert!(is_readable(&current, true), "{current:?} cannot be read");
            let latest = history.latest();
            let onward = latest.is_none_or(|latest| latest.stamp <= current.stamp);
            assert!(onward, "{current:?} has come back after {latest:?}");
        } else {
            let deleted = last.is_none_or(Change::is_delete);
            assert!(deleted, "{last:?} has vanished");
        }

        let found = records.iter().filter_map(|record| Change::of(record, &key_name(key)));
        // Of two places of one version, a recovery takes one that can be read.
        let newest = found.max_by_key(|change| (change.stamp, is_readable(change, false)));
        let acknowledged = history.acknowledged;
        let right = match newest.as_ref().filter(|change| !change.is_delete()) {
            Some(put) => put.stamp.0 >= acknowledged && is_readable(put, false),
            None => history.deleted() >= acknowledged,
        };
        assert!(right, "a recovery would find {newest:?}, though {acknowledged} was acknowledged");
    }
}
