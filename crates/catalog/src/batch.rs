//! Commits changes of many keys at once, as the records of a pack.

use std::sync::Weak;

use futures::future::try_join_all;
use regrow_types::{DiskId, RecordId};

use crate::condition::Condition;
use crate::current::{ENTRY_OPERATIONS, Packs};
use crate::rows::{
    self, Change, Entry, Listing, Pack, PackState, Pool, Record, RecordEntry, Segment, Subject,
    Upload,
};
use crate::store::{TRANSACTION_OPERATIONS, Transaction};
use crate::{Catalog, Error, Result, Stored, keys};

/// The entries of one record. Each get of a packed object reads them all.
const LISTING_BYTES: usize = 24 << 10;
/// A full disk keeps files of 4 KiB for tombstones.
const TOMBSTONE_BYTES: usize = 3800;

#[derive(Debug, Clone)]
pub struct Proposal {
    pub entry: Entry,
    pub condition: Condition,
    /// The change is made only while this lives.
    pub requester: Option<Weak<()>>,
}

/// The next record of a pack.
pub struct Batch<'a> {
    pub pool: &'a Pool,
    pub pack: RecordId,
    /// It is synced on its nodes. Without one, the pack ends with this record.
    pub segment: Option<&'a Segment>,
    pub record: RecordId,
    pub copies: u8,
    pub holders: &'a [DiskId],
    /// All that are left, each of another key.
    pub proposals: &'a [Proposal],
}

/// What one commit has done.
pub struct Progress {
    /// For as many of the proposals as fitted, whether each met its condition.
    pub accepted: Vec<bool>,
    /// `None` if there was nothing to record.
    pub entry: Option<Stored<RecordEntry>>,
}

impl Catalog {
    /// Commits as many proposals as fit one record. The first commit seals the segment, and the
    /// last ends the upload.
    pub async fn commit_batch(&self, batch: &Batch<'_>) -> Result<Progress> {
        let Stored { row: (accepted, entry), revision } =
            self.transact(|| self.build(batch)).await?;
        Ok(Progress { accepted, entry: entry.map(|row| Stored { row, revision }.dated()) })
    }

    async fn build(
        &self,
        batch: &Batch<'_>,
    ) -> Result<(Transaction, (Vec<bool>, Option<RecordEntry>))> {
        let Batch { pool, pack: id, segment, proposals, .. } = *batch;
        let mut transaction = Transaction::default();
        let mut packs = Packs::default();
        self.watch_pool(&mut transaction, pool).await?;
        let mut pack = self.open_pack(&mut transaction, batch).await?;
        let holders = self.open_holders(&mut transaction, batch.holders, false).await?;

        let subject = |proposal: &Proposal| Subject::Object(pool.id, proposal.entry.key.clone());
        let subjects: Vec<Subject> = fitting(proposals).iter().map(subject).collect();
        let currents = try_join_all(subjects.iter().map(|subject| self.current(subject))).await?;
        let segment_bytes = segment.iter().map(|segment| segment.geometry.data_bytes()).collect();
        let mut listing =
            Listing { pool: pool.id, segment_bytes, covered_bytes: 0, entries: Vec::new() };
        let mut accepted = Vec::new();
        // The record with its indexes, the pack with its retirement, and the upload.
        let last_operations = holders.len() + 5;
        for ((Proposal { entry, condition, requester }, subject), current) in
            proposals.iter().zip(&subjects).zip(currents)
        {
            if !transaction.has_room_for(packs.writes() + last_operations + ENTRY_OPERATIONS) {
                break;
            }
            // Asked after the key was read, so that a change that begins later fails this one's guard.
            let is_wanted = requester.as_ref().is_none_or(|it| it.strong_count() > 0);
            let is_met = is_wanted && condition.is_met(current.head());
            accepted.push(is_met);
            listing.covered_bytes += entry.bytes();
            if is_met {
                // A version that only moves keeps its tags.
                let mut current = current;
                let tags = if entry.revision == 0 { None } else { current.take_tags() };
                self.displace(&mut transaction, &mut packs, subject, current).await?;
                transaction.install_entry(&mut pack, id, batch.record, entry, tags);
                pack.objects += u32::from(entry.object.is_some());
                listing.entries.push(entry.clone());
            }
        }
        if segment.is_none() && listing.entries.is_empty() {
            return Ok((Transaction::default(), (accepted, None)));
        }

        let is_last = accepted.len() == proposals.len();
        if is_last && segment.is_some() {
            transaction.delete(keys::join(keys::UPLOADS, id.0));
        }
        if is_last || segment.is_none() {
            pack.state = PackState::Closed;
        }
        pack.records.push(batch.record);
        packs.insert(id, pack);
        transaction.put_packs(packs);
        let record = Record {
            id: batch.record,
            revision: 0,
            copies: batch.copies,
            subject: Subject::Pack(id),
            change: Change::Listing(listing),
        };
        let entry = RecordEntry::new(record, &holders);
        transaction.change_record(None, Some(&entry));
        Ok((transaction, (accepted, Some(entry))))
    }

    /// The pack's row as it is before this record.
    async fn open_pack(&self, transaction: &mut Transaction, batch: &Batch<'_>) -> Result<Pack> {
        let Some(segment) = batch.segment else { return Ok(Pack::new(batch.pool.id, 0)) };
        let id = batch.pack;
        match self.watch::<Pack>(transaction, &keys::join(keys::PACKS, id.0)).await? {
            Some(pack) => {
                let upload =
                    self.watch::<Upload>(transaction, &keys::join(keys::UPLOADS, id.0)).await?;
                upload.map(|_| pack.row).ok_or(Error::UploadAbandoned)
            }
            None => {
                self.seal(transaction, segment).await?;
                Ok(Pack::new(batch.pool.id, segment.geometry.data_bytes()))
            }
        }
    }
}

/// The first of `proposals`, as far as they might fit one record and one transaction.
fn fitting(proposals: &[Proposal]) -> &[Proposal] {
    let only_deletes = proposals.iter().all(|proposal| proposal.entry.object.is_none());
    let most_bytes = if only_deletes { TOMBSTONE_BYTES } else { LISTING_BYTES };
    // A put takes two guards or more, and a delete three writes.
    let most = TRANSACTION_OPERATIONS / if only_deletes { 3 } else { 2 };
    let mut bytes = 0;
    let fits = |proposal: &&Proposal| {
        bytes += rows::encode(&proposal.entry).len();
        bytes <= most_bytes
    };
    let count = proposals.iter().take(most).take_while(fits).count();
    &proposals[..count.max(1).min(proposals.len())]
}
