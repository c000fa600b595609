//! What the cluster must come to once the faults have ended, and what it needs an operator for.

use std::collections::BTreeSet;
use std::sync::Arc;

use regrow_catalog::File;
use regrow_catalog::model::{Blob, Slot};
use regrow_catalog::rows::{Duty, Segment, Trash};
use regrow_coordinator::Parts;
use regrow_types::{DiskId, RecordId};

use crate::clients::Client;
use crate::history::{KEYS, State};
use crate::schedule::Schedule;
use crate::time::ms;
use crate::world::{World, at_once};
use crate::{check, vault};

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
    ensure(at_once(catalog.blobs_being_written()).is_empty(), "a blob that is being written")?;
    ensure(at_once(catalog.relocations()).is_empty(), "an unfinished rewrite")?;
    if let Some(&(place, fate)) = at_once(catalog.superseded()).first() {
        let (entry, state) =
            (at_once(catalog.entry_at(place)), at_once(catalog.record_state(place.record)));
        let successor = entry.as_ref().and_then(|entry| at_once(catalog.current(&entry.slot)));
        let safety =
            successor.as_ref().and_then(|it| at_once(catalog.record_state(it.place.record)));
        return Err(format!(
            "{entry:?} of {state:?} stays {fate:?} behind {successor:?} of {safety:?}"
        ));
    }
    ensure(is_whole(world), "a missing column or copy, or a move")?;
    ensure(at_once(catalog.count_tombstones()) == 0, "a tombstone")?;

    vault::converged(world)?;
    let heads = world.slots().into_iter().filter_map(|slot| at_once(catalog.head(&slot)));
    let encrypted = heads.filter(|it| it.head().is_some_and(|head| head.master.is_some())).count();
    let usage = Vec::from_iter(at_once(catalog.usage()).into_values());
    let wrapped: i64 = usage.iter().flat_map(|it| it.wrapped.values()).sum();
    ensure(
        wrapped == encrypted as i64 && usage.iter().all(|it| it.staged_bytes == 0),
        "a part that still counts",
    )?;
    let pools = at_once(catalog.pools()).into_iter().map(|pool| Slot::Pool(pool.name));
    let slots = world.slots().into_iter().chain(pools).chain([Slot::Members]);
    let live: BTreeSet<RecordId> =
        slots.filter_map(|slot| Some(at_once(catalog.head(&slot))?.place.record)).collect();
    let live_segments = check::live_segments(world);
    let mut wanted = BTreeSet::new();
    for state in at_once(catalog.record_states(None)) {
        ensure(live.contains(&state.id), "a record of nothing that holds")?;
        wanted.extend(state.holders.into_keys().map(|disk| (disk, File::Record(state.id))));
    }
    let is_used = |blob: &Blob| live_segments.iter().any(|segment| segment.blob() == blob.id);
    ensure(at_once(catalog.blobs(None)).iter().all(is_used), "a blob of no object")?;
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
        indices.collect::<BTreeSet<_>>().len() < segment.geometry.data_columns()
    };
    let mut lost = at_once(world.catalog().segments(None));
    lost.retain(is_lost);
    for slot in world.slots() {
        if let Some(current) = world.holding(&slot)
            && lost.iter().any(|segment| current.segments.contains(&segment.id))
        {
            world.note("lost object removed", &slot);
            vault::give_up(world, &slot);
            world.delete(slot);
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
    for (upload, _) in at_once(world.catalog().list_uploads(None, None, usize::MAX)) {
        world.delete(Slot::Upload(upload));
    }
}
