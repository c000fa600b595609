//! Versions and packs that nothing holds for any more, and how their files reach the trash.

use std::collections::{BTreeSet, HashMap};

use futures::future::try_join_all;
use regrow_types::RecordId;

use crate::current::Current;
use crate::rows::{Change, Leaving, PACK_FORMAT, RecordEntry, Retired, Segment, Subject};
use crate::store::{Guard, Transaction};
use crate::{Catalog, PAGE, Result, Stored, keys};

/// What ails the cluster, as far as it bears on collecting.
#[derive(Debug, Default)]
pub struct Trouble {
    /// The versions and packs that cannot be read.
    pub lost: BTreeSet<RecordId>,
    /// Whether too few nodes have room for a record.
    pub is_full: bool,
}

/// How far what has replaced a version is safe. The worst comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Succession {
    Unsafe,
    /// Only deletes lack copies.
    Deleted,
    Safe,
}

impl Catalog {
    /// A page of the retired versions and records.
    pub async fn retired(
        &self,
        after: Option<RecordId>,
    ) -> Result<Vec<(RecordId, Stored<Retired>)>> {
        let page = self.scan(keys::RETIRED, after.as_ref().map(|id| &id.0[..]), PAGE).await?;
        page.into_iter().map(|(rest, retired)| Ok((RecordId(keys::id(&rest)?), retired))).collect()
    }

    /// A part is retired with its object.
    pub async fn is_retired(&self, version: RecordId) -> Result<bool> {
        let owner = self.get::<RecordId>(&keys::join(keys::OWNERS, version.0)).await?;
        for id in [version].into_iter().chain(owner.map(|owner| owner.row)) {
            if self.store.get(&keys::join(keys::RETIRED, id.0)).await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Moves all files of a retired version or pack to the trash. It waits while a record that
    /// supersedes it lacks copies, since a recovery could then find only this one.
    pub async fn collect(
        &self,
        id: RecordId,
        retired: &Retired,
        trouble: &Trouble,
    ) -> Result<bool> {
        let mut listings = Vec::new();
        let succession = match &retired.subject {
            None => Succession::Safe,
            Some(Subject::Pack(_)) => {
                listings = self.pack(id).await?.map(|pack| pack.records).unwrap_or_default();
                self.succession_of_pack(&listings, trouble).await?
            }
            Some(Subject::Tags(pool, key)) => {
                let successor = self.successor(&Subject::Object(*pool, key.clone())).await?;
                let tags = successor.head().and_then(|head| head.tags);
                match tags.or(successor.record()) {
                    Some(record) if !self.is_durable(record).await? => Succession::Unsafe,
                    _ => Succession::Safe,
                }
            }
            Some(subject) => {
                let successor = self.current(subject).await?;
                let judged = self.judge(&successor, trouble, &mut HashMap::new()).await?;
                judged.unwrap_or(Succession::Unsafe)
            }
        };
        match succession {
            Succession::Safe => {}
            // The tombstones can get their copies only from the room that these columns leave.
            Succession::Deleted if trouble.is_full => {
                return self.trash_files(id, None).await.map(|()| false);
            }
            Succession::Deleted | Succession::Unsafe => return Ok(false),
        }
        for record in listings {
            self.trash_listing(id, record).await?;
        }
        self.trash_files(id, Some(retired)).await.map(|()| true)
    }

    async fn succession_of_pack(
        &self,
        records: &[RecordId],
        trouble: &Trouble,
    ) -> Result<Succession> {
        let mut worst = Succession::Safe;
        let mut durable = HashMap::new();
        for &record in records {
            let Some(entry) = self.record(record).await? else { continue };
            let subjects = entry.row.record.subjects();
            for successor in try_join_all(subjects.iter().map(|it| self.successor(it))).await? {
                // A tombstone that has been dropped has no successor, and needs none.
                let judged = self.judge(&successor, trouble, &mut durable).await?;
                worst = worst.min(judged.unwrap_or(Succession::Safe));
            }
            if worst == Succession::Unsafe {
                break;
            }
        }
        Ok(worst)
    }

    /// It is looked for twice, since a put can get between the read of the head and that of the tombstone.
    async fn successor(&self, subject: &Subject) -> Result<Current> {
        let current = self.current(subject).await?;
        if current.record().is_some() { Ok(current) } else { self.current(subject).await }
    }

    /// `None` if nothing holds. `durable` remembers the records that have been read.
    async fn judge(
        &self,
        successor: &Current,
        trouble: &Trouble,
        durable: &mut HashMap<RecordId, bool>,
    ) -> Result<Option<Succession>> {
        let Some(record) = successor.record() else { return Ok(None) };
        let is_durable = match durable.get(&record) {
            Some(&known) => known,
            None => self.is_durable(record).await?,
        };
        durable.insert(record, is_durable);
        // After a compaction, the old pack would be the last good copy.
        let is_lost = successor.pack().is_some_and(|pack| trouble.lost.contains(&pack));
        Ok(Some(match (is_durable && !is_lost, successor.exists()) {
            (true, _) => Succession::Safe,
            (false, false) => Succession::Deleted,
            (false, true) => Succession::Unsafe,
        }))
    }

    async fn is_durable(&self, record: RecordId) -> Result<bool> {
        Ok(self.record(record).await?.is_some_and(|entry| entry.row.durable))
    }

    async fn trash_listing(&self, pack: RecordId, record: RecordId) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            let Some(entry) = self.watch_record(&mut transaction, record).await? else {
                return Ok((transaction, ()));
            };
            transaction.change_record(Some(&entry.row), None);
            if let Change::Listing(listing) = entry.row.record.change {
                let objects = listing.entries.into_iter().filter(|it| it.object.is_some());
                let leaving =
                    Leaving { pool: listing.pool, keys: objects.map(|it| it.key).collect() };
                if !leaving.keys.is_empty() {
                    transaction.put_as(
                        PACK_FORMAT,
                        [keys::LEAVING, &pack.0, &record.0].concat(),
                        &leaving,
                    );
                }
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    /// Moves the segments to the trash. Given `retired`, the record and all rows go with the last.
    async fn trash_files(&self, id: RecordId, retired: Option<&Retired>) -> Result<()> {
        if let Some(entry) = self.record(id).await? {
            self.retire_parts(&entry.row.record.parts()).await?;
        }
        let build = || async {
            let mut transaction = Transaction::default();
            // One segment at a time, which always fits a transaction.
            let segments = self.scan::<Segment>(&keys::join(keys::SEGMENTS, id.0), None, 2).await?;
            if let Some((_, segment)) = segments.first() {
                let key = keys::join(keys::SEGMENTS, segment.row.id.0);
                transaction.guards.push(Guard::Unchanged(key, segment.revision));
                transaction.change_segment(Some(&segment.row), None);
            }
            let is_last = segments.len() <= 1;
            let Some(retired) = retired.filter(|_| is_last) else {
                return Ok((transaction, is_last));
            };
            let segment_alone = transaction.clone();
            let entry = self
                .watch::<RecordEntry>(&mut transaction, &keys::join(keys::RECORDS, id.0))
                .await?;
            transaction.change_record(entry.as_ref().map(|entry| &entry.row), None);
            transaction.delete(keys::join(keys::RETIRED, id.0));
            if let Some(Subject::Pack(_)) = retired.subject {
                transaction.delete(keys::join(keys::PACKS, id.0));
            }
            match &retired.subject {
                Some(subject) => transaction.delete(keys::shadow(subject, id, None)),
                None => transaction.delete(keys::join(keys::OWNERS, id.0)),
            }
            let together = transaction.fits() || segments.is_empty();
            Ok((if together { transaction } else { segment_alone }, together))
        };
        while !self.transact(build).await?.row {}
        Ok(())
    }
}
