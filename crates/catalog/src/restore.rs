//! Fills the catalog from what the nodes hold.

use regrow_types::{ClusterId, DiskId, PoolId, SessionId};

use crate::current::{ENTRY_OPERATIONS, Packs};
use crate::file::File;
use crate::rows::{
    Change, Cluster, Entry, Leader, Pack, PackState, Placement, RecordEntry, Retired, Segment,
    Subject, Trash,
};
use crate::store::{TRANSACTION_OPERATIONS, Transaction};
use crate::{Catalog, Error, Result, Revision, keys};

const WIPE_PAGE: usize = 4000;

/// What a recovery takes a record to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rank {
    /// The latest of its subject. `partial` means that nodes may have been away.
    Latest {
        partial: bool,
    },
    Outranked,
}

impl Catalog {
    /// Empties a catalog that needs recovery, and makes it the catalog of cluster `id`, with an
    /// epoch and revisions above the given ones. It still needs recovery afterwards. `session`
    /// takes the lead, and gets a handle that a recovery on another coordinator would stop.
    pub async fn reset(
        &self,
        session: SessionId,
        id: ClusterId,
        epoch: u64,
        revision: Revision,
    ) -> Result<Self> {
        let build = || async {
            let mut transaction = Transaction::default();
            let old = self.watch::<Cluster>(&mut transaction, keys::CLUSTER).await?;
            let has_packs = old.as_ref().is_some_and(|old| old.row.has_packs);
            let former_id = match old.map(|old| old.row) {
                Some(old) if old.id != id => Some(old.id),
                // Another coordinator has finished a recovery meanwhile.
                Some(Cluster { needs_recovery: None, .. }) => return Err(Error::Deposed),
                old => old.and_then(|old| old.former_id),
            };
            let last = self.watch::<Leader>(&mut transaction, keys::LEADER).await?;
            let epoch = epoch.max(last.map_or(0, |last| last.row.epoch + 1));
            let needs_recovery = Some("a recovery has not finished".to_owned());
            transaction.put_cluster(&Cluster { id, former_id, needs_recovery, has_packs });
            transaction.put(keys::LEADER, &Leader { session, epoch });
            transaction.delete(keys::BASELINE);
            transaction.delete(keys::GAPS);
            Ok((transaction, Leader { session, epoch }))
        };
        let fenced = self.fenced(self.transact(build).await?.into());
        fenced.wipe().await?;
        self.store.advance_past(revision).await?;
        Ok(fenced)
    }

    /// Deletes all but the sessions and the rows about the cluster as a whole.
    pub(crate) async fn wipe(&self) -> Result<()> {
        let kept = |key: &[u8]| key.starts_with(b"meta/") || key.starts_with(keys::SESSIONS);
        // Past the store's own keys, which start with a zero byte.
        let mut after = b"a".to_vec();
        loop {
            let page = self.store.scan(b"", Some(&after), WIPE_PAGE).await?;
            let Some(last) = page.last() else { return Ok(()) };
            after = last.key.clone();
            for entries in page.chunks(TRANSACTION_OPERATIONS) {
                let mut transaction = Transaction::default();
                for entry in entries.iter().filter(|entry| !kept(&entry.key)) {
                    transaction.delete(entry.key.clone());
                }
                self.write(transaction).await?;
            }
        }
    }

    pub async fn finish_recovery(&self) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            if let Some(cluster) = self.watch::<Cluster>(&mut transaction, keys::CLUSTER).await? {
                transaction.put_cluster(&Cluster { needs_recovery: None, ..cluster.row });
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    /// Adds a segment, unless the catalog has it. A column that is in the trash stays there.
    pub async fn restore_segment(&self, segment: &Segment) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            if self
                .watch::<Segment>(&mut transaction, &keys::join(keys::SEGMENTS, segment.id.0))
                .await?
                .is_none()
            {
                let mut segment = segment.clone();
                for index in 0..segment.columns.len() {
                    let key =
                        File::Column(segment.column_id(index)).key(segment.columns[index].disk);
                    if self.watch::<Trash>(&mut transaction, &key).await?.is_some() {
                        segment.columns[index] = Placement::NOWHERE;
                    }
                }
                transaction.change_segment(None, Some(&segment));
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    /// Adds a record, unless the catalog has it: as its subject's current one if it is the latest,
    /// and else as retired.
    pub async fn restore_record(&self, entry: &RecordEntry, rank: Rank) -> Result<()> {
        let id = entry.record.id;
        let subject = &entry.record.subject;
        self.restore_owners(&entry.record).await?;
        let build = || async {
            let mut transaction = Transaction::default();
            if self.watch_record(&mut transaction, id).await?.is_some() {
                return Ok((transaction, ()));
            }
            // Read after the heads are watched, so that the guards cover it.
            let mut newest = transaction.clone();
            self.supersede(&mut newest, entry).await?;
            let is_latest = self.outranks_current(subject, entry.record.revision, rank).await?;
            if is_latest && let Rank::Latest { partial } = rank {
                if partial || matches!(entry.record.change, Change::Tombstone) {
                    // Who holds this and the older versions was lost with the catalog. A node that is
                    // away may, so a shadow that no disk ever clears keeps the subject's tombstone.
                    newest.put(keys::shadow(subject, id, Some(DiskId::default())), &());
                }
                return Ok((newest, ()));
            }
            transaction.guards = newest.guards;
            transaction.change_record(None, Some(entry));
            if is_latest {
                // The tombstone that outranked it has been collected meanwhile.
                transaction.put(keys::join(keys::RETIRED, id.0), &Retired { subject: None });
            } else {
                transaction.retire(subject, id);
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    /// Of two places of one version, the one that the plan has chosen holds.
    async fn outranks_current(
        &self,
        subject: &Subject,
        revision: Revision,
        rank: Rank,
    ) -> Result<bool> {
        let Some(current) = self.current_record(subject).await? else { return Ok(true) };
        let current = current.record.revision_of(subject);
        let wins_a_tie = rank != Rank::Outranked && matches!(subject, Subject::Object(..));
        Ok(current < revision || (current == revision && wins_a_tie))
    }

    /// Adds a record of a pack, with a rank for each entry. The pack is then held, until
    /// [`close_pack`](Self::close_pack). It can be repeated after an interruption.
    pub async fn restore_listing(&self, entry: &RecordEntry, ranks: &[Rank]) -> Result<()> {
        let record = &entry.record;
        let Change::Listing(listing) = &record.change else { return Ok(()) };
        let id = record.owner();
        let build = || async {
            let mut transaction = Transaction::default();
            let mut packs = Packs::default();
            if self
                .watch::<Retired>(&mut transaction, &keys::join(keys::RETIRED, id.0))
                .await?
                .is_some()
            {
                return Ok((transaction, false));
            }
            let known = self.watch_pack(&mut transaction, &mut packs, id).await?.cloned();
            let mut pack =
                known.unwrap_or(Pack::new(listing.pool, listing.segment_bytes.iter().sum()));
            pack.state = PackState::Held;
            if self.watch_record(&mut transaction, record.id).await?.is_none() {
                transaction.change_record(None, Some(entry));
                pack.records.push(record.id);
                pack.objects +=
                    listing.entries.iter().filter(|it| it.object.is_some()).count() as u32;
            }
            packs.insert(id, pack);
            transaction.put_packs(packs);
            Ok((transaction, true))
        };
        if !self.transact(build).await?.row {
            return Ok(());
        }
        let ranked: Vec<_> = listing.entries.iter().zip(ranks).collect();
        let mut rest = &ranked[..];
        while !rest.is_empty() {
            let build = || async {
                let mut transaction = Transaction::default();
                let mut packs = Packs::default();
                let mut taken = 0;
                for &(listed, &rank) in rest {
                    if !transaction.has_room_for(packs.writes() + 2 * ENTRY_OPERATIONS) {
                        break;
                    }
                    self.restore_entry(
                        &mut transaction,
                        &mut packs,
                        entry,
                        listing.pool,
                        listed,
                        rank,
                    )
                    .await?;
                    taken += 1;
                }
                transaction.put_packs(packs);
                Ok((transaction, taken))
            };
            rest = &rest[self.transact(build).await?.row..];
        }
        Ok(())
    }

    async fn restore_entry(
        &self,
        transaction: &mut Transaction,
        packs: &mut Packs,
        entry: &RecordEntry,
        pool: PoolId,
        listed: &Entry,
        rank: Rank,
    ) -> Result<()> {
        let record = &entry.record;
        let id = record.owner();
        let subject = Subject::Object(pool, listed.key.clone());
        let current = self.current(&subject).await?;
        if current.record() == Some(record.id) {
            return Ok(());
        }
        let is_latest = current.record().is_none()
            || self.outranks_current(&subject, record.date(listed), rank).await?;
        match rank {
            Rank::Latest { partial } if is_latest => {
                if partial || listed.object.is_none() {
                    // As in `restore_record`.
                    transaction.put(keys::shadow(&subject, id, Some(DiskId::default())), &());
                }
                // A version that only moves keeps its tags.
                let mut current = current;
                let held =
                    self.current_record(&subject).await?.map(|it| it.record.revision_of(&subject));
                let tags =
                    if held == Some(record.date(listed)) { current.take_tags() } else { None };
                self.displace(transaction, packs, &subject, current).await?;

                let pack =
                    self.watch_pack(transaction, packs, id).await?.ok_or(Error::Contended)?;
                transaction.install_entry(pack, id, record.id, listed, tags);
            }
            _ if listed.object.is_some() => transaction.put(keys::shadow(&subject, id, None), &()),
            _ => {}
        }
        Ok(())
    }
}
