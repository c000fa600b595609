//! Releases superseded entries, and keeps each record's references in step with its needed ones.

use std::collections::{BTreeMap, BTreeSet};

use regrow_types::{BlobId, RecordId, SegmentId};

use crate::model::{Entry, Extent, Place, Record, Slot, UploadName};
use crate::rows::{Current, RecordState, Reference, Superseded, Usage};
use crate::store::{Guard, Transaction};
use crate::{Catalog, PAGE, Result, Revision, Stored, keys};

/// A record of more blobs than this is linked afterwards, in as many transactions as that takes.
pub(crate) const LINK_OPERATIONS: usize = 4;

/// What ails the cluster, as far as it bears on collecting.
#[derive(Debug, Default)]
pub struct Trouble {
    /// The segments that cannot be read.
    pub lost: BTreeSet<SegmentId>,
    /// Whether too few nodes have room for a record.
    pub is_full: bool,
}

/// How far what has taken the place of an entry is safe.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Succession {
    Unsafe,
    /// The entry lets go of its bytes, and its record stays for now.
    Likely,
    Safe,
}

impl Transaction {
    /// Brings the references of a record in step with its needed entries, now or soon.
    pub(crate) fn link(&mut self, record: &Record, state: &RecordState) {
        if record.blobs().len() <= LINK_OPERATIONS {
            self.link_now(record, state);
        } else {
            self.put(keys::join(keys::UNLINKED, record.id.0), &());
        }
    }

    fn link_now(&mut self, record: &Record, state: &RecordState) {
        let mut used = BTreeMap::<BlobId, Vec<(&Entry, &Extent)>>::new();
        for (place, entry) in record.places() {
            for extent in entry.extents() {
                let uses = used.entry(extent.blob.id).or_default();
                if state.needed.contains(&place.index) {
                    uses.push((entry, extent));
                } else {
                    self.put(keys::join(keys::UNCHECKED, extent.blob.id.0), &());
                }
            }
        }
        for (blob, uses) in used {
            let reference = Reference {
                ranges: uses.iter().map(|(_, extent)| extent.range()).collect(),
                entries: uses.chunk_by(|a, b| a.0.slot == b.0.slot).count() as u32,
                is_piecewise: uses.iter().any(|(entry, _)| entry.extents().len() > 1),
                is_staged: uses.iter().any(|(entry, _)| matches!(entry.slot, Slot::Part(..))),
            };
            let key = keys::reference(blob, record.id);
            if uses.is_empty() { self.delete(key) } else { self.put(key, &reference) }
        }
    }
}

impl Catalog {
    /// Links the records that were committed before the call. Returns whether none is left.
    ///
    /// Until a copy is linked, only the entry that it was made from keeps its blobs. That entry
    /// held when the copy was committed. So whoever calls this first may then drop the references
    /// of entries that were superseded before the call.
    pub async fn link_all(&self) -> Result<bool> {
        let link = |rest: Vec<u8>, _: Stored<()>| async move {
            let id = RecordId(keys::id(&rest)?);
            let mut transaction = Transaction::default();
            if let (Some(record), Some(state)) =
                (self.record(id).await?, self.record_state(id).await?)
            {
                transaction.link_now(&record, &state);
            }
            Ok(Some(transaction))
        };
        // A record that another caller has linked meanwhile counts as left, but only the first time.
        for _ in 0..3 {
            if self.work_off(keys::UNLINKED, Revision::MAX, link).await? == 0 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Supersedes the parts of the uploads that have been completed or aborted.
    pub async fn end_parts(&self) -> Result<()> {
        let end = |id: Vec<u8>, ended: Stored<(RecordId, UploadName)>| async move {
            let (tombstone, upload) = ended.row;
            let prefix = keys::join(keys::PARTS, id);
            let mut ends = Vec::new();
            for (number, part) in self.scan_all::<Current>(&prefix).await? {
                let slot = Slot::Part(upload.clone(), u16::from_be_bytes(keys::id(&number)?));
                let mut transaction = Transaction::default();
                transaction.guards.push(Guard::Unchanged(keys::head(&slot), part.revision));
                transaction.delete(keys::head(&slot));
                transaction.count(upload.pool, Usage::of(&slot, &part.row, -1));
                let fate = Superseded { by: Some(tombstone), is_moved: false };
                transaction.put(keys::superseded(part.row.place), &fate);
                ends.push(std::future::ready(Ok(Some(transaction))));
            }
            Ok((self.write_all(ends).await? == 0).then(Transaction::default))
        };
        self.work_off(keys::ENDED_UPLOADS, Revision::MAX, end).await.map(drop)
    }

    /// The entries that have yet to be released.
    pub async fn superseded(&self) -> Result<Vec<(Place, Superseded)>> {
        let place = |rest: &[u8]| {
            Ok(Place {
                record: RecordId(keys::id(rest)?),
                index: u16::from_be_bytes(keys::last(rest)?),
            })
        };
        self.scan_all(keys::SUPERSEDED)
            .await?
            .into_iter()
            .map(|(rest, mark)| place(&rest).map(|place| (place, mark.row)))
            .collect()
    }

    /// Whether an entry that was superseded by `revision` has yet to be released.
    pub async fn has_superseded(&self, revision: Revision) -> Result<bool> {
        self.has_older(keys::SUPERSEDED, revision).await
    }

    /// Releases the entries that were superseded by `revision`, as far as that is safe. `trouble`
    /// must have been found after that revision. The old place of a version that has moved can be
    /// gone back to until the move is as old as `ripe`.
    pub async fn release_entries(
        &self,
        revision: Revision,
        ripe: Revision,
        trouble: &Trouble,
    ) -> Result<()> {
        if !self.link_all().await? {
            return Ok(());
        }
        let mut after = None;
        loop {
            let page = self.scan::<Superseded>(keys::SUPERSEDED, after.as_deref(), PAGE).await?;
            after = page.last().filter(|_| page.len() == PAGE).map(|(rest, _)| rest.clone());
            let mut marks = BTreeMap::<RecordId, Vec<(u16, Stored<Superseded>)>>::new();
            for (rest, mark) in page.into_iter().filter(|(_, mark)| mark.revision <= revision) {
                let index = u16::from_be_bytes(keys::last(&rest)?);
                marks.entry(RecordId(keys::id(&rest)?)).or_default().push((index, mark));
            }
            let releases =
                marks.into_iter().map(|(id, marks)| self.release(id, marks, ripe, trouble));
            self.write_all(releases.collect()).await?;
            if after.is_none() {
                return Ok(());
            }
        }
    }

    async fn release(
        &self,
        id: RecordId,
        marks: Vec<(u16, Stored<Superseded>)>,
        ripe: Revision,
        trouble: &Trouble,
    ) -> Result<Option<Transaction>> {
        let mut transaction = Transaction::default();
        let old = self.watch_record(&mut transaction, id).await?;
        let (Some(Stored { row: old, .. }), Some(record)) = (old, self.record(id).await?) else {
            return Ok(None);
        };
        let mut new = old.clone();
        let mut durable = BTreeMap::new();
        for (index, mark) in marks {
            let entry = record.entries.get(usize::from(index)).ok_or_else(keys::malformed)?;
            let is_young = mark.row.is_moved && mark.revision > ripe;
            if is_young && !old.needed.contains(&index) {
                continue;
            }
            let succession = self.succession(&entry.slot, mark.row, trouble, &mut durable).await?;
            if succession != Succession::Unsafe {
                new.needed.remove(&index);
            }
            if succession == Succession::Safe && !is_young {
                transaction.delete(keys::superseded(Place { record: id, index }));
            }
        }
        if new != old {
            transaction.change_record(Some(&old), Some(&new));
            transaction.link(&record, &new);
            let is_dead = |(place, entry): &(Place, &Entry)| {
                !entry.is_tombstone() && !new.needed.contains(&place.index)
            };
            let dead = record.places().filter(is_dead).count();
            if new.needed.is_empty() {
                transaction.delete(keys::join(keys::THINNED, id.0));
                transaction.put(keys::join(keys::UNNEEDED, id.0), &());
            } else if dead > 0 {
                transaction
                    .put(keys::join(keys::THINNED, id.0), &(4 * dead >= record.entries.len()));
            }
        }
        Ok((!transaction.writes.is_empty()).then_some(transaction))
    }

    /// `durable` remembers the records that have been read.
    async fn succession(
        &self,
        slot: &Slot,
        mark: Superseded,
        trouble: &Trouble,
        durable: &mut BTreeMap<RecordId, bool>,
    ) -> Result<Succession> {
        if !trouble.lost.is_empty()
            && let Some(current) = self.entry(slot).await?
        {
            let mut segments = current.entry.extents().iter().flat_map(Extent::segments);
            if segments.any(|(segment, _)| trouble.lost.contains(&segment)) {
                return Ok(Succession::Unsafe);
            }
        }
        if let Some(record) = mark.by
            && self.is_durable(record, durable).await?
        {
            return Ok(Succession::Safe);
        }
        // A later successor does as well.
        let is_deleted = match self.current(slot).await? {
            Some(current) if self.is_durable(current.place.record, durable).await? => {
                return Ok(Succession::Safe);
            }
            Some(current) => current.is_tombstone(),
            None if mark.by.is_none() => return Ok(Succession::Safe),
            // It is a part, which has gone with its upload.
            None => true,
        };
        // On full disks, the record of a delete can get its copies only from the room that the bytes leave.
        Ok(if is_deleted && trouble.is_full { Succession::Likely } else { Succession::Unsafe })
    }

    /// A record that has gone had a safe successor in its turn.
    async fn is_durable(
        &self,
        record: RecordId,
        known: &mut BTreeMap<RecordId, bool>,
    ) -> Result<bool> {
        if let Some(&is_durable) = known.get(&record) {
            return Ok(is_durable);
        }
        let is_durable = self.record_state(record).await?.is_none_or(|state| state.durable);
        known.insert(record, is_durable);
        Ok(is_durable)
    }
}
