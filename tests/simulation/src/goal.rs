//! What the cluster must come to once the faults have ended, and what it needs an operator for.

use std::collections::BTreeSet;
use std::sync::Arc;

use regrow_catalog::rows::{Change, Duty, Record, Segment, Trash};
use regrow_catalog::{Commit, File};
use regrow_coordinator::Parts;
use regrow_types::{DiskId, RecordId};

use crate::clients::Client;
use crate::history::{KEYS, State};
use crate::schedule::Schedule;
use crate::time::ms;
use crate::world::{World, at_once, key_name};

/// Whether all that is needed has every column and copy, and nothing is on its way.
pub fn is_whole(world: &World) -> bool {
    let catalog = &world.catalog();
    let disks = world.disks.read();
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

/// Whole, and with no file or row to spare but the listed strays of disks that returned old. The
/// error says what is left.
pub fn converged(world: &World) -> Result<(), String> {
    let catalog = &world.catalog();
    let disks = world.disks.read();
    let ensure = |holds: bool, what: &str| holds.then_some(()).ok_or_else(|| what.to_owned());
    ensure(at_once(catalog.uploads()).is_empty(), "an upload")?;
    if let Some((id, retired)) = at_once(catalog.retired(None)).first() {
        return Err(format!("{id} is still there: {retired:?}, {:?}", at_once(catalog.pack(*id))));
    }
    ensure(is_whole(world), "a missing column or copy, or a move")?;
    ensure(at_once(catalog.tombstones(None)).is_empty(), "a tombstone")?;

    let mut live = BTreeSet::from([world.pool.record]);
    let mut live_segments = BTreeSet::new();
    for head in (0..KEYS).filter_map(|key| at_once(catalog.head(world.pool.id, &key_name(key)))) {
        live.extend(
            at_once(catalog.pack(head.owner())).map_or(vec![head.record], |pack| pack.records),
        );
        live.extend(head.tags);
        live_segments.extend(
            at_once(catalog.record(head.record))
                .unwrap()
                .row
                .record
                .segments()
                .into_iter()
                .map(|(id, _)| id),
        );
    }
    let packs = at_once(catalog.packs(None));
    ensure(packs.iter().all(|(_, pack)| live.contains(&pack.records[0])), "a pack of no object")?;
    let mut wanted = BTreeSet::new();
    for &id in &live {
        let holders = at_once(catalog.record(id)).unwrap().row.holders;
        wanted.extend(holders.into_keys().map(|disk| (disk, File::Record(id))));
    }
    for segment in at_once(catalog.segments(None)) {
        ensure(live_segments.contains(&segment.id), "a segment of no object")?;
        let columns = segment.columns.iter().enumerate();
        wanted.extend(
            columns.map(|(index, placed)| (placed.disk, File::Column(segment.column_id(index)))),
        );
    }
    for (&id, disk) in disks.iter() {
        ensure(at_once(catalog.trash(id, None)).is_empty(), "trash")?;
        if !disk.mounted {
            ensure(wanted.iter().all(|&(holder, _)| holder != id), "a file on an absent disk")?;
            continue;
        }
        let is_stray = |file| {
            let is_harmless = match file {
                File::Column(_) => true,
                File::Record(id) => disk.set_aside.contains(&id),
            };
            disk.past.returned_old && is_harmless && at_once(catalog.is_stray(file, id))
        };
        let mut spare = disk.files.iter().filter(|&&file| !wanted.contains(&(id, file)));
        if let Some(file) = spare.find(|&&file| !is_stray(file)) {
            return Err(format!("{file:?} has leaked on {id}"));
        }
    }
    for node in at_once(catalog.nodes()).into_iter().map(|node| node.row) {
        let disk = &disks[&node.disk];
        ensure(disk.mounted != (node.duty == Duty::Released), "a disk with the wrong duty")?;
        let is_needed = wanted.iter().any(|&(holder, _)| holder == node.disk);
        ensure(node.duty == Duty::Active || !is_needed, "a node that is not drained")?;
    }
    Ok(())
}

/// Deletes the objects of which the mounted disks hold too little, placed or not.
pub fn remove_lost_objects(world: &World) {
    let is_lost = |segment: &Segment| {
        let disks = world.disks.read();
        let files = disks.values().filter(|disk| disk.mounted).flat_map(|disk| &disk.files);
        let indices = files.filter_map(|file| match file {
            File::Column(column) if column.segment == segment.id => Some(column.index),
            _ => None,
        });
        indices.collect::<BTreeSet<_>>().len() < world.data_columns
    };
    let mut lost = at_once(world.catalog().segments(None));
    lost.retain(is_lost);
    for key in 0..KEYS {
        if let Some(current) = world.current(key)
            && lost.iter().any(|segment| current.segments.contains(&segment.id))
        {
            let id = RecordId(world.time.id());
            let copies = world.parity_columns as u8 + 1;
            let subject = world.subject(key);
            let tombstone = Record { id, revision: 0, copies, subject, change: Change::Tombstone };
            let commit = Commit { record: tombstone, holders: Vec::new() };
            at_once(world.catalog().delete_object(&commit));
            world.note_commit();
            world.note("lost object removed", key);
        }
    }
}

/// Returns whether there were any.
pub fn remove_strays(world: &World) -> bool {
    let mut found = false;
    for &disk in world.disks.read().keys() {
        for (file, _) in at_once(world.catalog().strays(disk, None)) {
            at_once(world.catalog().discard(&[file], disk));
            world.note("stray removed", (disk, file));
            found = true;
        }
    }
    found
}

/// Reads every key. It tries again while nodes are away, or a coordinator has yet to hear of them.
pub fn read_all(schedule: &mut Schedule) -> [Option<State>; KEYS] {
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

/// Aborts the uploads in parts that their clients have left.
pub fn abort_uploads(world: &World) {
    for upload in at_once(world.catalog().all_multiparts(None)) {
        at_once(world.catalog().abort_multipart(&upload, None));
    }
}
