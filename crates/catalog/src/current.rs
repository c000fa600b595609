//! Which record holds for a subject, and how another takes its place.

use std::collections::BTreeMap;

use regrow_types::{PoolId, RecordId};

use crate::rows::{
    ETAG, Entry, Head, PACK_FORMAT, Pack, PackState, RecordEntry, Retired, Subject, Tombstone,
};
use crate::store::{Guard, Transaction};
use crate::{Catalog, Result, keys};

/// The most guards, or writes, that it takes to change one key.
pub(crate) const ENTRY_OPERATIONS: usize = 7;

/// What holds for a subject, and the guards that it still does.
pub(crate) struct Current {
    guards: Vec<Guard>,
    row: Option<Row>,
    head: Option<Head>,
}

struct Row {
    record: RecordId,
    pack: Option<RecordId>,
    /// Of the object or pool. `None` for a tombstone.
    bytes: Option<u64>,
}

impl Current {
    pub fn record(&self) -> Option<RecordId> {
        self.row.as_ref().map(|row| row.record)
    }

    /// `None` unless it is an object.
    pub fn head(&self) -> Option<&Head> {
        self.head.as_ref()
    }

    /// Keeps the record of the object's tags from going with it.
    pub fn take_tags(&mut self) -> Option<RecordId> {
        self.head.as_mut()?.tags.take()
    }

    pub fn pack(&self) -> Option<RecordId> {
        self.row.as_ref()?.pack
    }

    /// Whether it is an object or a pool, and not a tombstone or nothing.
    pub fn exists(&self) -> bool {
        self.row.as_ref().is_some_and(|row| row.bytes.is_some())
    }
}

/// The rows of packs that a transaction is changing.
#[derive(Default, Clone)]
pub(crate) struct Packs(BTreeMap<RecordId, Pack>);

impl Packs {
    pub fn insert(&mut self, id: RecordId, pack: Pack) {
        self.0.insert(id, pack);
    }

    /// The most that [`Transaction::put_packs`] adds.
    pub fn writes(&self) -> usize {
        self.0.values().map(|pack| 1 + usize::from(pack.live_entries == 0)).sum()
    }
}

impl Pack {
    pub(crate) fn new(pool: PoolId, bytes: u64) -> Self {
        let state = PackState::Writing;
        Self { pool, state, records: Vec::new(), bytes, live_bytes: 0, objects: 0, live_entries: 0 }
    }
}

impl Transaction {
    /// A pack in which nothing is current any more is retired.
    pub(crate) fn put_packs(&mut self, packs: Packs) {
        for (id, pack) in packs.0 {
            self.put_as(PACK_FORMAT, keys::join(keys::PACKS, id.0), &pack);
            if pack.state == PackState::Closed && pack.live_entries == 0 {
                let retired = Retired { subject: Some(Subject::Pack(id)) };
                self.put_as(PACK_FORMAT, keys::join(keys::RETIRED, id.0), &retired);
            }
        }
    }

    /// Makes `entry`, which `record` of the pack `id` lists, the one that holds for its key.
    pub(crate) fn install_entry(
        &mut self,
        pack: &mut Pack,
        id: RecordId,
        record: RecordId,
        entry: &Entry,
        tags: Option<RecordId>,
    ) {
        let subject = Subject::Object(pack.pool, entry.key.clone());
        match &entry.object {
            Some(object) => {
                let etag = object.headers.get(ETAG).cloned();
                let head = Head { record, summary: object.summary, pack: Some(id), etag, tags };
                self.put_as(PACK_FORMAT, keys::head(&subject), &head);
            }
            None => {
                self.put_as(
                    PACK_FORMAT,
                    keys::tombstone(&subject),
                    &Tombstone { record, pack: Some(id) },
                );
            }
        }
        pack.live_entries += 1;
        pack.live_bytes += entry.bytes();
    }
}

impl Catalog {
    pub(crate) async fn current(&self, subject: &Subject) -> Result<Current> {
        let mut reads = Transaction::default();
        let key = keys::head(subject);
        let mut head = None;
        let mut row = if let Subject::Object(..) = subject {
            head = self.watch::<Head>(&mut reads, &key).await?.map(|head| head.row);
            head.as_ref().map(|head| Row {
                record: head.record,
                pack: head.pack,
                bytes: Some(head.summary.size),
            })
        } else {
            let record = self.watch::<RecordId>(&mut reads, &key).await?;
            record.map(|record| Row { record: record.row, pack: None, bytes: Some(0) })
        };
        if row.is_none() {
            let found = self.watch::<Tombstone>(&mut reads, &keys::tombstone(subject)).await?;
            row = found.map(|it| Row { record: it.row.record, pack: it.row.pack, bytes: None });
        }
        Ok(Current { guards: reads.guards, row, head })
    }

    /// The record that holds for `subject`, which may be a tombstone.
    pub async fn current_record(&self, subject: &Subject) -> Result<Option<RecordEntry>> {
        let Some(id) = self.current(subject).await?.record() else { return Ok(None) };
        Ok(self.record(id).await?.map(|entry| entry.row))
    }

    /// Retires what holds for the subject of `entry`, and installs `entry`. Returns whether that
    /// was an object or a pool.
    pub(crate) async fn supersede(
        &self,
        transaction: &mut Transaction,
        entry: &RecordEntry,
    ) -> Result<bool> {
        let current = self.current(&entry.record.subject).await?;
        self.replace(transaction, entry, current).await
    }

    /// The same, where the caller has read what holds.
    pub(crate) async fn replace(
        &self,
        transaction: &mut Transaction,
        entry: &RecordEntry,
        current: Current,
    ) -> Result<bool> {
        let subject = &entry.record.subject;
        let existed = current.exists();
        let mut packs = Packs::default();
        self.displace(transaction, &mut packs, subject, current).await?;
        transaction.put_packs(packs);
        transaction.install(entry);
        Ok(existed)
    }

    /// Ends what holds for `subject`. A later tombstone will wait until no node has its record.
    pub(crate) async fn displace(
        &self,
        transaction: &mut Transaction,
        packs: &mut Packs,
        subject: &Subject,
        current: Current,
    ) -> Result<()> {
        transaction.guards.extend(current.guards);
        if let Some(tags) = current.head.and_then(|head| head.tags)
            && let Subject::Object(pool, key) = subject
        {
            transaction.retire(&Subject::Tags(*pool, key.clone()), tags);
        }
        let Some(Row { record, pack, bytes }) = current.row else { return Ok(()) };
        let is_tombstone = bytes.is_none();
        transaction.delete(if is_tombstone {
            keys::tombstone(subject)
        } else {
            keys::head(subject)
        });
        let Some(pack) = pack else {
            transaction.retire(subject, record);
            return Ok(());
        };
        if !is_tombstone {
            transaction.put(keys::shadow(subject, pack, None), &());
        }
        self.release_entry(transaction, packs, pack, bytes.unwrap_or(0)).await
    }

    /// Notes that an entry of the pack `id` no longer holds.
    pub(crate) async fn release_entry(
        &self,
        transaction: &mut Transaction,
        packs: &mut Packs,
        id: RecordId,
        bytes: u64,
    ) -> Result<()> {
        // If the counts are already lower, the entry has changed too, and its guard will fail.
        if let Some(pack) = self.watch_pack(transaction, packs, id).await? {
            pack.live_entries = pack.live_entries.saturating_sub(1);
            pack.live_bytes = pack.live_bytes.saturating_sub(bytes);
        }
        Ok(())
    }

    /// The row of a pack, to be changed in `packs`.
    pub(crate) async fn watch_pack<'a>(
        &self,
        transaction: &mut Transaction,
        packs: &'a mut Packs,
        id: RecordId,
    ) -> Result<Option<&'a mut Pack>> {
        if !packs.0.contains_key(&id) {
            let stored = self.watch(transaction, &keys::join(keys::PACKS, id.0)).await?;
            packs.0.extend(stored.map(|stored| (id, stored.row)));
        }
        Ok(packs.0.get_mut(&id))
    }
}
