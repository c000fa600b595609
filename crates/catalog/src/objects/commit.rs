//! The one commit. Every change of an object, an upload or a pool goes through it.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};

use futures::future::{try_join, try_join_all};
use regrow_types::{DiskId, RecordId};

use super::change::{Change, Outcome};
use super::condition::{Basis, Condition};
use super::install::{ENTRY_OPERATIONS, Slots};
use super::judge::{Judge, Verdict};
use crate::data::Written;
use crate::garbage::LINK_OPERATIONS;
use crate::model::{Entry, Master, Now, Place, Record, Slot, Stamp, Versioning};
use crate::rows::{Pool, RecordState};
use crate::store::{Guard, Transaction};
use crate::{Catalog, Error, Result, Revision, Stored, keys};

/// The entries of one record. Each get reads the record of its object whole.
const RECORD_BYTES: usize = 24 << 10;
/// A full disk keeps files of 4 KiB for tombstones.
const TOMBSTONE_BYTES: usize = 3800;
/// Beside those for its holders and references: the record, its state, the end of a blob, and a quota.
const RECORD_OPERATIONS: usize = 8;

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
    pub now: Now,
    /// Any that the catalog has reached since its last recovery.
    pub revision: Revision,
}

impl<'a> Commit<'a> {
    /// For a recovery or a migration. The leader later finds holders for the record.
    pub fn without_holders(record: RecordId, copies: u8, changes: &'a [Change]) -> Self {
        let (now, revision) = Default::default();
        Self { record, copies, holders: &[], pool: None, written: None, changes, now, revision }
    }
}

pub struct Committed {
    /// For as many of the changes as fitted. An error says what forbids one.
    pub outcomes: Vec<Result<Outcome>>,
    /// `None` if none was made.
    pub record: Option<(Record, Stored<RecordState>)>,
}

/// The first of `changes`, as far as they might fit one record. That has each slot only once, and a
/// change never builds on an entry of its own record. It does not have both uploads and parts, since a
/// recovery must restore all uploads first.
fn fitting(changes: &[Change]) -> &[Change] {
    let only_deletes = changes.iter().all(Change::only_deletes);
    let most_bytes = if only_deletes { TOMBSTONE_BYTES } else { RECORD_BYTES };
    let mut bytes = 0;
    let mut changed = BTreeSet::new();
    let (mut has_upload, mut has_part) = (false, false);
    let fits = |change: &&Change| {
        bytes += change.entries.iter().map(Entry::encoded_bytes).sum::<usize>();
        let is_independent =
            change.writes().chain(change.source().cloned()).all(|slot| !changed.contains(&slot));
        changed.extend(change.writes());
        for entry in &change.entries {
            has_upload |= matches!(entry.slot, Slot::Upload(_)) && !entry.is_tombstone();
            has_part |= matches!(entry.slot, Slot::Part(..));
        }
        is_independent
            && !(has_upload && has_part)
            && bytes <= most_bytes
            && changed.len() <= Record::MOST_ENTRIES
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
    ) -> Result<(Transaction, (Vec<Result<Outcome>>, Option<(Record, RecordState)>))> {
        let Commit { record: id, copies, written, changes, now, revision, .. } = *commit;
        let mut transaction = Transaction::default();
        let pool = match commit.pool {
            Some(pool) => Some(self.watch_pool(&mut transaction, pool).await?),
            None => None,
        };
        if let Some(written) = written {
            self.seal_blob(&mut transaction, written).await?;
        }
        let holders = self.open_holders(&mut transaction, commit.holders, optimistic).await?;
        let fitting = fitting(changes);
        let versions = || fitting.iter().flat_map(|it| &it.entries).filter_map(Entry::version);
        let mut retired = Vec::new();
        if versions().any(|version| version.cipher.is_some()) {
            let row = self.watch::<Vec<Master>>(&mut transaction, keys::RETIRED).await?;
            retired = row.map_or(retired, |row| row.row);
        }
        let grows = versions().any(|version| version.summary.size > 0);
        let limited = pool.as_ref().filter(|pool| grows && pool.protection.quota_bytes.is_some());
        let account = match limited {
            Some(pool) => Some(self.watch_account(&mut transaction, pool.id).await?),
            None => None,
        };
        let (bytes, staged_bytes) =
            account.as_ref().map_or((0, 0), |it| (it.usage.bytes, it.usage.staged_bytes));
        let mut judge =
            Judge { pool: pool.as_ref(), now, revision, retired: &retired, bytes, staged_bytes };
        let premises = try_join_all(fitting.iter().map(|change| self.watch_premises(change)));
        let (mut slots, premises) = try_join(self.read_slots_of(fitting), premises).await?;

        let mut record = Record { id, revision: Stamp::PENDING, copies, entries: Vec::new() };
        let mut outcomes = Vec::new();
        let reserve = holders.len() + RECORD_OPERATIONS + LINK_OPERATIONS;
        for (change, premises) in changes.iter().zip(premises) {
            let operations = change.entries.len() * ENTRY_OPERATIONS;
            if !outcomes.is_empty() && !transaction.has_room_for(reserve + operations) {
                break;
            }
            // Asked after the slot was read, so that a change that begins later fails this one's guard.
            let is_wanted = change.requester.as_ref().is_none_or(|it| it.strong_count() > 0);
            let verdict = match &premises {
                Ok(_) if !is_wanted => Ok(Verdict::Declined(Outcome::Refused)),
                Ok(_) => judge.judge(change, &slots),
                Err(outcome) => Ok(Verdict::Declined(*outcome)),
            };
            outcomes.push(verdict.map(|verdict| match verdict {
                Verdict::Declined(outcome) => outcome,
                Verdict::Allowed(entries) => {
                    transaction.guards.extend(premises.into_iter().flatten());
                    change.source().inspect(|source| slots.guard(&mut transaction, source));
                    add(&mut transaction, &mut slots, &mut record, entries, pool.as_ref())
                }
            }));
        }
        if let Some(written) = written.filter(|_| outcomes.len() == changes.len()) {
            transaction.end_writing(written.blob.id, record.blobs().contains_key(&written.blob.id));
        }
        if record.entries.is_empty() {
            return Ok((transaction, (outcomes, None)));
        }
        let state = RecordState::new(&record, &holders);
        transaction.add_record(&record, &state);
        account.inspect(|account| transaction.take_turn(account));
        Ok((transaction, (outcomes, Some((record, state)))))
    }

    async fn read_slots_of(&self, changes: &[Change]) -> Result<Slots> {
        let mut slots = Vec::new();
        let mut most_newer = 0;
        for change in changes {
            slots.extend(change.entries.iter().map(|entry| entry.slot.clone()));
            slots.extend(change.source().cloned());
            if let Condition::Covered { newer, .. } = change.condition {
                most_newer = most_newer.max(newer);
            }
        }
        self.read_slots(slots, most_newer).await
    }

    /// What a change depends on beside its slots: the guards for that, or else its outcome.
    async fn watch_premises(
        &self,
        change: &Change,
    ) -> Result<std::result::Result<Vec<Guard>, Outcome>> {
        let mut reads = Transaction::default();
        if let Some(Basis::Parts(upload, revision)) = change.basis {
            let row =
                self.watch::<()>(&mut reads, &keys::join(keys::PART_CHANGES, upload.0)).await?;
            if row.is_none_or(|row| row.revision != revision) {
                return Ok(Err(Outcome::Outdated));
            }
        }
        if let Condition::EmptyPool(pool) = change.condition {
            for space in [keys::objects(pool), keys::join(keys::VERSIONS, pool.0)] {
                if !self.watch_empty(&mut reads, &space).await? {
                    return Ok(Err(Outcome::Refused));
                }
            }
        }
        Ok(Ok(reads.guards))
    }

    /// The pool with the settings that it has now.
    async fn watch_pool(&self, transaction: &mut Transaction, pool: &Pool) -> Result<Pool> {
        let stored = self.watch(transaction, &keys::head(&Slot::Pool(pool.name.clone()))).await?;
        let current = stored.and_then(|stored| Pool::of(pool.name.clone(), stored.row));
        current.filter(|it| it.id == pool.id).ok_or_else(|| Error::NoSuchPool(pool.name.clone()))
    }
}

/// Adds the entries of one change to `record`, and has them hold.
fn add(
    transaction: &mut Transaction,
    slots: &mut Slots,
    record: &mut Record,
    entries: Vec<Entry>,
    pool: Option<&Pool>,
) -> Outcome {
    let protection = pool.map(|pool| pool.protection).unwrap_or_default();
    let name = entries[0].slot.version().map(|(_, _, name)| name);
    for entry in entries {
        let latest = |slots: &Slots| slots.history(&entry.slot)?.latest_name();
        let before = latest(slots);
        let place = Place { record: record.id, index: record.entries.len() as u16 };
        slots.install(transaction, place, &entry);
        if let Some((pool, key, own)) = entry.slot.version()
            && protection.rules_edition.is_some()
        {
            for name in [Some(own), before, latest(slots)].into_iter().flatten() {
                transaction.note_changed(pool, key, name);
            }
        }
        record.entries.push(entry);
    }
    Outcome::Made(name.filter(|_| protection.versioning != Versioning::Off))
}
