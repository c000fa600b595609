//! Decides which copies of a record count, and who should get the ones that it lacks.

use std::collections::BTreeSet;

use regrow_catalog::rows::RecordEntry;
use regrow_types::DiskId;

use super::Roster;
use super::garbage::Worth;
use super::placement::record_holders;

/// Candidates beyond the need, since the catalog passes over those that have a delete due.
const SPARE_CANDIDATES: usize = 4;

#[derive(Clone, Copy)]
pub struct Copies<'a> {
    pub roster: &'a Roster,
    /// Nodes whose copies do not count, though they are not yet dead.
    pub written_off: &'a BTreeSet<DiskId>,
}

impl Copies<'_> {
    pub fn counts(&self, disk: DiskId) -> bool {
        self.roster.state(disk).keeps_records() && !self.written_off.contains(&disk)
    }

    /// What the copy in the trash of `disk` is to `entry`.
    pub fn worth(&self, entry: &RecordEntry, disk: DiskId) -> Worth {
        let copies = usize::from(entry.record.copies);
        let synced = entry.holders.keys().copied().filter(|holder| entry.holders[holder]);
        let awaited = synced.clone().filter(|&holder| self.counts(holder)).count();
        let safe = synced.filter(|&holder| self.roster.state(holder).is_up()).count();
        let is_wanted = awaited < copies || entry.holders.contains_key(&disk);
        if is_wanted && self.roster.state(disk).is_open() {
            Worth::Needed
        } else if safe >= copies && !entry.holders.contains_key(&disk) {
            Worth::Duplicate
        } else {
            Worth::Undecided
        }
    }

    /// How many more copies `entry` needs, and the candidates for them, best first.
    pub fn shortfall(&self, entry: &RecordEntry, failed: &[DiskId]) -> (usize, Vec<DiskId>) {
        let (good, doubtful): (Vec<DiskId>, Vec<DiskId>) =
            entry.holders.keys().partition(|&disk| entry.holders[disk] && self.counts(*disk));
        let needed = usize::from(entry.record.copies).saturating_sub(good.len());
        let count = needed + failed.len() + self.written_off.len() + SPARE_CANDIDATES;
        let mut candidates =
            record_holders(self.roster, &entry.record.id.0, &doubtful, &good, count);
        candidates.retain(|disk| self.counts(*disk) && !failed.contains(disk));
        (needed, candidates)
    }
}
