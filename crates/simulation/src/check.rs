//! The invariants and the goal, judged on the true state of the catalog and the disks.

use std::collections::BTreeSet;

use regrow_catalog::rows::{Change, Duty, Record, Trash};
use regrow_catalog::{File, Revision};
use regrow_types::{DiskId, SegmentId};

use crate::clients::{KEYS, subject};
use crate::disk::Disk;
use crate::world::{World, at_once};

#[derive(Default)]
pub struct History {
    /// By key: the last change that the catalog has shown.
    committed: [Option<Record>; KEYS],
    acknowledged: [Revision; KEYS],
    deleted: [Revision; KEYS],
}

fn records(disk: &Disk) -> impl Iterator<Item = &Record> {
    let present =
        disk.bodies.values().filter(|record| disk.files.contains(&File::Record(record.id)));
    present.filter(|record| !disk.set_aside.contains(&record.id))
}

/// A client has been told that `record` is safe.
pub fn acknowledge(world: &World, key: usize, record: &Record) {
    let covers =
        |other: &Record| other.subject == record.subject && other.revision >= record.revision;
    let copies =
        world.disks.read().values().filter(|disk| disk.bodies.values().any(covers)).count();
    assert!(copies > world.parity_columns, "{record:?} is acknowledged after {copies} copies");
    let acknowledged = &mut world.history.borrow_mut().acknowledged[key];
    *acknowledged = record.revision.max(*acknowledged);
}

pub fn invariants(world: &World) {
    let (catalog, disks) = (&world.catalog, world.disks.read());
    let segments = at_once(catalog.segments(None));
    for segment in segments.iter().filter(|segment| segment.is_sealed()) {
        for (index, placed) in segment.columns.iter().enumerate().filter(|(_, placed)| !placed.lost)
        {
            let (column, disk) = (segment.column_id(index), placed.disk);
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

    // Only the columns that the catalog knows are of use to a get, and any are to a recovery.
    let is_readable = |record: &Record, placed_only: bool| {
        let Change::Manifest(manifest) = &record.change else { return true };
        (0..manifest.segment_count()).map(|position| SegmentId::new(record.id, position)).all(
            |id| {
                let (segment, mut found) = (segments.iter().find(|segment| segment.id == id), 0u32);
                for file in disks.values().flat_map(|disk| &disk.files) {
                    if let File::Column(column) = file
                        && column.segment == id
                        && (!placed_only
                            || segment
                                .is_some_and(|row| row.column_id(column.index.into()) == *column))
                    {
                        found |= 1 << column.index;
                    }
                }
                found.count_ones() as usize >= world.data_columns
            },
        )
    };
    let history = &mut *world.history.borrow_mut();
    for key in 0..KEYS {
        let (subject, last) = (subject(world, key), &mut history.committed[key]);
        if let Some(current) = at_once(catalog.current_record(&subject)).map(|entry| entry.record) {
            assert!(is_readable(&current, true), "{current:?} cannot be read");
            let onward = last.as_ref().is_none_or(|last| last.revision <= current.revision);
            assert!(onward, "{current:?} has come back after {last:?}");
            if current.change == Change::Tombstone {
                history.deleted[key] = current.revision;
            }
            *last = Some(current);
        } else {
            let deleted = last.as_ref().is_none_or(|last| last.change == Change::Tombstone);
            assert!(deleted, "{last:?} has vanished");
        }

        let found = disks.values().flat_map(records).filter(|record| record.subject == subject);
        let newest = found.max_by_key(|record| record.revision);
        let acknowledged = history.acknowledged[key];
        let right = match newest.filter(|record| record.change != Change::Tombstone) {
            Some(manifest) => manifest.revision >= acknowledged && is_readable(manifest, false),
            None => history.deleted[key] >= acknowledged,
        };
        assert!(right, "a recovery would find {newest:?}, though {acknowledged} was acknowledged");
    }
}

/// Whether all that is needed has every column and copy, and nothing is on its way.
pub fn is_whole(world: &World) -> bool {
    let (catalog, disks) = (&world.catalog, world.disks.read());
    let has = |disk: DiskId, file| disks.get(&disk).is_some_and(|disk| disk.files.contains(&file));
    let segments_whole = at_once(catalog.segments(None)).iter().all(|segment| {
        let mut columns = segment.columns.iter().enumerate();
        segment.is_sealed()
            && columns.all(|(index, placed)| {
                !placed.lost && has(placed.disk, File::Column(segment.column_id(index)))
            })
    });
    let is_pending =
        |entry: &regrow_catalog::TrashEntry| matches!(entry.trash.row, Trash::Pending { .. });
    segments_whole
        && at_once(catalog.unsettled(None)).is_empty()
        && disks.keys().all(|&disk| {
            at_once(catalog.copies(disk, None)).iter().all(|&(id, _)| has(disk, File::Record(id)))
                && !at_once(catalog.trash(disk, None)).iter().any(is_pending)
        })
}

/// Whole, and with no file or row to spare. The error says what is left.
pub fn converged(world: &World) -> Result<(), String> {
    let (catalog, disks) = (&world.catalog, world.disks.read());
    let ensure = |holds: bool, what: &str| holds.then_some(()).ok_or_else(|| what.to_owned());
    ensure(at_once(catalog.uploads()).is_empty(), "an upload")?;
    ensure(at_once(catalog.retired(None)).is_empty(), "a retired version")?;
    ensure(is_whole(world), "a missing column or copy, or a move")?;
    ensure(at_once(catalog.tombstones(None)).is_empty(), "a tombstone")?;

    let mut live = BTreeSet::from([world.pool.record]);
    let current = |key| at_once(catalog.current_record(&subject(world, key)));
    live.extend((0..KEYS).filter_map(current).map(|entry| entry.record.id));
    let mut wanted = BTreeSet::new();
    for &id in &live {
        let holders = at_once(catalog.record(id)).unwrap().row.holders;
        wanted.extend(holders.into_keys().map(|disk| (disk, File::Record(id))));
    }
    for segment in at_once(catalog.segments(None)) {
        ensure(live.contains(&segment.id.version()), "a segment of no object")?;
        let columns = segment.columns.iter().enumerate();
        wanted.extend(
            columns.map(|(index, placed)| (placed.disk, File::Column(segment.column_id(index)))),
        );
    }
    for (&id, disk) in disks.iter() {
        ensure(at_once(catalog.trash(id, None)).is_empty(), "trash")?;
        if let Some(file) = disk.files.iter().find(|&&file| !wanted.contains(&(id, file))) {
            return Err(format!("{file:?} has leaked on {id}"));
        }
    }
    for node in at_once(catalog.nodes()).into_iter().map(|node| node.row) {
        let disk = &disks[&node.disk];
        ensure(disk.wiped == (node.duty == Duty::Released), "a disk with the wrong duty")?;
        ensure(node.duty == Duty::Active || disk.files.is_empty(), "a node that is not drained")?;
    }
    Ok(())
}
