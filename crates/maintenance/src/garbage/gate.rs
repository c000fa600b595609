//! The gate that every deletion of a column or a record passes.
//!
//! A row in the trash says only that the catalog no longer places the file. The file goes if what
//! it belongs to is gone, or has just been read in its place. If it is better than what is in that
//! place, it is verified and taken back. Otherwise it stays.

use std::collections::HashSet;

use futures::future::{join_all, try_join_all};
use regrow_catalog::rows::{RecordState, Segment};
use regrow_catalog::{Catalog, File, Revision, TrashEntry};
use regrow_cluster::Result;
use regrow_types::{ColumnId, DiskId};

use super::rules::{Worth, column_worth, is_due, record_worth, with_column};
use crate::files::{Check, Disks, Finding};

/// Files are deleted after at most this many have been read, so that no finding is old by then.
const CHECKS_AT_ONCE: usize = 8;
const LOOKUPS_AT_ONCE: usize = 64;

/// The files on which a pass has failed, each with its worth then. The next passes leave them out.
pub type Stuck = HashSet<(File, Worth)>;

/// The gate of one disk. Only one pass may run on a disk at a time.
pub struct Gate<'a> {
    pub catalog: &'a Catalog,
    pub disks: Disks<'a>,
    pub disk: DiskId,
}

/// What a file belongs to.
enum Owner {
    None,
    Segment(ColumnId, Segment),
    Record(RecordState),
}

struct Case {
    entry: TrashEntry,
    owner: Owner,
    worth: Worth,
}

impl Gate<'_> {
    /// Goes through the trash once. A file that fails does not stop the others, and the first such
    /// failure is returned at the end.
    pub async fn pass(&self, stuck: &mut Stuck) -> Result<()> {
        let mut outcome = Ok(());
        let mut after = None;
        while self.disks.roster().state(self.disk).serves() {
            // Read first: a row above it might yet be undone by a power cut.
            let synced = self.catalog.revision().await?;
            let mut page = self.catalog.trash(self.disk, after).await?;
            let Some(last) = page.last() else { break };
            after = Some(last.file);
            page.retain(|entry| is_due(&entry.trash, synced, self.disks.epoch));
            let mut cases = self.look_up(page).await?;
            cases.retain(|case| !stuck.contains(&(case.entry.file, case.worth)));
            let with = |worth| cases.iter().filter(|case| case.worth == worth).collect::<Vec<_>>();

            // A disk that fails is left as it is, and is only read.
            if self.disks.roster().state(self.disk).is_up() {
                outcome = outcome.and(self.delete(&with(Worth::Nothing), synced, stuck).await);
                for duplicates in with(Worth::Duplicate).chunks(CHECKS_AT_ONCE) {
                    outcome = outcome.and(self.delete_duplicates(duplicates, synced, stuck).await);
                }
            }
            // Last, since it voids every order to delete as of `synced`.
            for needed in with(Worth::Needed).chunks(CHECKS_AT_ONCE) {
                let taken = join_all(needed.iter().map(|case| self.take_back(case))).await;
                for (case, taken) in needed.iter().zip(taken) {
                    if !matches!(taken, Ok(true)) {
                        stuck.insert((case.entry.file, case.worth));
                    }
                    outcome = outcome.and(taken.map(drop));
                }
            }
        }
        outcome
    }

    /// How many columns in the trash are not safe in their place, as far as the catalog shows.
    pub async fn count_wanted(&self) -> Result<u64> {
        let mut count = 0;
        let mut after = None;
        loop {
            let page = self.catalog.trash(self.disk, after).await?;
            let Some(last) = page.last() else { return Ok(count) };
            after = Some(last.file);
            for case in self.look_up(page).await? {
                let Owner::Segment(column, segment) = &case.owner else { continue };
                let may_be_needed = matches!(case.worth, Worth::Needed | Worth::Undecided);
                if !may_be_needed || !segment.is_sealed() {
                    continue;
                }
                if !self.catalog.is_unused(segment.id).await? {
                    let found = self.disks.verify(self.disk, *column, segment, Check::Remembered);
                    count += u64::from(found.await != Finding::Bad);
                }
            }
        }
    }

    async fn look_up(&self, entries: Vec<TrashEntry>) -> Result<Vec<Case>> {
        let mut cases = Vec::new();
        for entries in entries.chunks(LOOKUPS_AT_ONCE) {
            cases.extend(try_join_all(entries.iter().map(|entry| self.case(entry))).await?);
        }
        Ok(cases)
    }

    async fn case(&self, entry: &TrashEntry) -> Result<Case> {
        let (owner, worth) = match entry.file {
            File::Column(column) => {
                let segment = self.catalog.segment(column.segment).await?;
                let worth = column_worth(column, self.disk, segment.as_ref(), &self.disks.roster());
                (segment.map_or(Owner::None, |segment| Owner::Segment(column, segment)), worth)
            }
            File::Record(id) => match self.catalog.record_state(id).await? {
                Some(state) => {
                    let worth = record_worth(&state, self.disk, &self.disks.roster());
                    (Owner::Record(state), worth)
                }
                None => (Owner::None, Worth::Nothing),
            },
        };
        Ok(Case { entry: entry.clone(), owner, worth })
    }

    async fn delete_duplicates(
        &self,
        cases: &[&Case],
        synced: Revision,
        stuck: &mut Stuck,
    ) -> Result<()> {
        let findings =
            try_join_all(cases.iter().map(|case| self.check_in_place(&case.entry))).await?;
        let mut spare = Vec::new();
        for (&case, finding) in cases.iter().zip(findings) {
            match finding {
                Finding::Intact(()) => spare.push(case),
                // The catalog now knows of the loss, so the next pass takes this file back.
                Finding::Bad => {}
                Finding::Unknown => drop(stuck.insert((case.entry.file, case.worth))),
            }
        }
        self.delete(&spare, synced, stuck).await
    }

    /// Reads what stands in for a file, and notes in the catalog what of that is lost.
    async fn check_in_place(&self, entry: &TrashEntry) -> Result<Finding<()>> {
        // Earlier files of the page may have taken long.
        let case = self.case(entry).await?;
        match (case.worth, case.owner) {
            (Worth::Nothing, _) => Ok(Finding::Intact(())),
            (Worth::Duplicate, Owner::Segment(column, segment)) => {
                let index = usize::from(column.index);
                let holder = segment.columns[index].disk;
                let placed = segment.column_id(index);
                Ok(match self.disks.verify(holder, placed, &segment, Check::Remembered).await {
                    Finding::Intact(_) => Finding::Intact(()),
                    Finding::Unknown => Finding::Unknown,
                    Finding::Bad => {
                        let node = self.disks.roster().name(holder);
                        tracing::error!(%node, column = %placed, cause = %"it failed a check", "a column is lost");
                        self.catalog.set_lost(placed, holder, true).await?;
                        Finding::Bad
                    }
                })
            }
            (Worth::Duplicate, Owner::Record(entry)) => self.check_copies(&entry).await,
            _ => Ok(Finding::Bad),
        }
    }

    async fn check_copies(&self, entry: &RecordState) -> Result<Finding<()>> {
        let id = entry.id;
        let roster = self.disks.roster();
        let mut lacking = entry.copies;
        let synced = entry.holders.keys().copied().filter(|holder| entry.holders[holder]);
        let safe: Vec<DiskId> = synced.filter(|&holder| roster.state(holder).is_up()).collect();
        for holder in safe {
            match self.disks.read_record(holder, id).await {
                Finding::Intact(_) => lacking = lacking.saturating_sub(1),
                Finding::Unknown => {}
                Finding::Bad => {
                    tracing::error!(node = %roster.name(holder), record = %id, "a record is lost");
                    self.catalog.mark_copy_lost(id, holder).await?;
                    return Ok(Finding::Bad);
                }
            }
        }
        Ok(if lacking == 0 { Finding::Intact(()) } else { Finding::Unknown })
    }

    async fn delete(&self, cases: &[&Case], synced: Revision, stuck: &mut Stuck) -> Result<()> {
        if !cases.is_empty() {
            self.catalog.check_current().await?;
        }
        let mut outcome = Ok(());
        // A batch that fails is halved, until the files that cannot be deleted stand alone.
        let mut batches = vec![cases];
        let mut failures = 0;
        while let Some(batch) = batches.pop().filter(|batch| !batch.is_empty()) {
            let files: Vec<File> = batch.iter().map(|case| case.entry.file).collect();
            let Err(error) = self.disks.delete(self.disk, &files, synced).await else {
                let entries: Vec<_> = batch.iter().map(|case| case.entry.clone()).collect();
                self.catalog.clear_trash(self.disk, &entries).await?;
                continue;
            };
            outcome = outcome.and(Err(error));
            if let [case] = batch {
                stuck.insert((case.entry.file, case.worth));
                failures += 1;
            } else {
                let (first, second) = batch.split_at(batch.len() / 2);
                batches.extend([second, first]);
            }
            // Then the fault is the node's, and not that of a few files.
            if failures == CHECKS_AT_ONCE || !self.disks.roster().state(self.disk).is_up() {
                break;
            }
        }
        outcome
    }

    /// Returns false if the file is of no use, or could not be read.
    async fn take_back(&self, case: &Case) -> Result<bool> {
        match &case.owner {
            Owner::Segment(column, segment) => self.take_back_column(*column, segment).await,
            Owner::Record(entry) => {
                self.catalog.take_back_record(entry.id, self.disk).await?;
                Ok(true)
            }
            Owner::None => Ok(false),
        }
    }

    async fn take_back_column(&self, column: ColumnId, old: &Segment) -> Result<bool> {
        let disk = self.disk;
        let Finding::Intact(found) = self.disks.verify(disk, column, old, Check::Again).await
        else {
            return Ok(false);
        };
        let Some(revision) = self.catalog.renew_trash(column, disk).await? else { return Ok(true) };
        self.disks.keep(disk, column, revision).await?;
        let new = Segment {
            geometry: found.geometry,
            checksums: found.checksums,
            ..with_column(old, column, disk, &self.disks.roster())
        };
        // If the segment has changed meanwhile, the next pass decides anew.
        if self.catalog.take_back(column, disk, old, &new).await? {
            tracing::info!(node = %self.disks.roster().name(disk), %column, "took a column back");
        }
        Ok(true)
    }
}
