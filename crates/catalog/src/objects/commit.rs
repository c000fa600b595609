//! The one commit. Every change of an object, an upload or a pool goes through it.

use std::collections::BTreeSet;
use std::sync::Weak;
use std::sync::atomic::{AtomicBool, Ordering};

use futures::future::try_join_all;
use regrow_types::{DiskId, RecordId};

use super::condition::{Basis, Condition};
use super::install::ENTRY_OPERATIONS;
use crate::data::Written;
use crate::garbage::LINK_OPERATIONS;
use crate::model::{Entry, Place, Record, Slot, Stamp};
use crate::rows::{Current, Pool, RecordState};
use crate::store::{Guard, Transaction};
use crate::{Catalog, Error, Result, Stored, keys};

/// The entries of one record. Each get reads the record of its object whole.
const RECORD_BYTES: usize = 24 << 10;
/// A full disk keeps files of 4 KiB for tombstones.
const TOMBSTONE_BYTES: usize = 3800;
/// Beside those for its holders and references: the record, its state, and the end of a blob.
const RECORD_OPERATIONS: usize = 7;

/// Entries that are committed together or not at all.
#[derive(Debug, Clone)]
pub struct Change {
    pub entries: Vec<Entry>,
    /// It is about the slot of the first entry.
    pub condition: Condition,
    /// It is needed if an entry names blobs that were not written for it.
    pub basis: Option<Basis>,
    /// The change is made only while this lives.
    pub requester: Option<Weak<()>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Made,
    /// Its condition is not met, a higher stamp holds, or nobody waits for it any more.
    Refused,
    /// Its basis has changed, so it must be worked out again.
    Outdated,
}

/// The next record of some changes.
pub struct Commit<'a> {
    pub record: RecordId,
    pub copies: u8,
    /// Those that have been closed meanwhile are left out.
    pub holders: &'a [DiskId],
    /// The commit fails if this pool is gone.
    pub pool: Option<&'a Pool>,
    /// The blob that was written for the changes.
    pub written: Option<&'a Written>,
    /// All that are left.
    pub changes: &'a [Change],
}

pub struct Committed {
    /// For as many of the changes as fitted.
    pub outcomes: Vec<Outcome>,
    /// `None` if none was made.
    pub record: Option<(Record, Stored<RecordState>)>,
}

/// A change, and what the catalog has to say to it.
struct Weighed {
    guards: Vec<Guard>,
    outcome: Outcome,
    /// What holds for the slot of each entry.
    currents: Vec<Option<Current>>,
}

impl Change {
    pub fn new(entry: Entry, condition: Condition) -> Self {
        Self { entries: vec![entry], condition, basis: None, requester: None }
    }

    /// Replaces the entry at `place` with one that was worked out from it.
    pub fn revision_of(place: Place, entry: Entry) -> Self {
        let basis = Some(Basis::Entry(entry.slot.clone(), place));
        Self { basis, ..Self::new(entry, Condition::None) }
    }

    pub fn only_deletes(&self) -> bool {
        self.entries.iter().all(Entry::is_tombstone)
    }

    /// The slots that it changes. A part changes its upload too.
    fn writes(&self) -> impl Iterator<Item = Slot> {
        self.entries.iter().map(|entry| match &entry.slot {
            Slot::Part(upload, _) => Slot::Upload(upload.clone()),
            slot => slot.clone(),
        })
    }

    /// The slots that it depends on.
    fn reads(&self) -> impl Iterator<Item = Slot> {
        let source = match &self.basis {
            Some(Basis::Entry(slot, _)) => Some(slot.clone()),
            _ => None,
        };
        self.writes().chain(source)
    }
}

/// The first of `changes`, as far as they might fit one record. All are weighed against the catalog
/// as it was before the record, so none may depend on what an earlier one changes.
fn fitting(changes: &[Change]) -> &[Change] {
    let only_deletes = changes.iter().all(Change::only_deletes);
    let most_bytes = if only_deletes { TOMBSTONE_BYTES } else { RECORD_BYTES };
    let mut bytes = 0;
    let mut changed = BTreeSet::new();
    let fits = |change: &&Change| {
        bytes += change.entries.iter().map(Entry::encoded_bytes).sum::<usize>();
        let is_independent = change.reads().all(|slot| !changed.contains(&slot));
        changed.extend(change.writes());
        is_independent && bytes <= most_bytes && changed.len() <= Record::MOST_ENTRIES
    };
    let count = changes.iter().take_while(fits).count();
    &changes[..count.max(1).min(changes.len())]
}

impl Catalog {
    /// Commits as many of the changes as fit one record. The first commit seals the blob that was
    /// written for them, and the last hands it over to the entries that refer to it.
    pub async fn commit(&self, commit: &Commit<'_>) -> Result<Committed> {
        let is_first_attempt = AtomicBool::new(true);
        let build = || self.build(commit, is_first_attempt.swap(false, Ordering::Relaxed));
        let Stored { row: (outcomes, made), revision } = self.transact(build).await?;
        let record = made.map(|(mut record, state)| {
            record.revision = revision;
            record.entries.iter_mut().for_each(|entry| entry.stamp = entry.stamp.dated(revision));
            (record, Stored { row: state, revision })
        });
        Ok(Committed { outcomes, record })
    }

    async fn build(
        &self,
        commit: &Commit<'_>,
        optimistic: bool,
    ) -> Result<(Transaction, (Vec<Outcome>, Option<(Record, RecordState)>))> {
        let Commit { record: id, copies, pool, written, changes, .. } = *commit;
        let mut transaction = Transaction::default();
        if let Some(pool) = pool {
            self.watch_pool(&mut transaction, pool).await?;
        }
        if let Some(written) = written {
            self.seal_blob(&mut transaction, written).await?;
        }
        let holders = self.open_holders(&mut transaction, commit.holders, optimistic).await?;
        let all_weighed = try_join_all(fitting(changes).iter().map(|it| self.weigh(it))).await?;

        let mut record = Record { id, revision: Stamp::PENDING, copies, entries: Vec::new() };
        let mut outcomes = Vec::new();
        let reserve = holders.len() + RECORD_OPERATIONS + LINK_OPERATIONS;
        for (change, mut weighed) in changes.iter().zip(all_weighed) {
            let operations = change.entries.len() * ENTRY_OPERATIONS;
            if !outcomes.is_empty() && !transaction.has_room_for(reserve + operations) {
                break;
            }
            // Asked after the slot was read, so that a change that begins later fails this one's guard.
            if change.requester.as_ref().is_some_and(|it| it.strong_count() == 0) {
                weighed.outcome = Outcome::Refused;
            }
            outcomes.push(weighed.outcome);
            if weighed.outcome == Outcome::Made {
                transaction.guards.extend(weighed.guards);
                for (entry, current) in change.entries.iter().zip(weighed.currents) {
                    let place = Place { record: id, index: record.entries.len() as u16 };
                    transaction.install(place, entry, current.as_ref());
                    record.entries.push(entry.clone());
                }
            }
        }
        if let Some(written) = written.filter(|_| outcomes.len() == changes.len()) {
            transaction.end_writing(written.blob.id, record.blobs().contains_key(&written.blob.id));
        }
        if record.entries.is_empty() {
            return Ok((transaction, (outcomes, None)));
        }
        let state = RecordState::new(&record, &holders);
        transaction.add_record(&record, &state);
        Ok((transaction, (outcomes, Some((record, state)))))
    }

    async fn weigh(&self, change: &Change) -> Result<Weighed> {
        let mut reads = Transaction::default();
        let mut currents = Vec::new();
        let mut may_hold = true;
        for entry in &change.entries {
            let (current, outranks) = self.weigh_entry(&mut reads, entry).await?;
            may_hold &= outranks;
            currents.push(current);
        }
        if let Condition::EmptyPool(pool) = change.condition {
            may_hold &= self.watch_empty(&mut reads, &keys::objects(pool)).await?;
        }
        let is_up_to_date = match &change.basis {
            None => true,
            Some(Basis::Entry(slot, place)) => {
                let own = change.entries.iter().position(|entry| entry.slot == *slot);
                let current = match own {
                    Some(position) => currents[position].clone(),
                    None => self.watch_current(&mut reads, slot).await?,
                };
                current.is_some_and(|current| current.place == *place)
            }
            Some(Basis::Parts(upload, revision)) => {
                let key = keys::join(keys::PART_CHANGES, upload.0);
                self.watch::<()>(&mut reads, &key).await?.is_some_and(|it| it.revision == *revision)
            }
        };
        let is_met = change.condition.is_met(currents.first().and_then(Option::as_ref));
        let outcome = match (is_up_to_date, may_hold && is_met) {
            (false, _) => Outcome::Outdated,
            (true, false) => Outcome::Refused,
            (true, true) => Outcome::Made,
        };
        Ok(Weighed { guards: reads.guards, outcome, currents })
    }

    /// What holds for the slot of `entry`, and whether `entry` may take its place. A commit and a
    /// recovery both ask this.
    pub(super) async fn weigh_entry(
        &self,
        transaction: &mut Transaction,
        entry: &Entry,
    ) -> Result<(Option<Current>, bool)> {
        let current = self.watch_current(transaction, &entry.slot).await?;
        let mut outranks = current.as_ref().is_none_or(|it| entry.stamp.outranks(it.stamp));
        if let Slot::Part(upload, _) = &entry.slot {
            let key = keys::head(&Slot::Upload(upload.clone()));
            outranks &= self.watch::<()>(transaction, &key).await?.is_some();
        }
        Ok((current, outranks))
    }

    async fn watch_pool(&self, transaction: &mut Transaction, pool: &Pool) -> Result<()> {
        let stored = self.watch(transaction, &keys::head(&Slot::Pool(pool.name.clone()))).await?;
        match stored.and_then(|stored| Pool::of(pool.name.clone(), stored.row)) {
            Some(current) if current.id == pool.id => Ok(()),
            _ => Err(Error::NoSuchPool(pool.name.clone())),
        }
    }
}
