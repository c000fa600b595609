//! Decides when a file in the trash may be deleted.

use std::collections::BTreeSet;

use regrow_catalog::rows::{Placement, RecordState, Segment, Trash};
use regrow_catalog::{Revision, Stored};
use regrow_cluster::Roster;
use regrow_cluster::disk::{DiskState, Intent};
use regrow_cluster::placement::Zones;
use regrow_objects::records::Copies;
use regrow_types::{ColumnId, DiskId};

/// Whether the leader of `epoch` may delete the file. A row above `synced` might yet be undone by a
/// power cut, and a pending column of this epoch might yet be committed.
pub fn is_due(trash: &Stored<Trash>, synced: Revision, epoch: u64) -> bool {
    trash.revision <= synced && !matches!(trash.row, Trash::Pending { epoch: own } if own >= epoch)
}

/// What to do about the trash of one disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Disposal {
    /// Put each file through the gate.
    Examine,
    /// Only drop the rows. If the disk ever returns, all its files are examined.
    Drop,
    /// Release the disk, once the catalog places nothing on it.
    Release,
    Wait,
}

pub fn disposal(state: DiskState) -> Disposal {
    match state.intent {
        Intent::Released | Intent::Forgotten => Disposal::Drop,
        Intent::Replaced => Disposal::Release,
        Intent::Serve | Intent::Drain if state.serves() => Disposal::Examine,
        Intent::Serve | Intent::Drain => Disposal::Wait,
    }
}

/// What a file in the trash is to its segment or record, as far as the catalog and the roster show.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Worth {
    /// It belongs to nothing.
    Nothing,
    /// It may go, if what it holds is then found intact in its place.
    Duplicate,
    /// It is better than what is in its place, if it is found intact.
    Needed,
    /// It can neither go nor be used now.
    Undecided,
}

pub fn column_worth(
    column: ColumnId,
    disk: DiskId,
    segment: Option<&Segment>,
    roster: &Roster,
) -> Worth {
    let index = usize::from(column.index);
    let Some(segment) = segment.filter(|segment| index < segment.columns.len()) else {
        return Worth::Nothing;
    };
    let placed = segment.columns[index];
    let own = Placement { disk, generation: column.generation, lost: false };
    // A disk holds at most one column of a segment.
    let holds_another = (segment.columns.iter().enumerate())
        .any(|(other, placed)| other != index && placed.disk == disk && !placed.lost);
    let quality = |placement| (roster.is_readable(placement), roster.is_safe(placement));
    if !segment.is_sealed() {
        Worth::Undecided
    } else if segment.places(column, disk) {
        Worth::Needed
    } else if roster.is_safe(placed) {
        Worth::Duplicate
    } else if quality(own) > quality(placed) && !holds_another {
        Worth::Needed
    } else {
        Worth::Undecided
    }
}

pub fn record_worth(state: &RecordState, disk: DiskId, roster: &Roster) -> Worth {
    let copies = Copies { roster, written_off: &BTreeSet::new() };
    let needed = usize::from(state.copies);
    let synced = state.holders.keys().copied().filter(|holder| state.holders[holder]);
    let counting = synced.clone().filter(|&holder| copies.counts(holder)).count();
    let safe = synced.filter(|&holder| roster.state(holder).is_up()).count();
    let is_holder = state.holders.contains_key(&disk);
    let is_wanted = counting < needed || is_holder;
    if is_wanted && roster.state(disk).is_open() {
        Worth::Needed
    } else if safe >= needed && !is_holder {
        Worth::Duplicate
    } else {
        Worth::Undecided
    }
}

/// The segment as it is once `column` has been taken back from the trash of `disk`.
pub fn with_column(segment: &Segment, column: ColumnId, disk: DiskId, roster: &Roster) -> Segment {
    let mut segment = segment.clone();
    for placement in segment.columns.iter_mut().filter(|placement| placement.disk == disk) {
        *placement = Placement::NOWHERE;
    }
    segment.columns[usize::from(column.index)] =
        Placement { disk, generation: column.generation, lost: false };
    segment.generation = segment.generation.max(column.generation);
    segment.crowded = Zones::of_segment(roster, &segment).is_crowded();
    segment
}

#[cfg(test)]
mod tests {
    use super::*;
    use regrow_cluster::fixtures::{FAILING, SUSPECT, disk, node, roster, segment};

    #[test]
    fn a_file_is_a_duplicate_only_while_its_column_is_on_a_disk_that_is_up() {
        let mut roster = roster(&[""; 5]);
        let mut segment = segment(0, &[0, 1, 2, 3]);
        let column = ColumnId { generation: 0, ..segment.column_id(0) };
        let on = |number, segment: &Segment, roster: &Roster| {
            column_worth(column, disk(number), Some(segment), roster)
        };
        assert_eq!(column_worth(column, disk(4), None, &roster), Worth::Nothing);
        assert_eq!(on(4, &segment, &roster), Worth::Duplicate);
        for state in [SUSPECT, FAILING] {
            node(&mut roster, 0).state = state;
            assert_eq!(on(4, &segment, &roster), Worth::Needed);
        }
        node(&mut roster, 4).state = FAILING;
        assert_eq!(on(4, &segment, &roster), Worth::Undecided, "it would go back and forth");
        segment.columns[0].lost = true;
        assert_eq!(on(4, &segment, &roster), Worth::Needed);
        assert_eq!(on(1, &segment, &roster), Worth::Undecided, "that disk has another column");
        segment.columns[1].lost = true;
        assert_eq!(on(1, &segment, &roster), Worth::Needed);
        let taken = with_column(&segment, column, disk(1), &roster);
        assert!(taken.places(column, disk(1)) && taken.columns[1] == Placement::NOWHERE);
    }
}
