//! No deletion makes a readable or recoverable segment less so, nor leaves a record short of copies.

use regrow_catalog::File;
use regrow_types::DiskId;

use crate::disk::Disk;
use crate::past::Deletion;
use crate::world::{World, at_once};

/// Judges the deletions of the last step.
pub fn check(world: &World) {
    let mut deletions = Vec::new();
    for (&id, disk) in world.disks.write().iter_mut() {
        deletions.extend(disk.past.deletions.drain(..).map(|deletion| (id, deletion)));
    }
    for (disk, deletion) in deletions {
        judge(world, disk, &deletion);
    }
}

fn judge(world: &World, id: DiskId, deletion: &Deletion) {
    let Deletion { file, revision } = *deletion;
    // The pass cannot have begun before the revision that it read first.
    let pass_began = world.revision_times.lock().range(..=revision).next_back().map(|(_, &at)| at);
    let pass_began = pass_began.unwrap_or_default();
    let needed = match file {
        File::Column(column) => at_once(world.catalog().segment(column.segment)).map(|_| 1),
        File::Record(id) => at_once(world.catalog().record_state(id)).map(|it| it.copies.into()),
    };
    let Some(needed) = needed else { return };
    let is_same = |other: &File| match (file, *other) {
        (File::Column(one), File::Column(other)) => {
            (one.segment, one.index) == (other.segment, other.index)
        }
        (one, other) => one == other,
    };
    // No look can foresee a fault, so a copy that one has taken since the pass began counts. A copy
    // that another deletion has taken does not.
    let stands_in = |disk: &&Disk| {
        let was_readable =
            disk.past.seen_from.iter().any(|sight| sight.last_readable >= pass_began);
        let lately_destroyed = disk.past.destroyed.iter().filter(|(_, at)| **at >= pass_began);
        was_readable && disk.files.iter().chain(lately_destroyed.map(|(file, _)| file)).any(is_same)
    };
    let left = world.disks.read().values().filter(stands_in).count();
    assert!(left >= needed, "the deletion of {file:?} on {id} leaves {left} of {needed} copies");
    world.note("spare copy deleted", (id, file));
}
