//! Decides which copies of a record count, and who should get the ones that it lacks.

use std::collections::BTreeSet;

use regrow_catalog::rows::RecordState;
use regrow_cluster::Roster;
use regrow_cluster::placement::record_holders;
use regrow_types::DiskId;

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

    /// How many more copies `state` needs, and the candidates for them, best first.
    pub(super) fn shortfall(&self, state: &RecordState, failed: &[DiskId]) -> (usize, Vec<DiskId>) {
        let (good, doubtful): (Vec<DiskId>, Vec<DiskId>) =
            state.holders.keys().partition(|&disk| state.holders[disk] && self.counts(*disk));
        let needed = usize::from(state.copies).saturating_sub(good.len());
        let count = needed + failed.len() + self.written_off.len() + SPARE_CANDIDATES;
        let mut candidates = record_holders(self.roster, &state.id.0, &doubtful, &good, count);
        candidates.retain(|disk| self.counts(*disk) && !failed.contains(disk));
        (needed, candidates)
    }
}
