//! Migrates records and unfinished uploads, through the restorer and the commit.

use std::collections::BTreeMap;

use regrow_types::{PoolId, RecordId};

use super::old::{self, Multipart, OLD_RECORDS, RecordEntry, StagedPart};
use crate::format::v2::{self, Subject};
use crate::model::{Entry, Labels, Record, Slot, Stamp, Summary, UploadName, Value, Version};
use crate::objects::{Change, Commit, Condition, Outcome};
use crate::rows::RecordState;
use crate::store::Transaction;
use crate::{Catalog, Error, Result, Revision, Right, Stored, keys};

pub type Pools = BTreeMap<PoolId, old::Pool>;

impl Catalog {
    /// Tags come second, since each joins the entry of its version.
    pub(super) async fn migrate_records(&self, pools: &Pools) -> Result<()> {
        let all_but_tags = |_, old: Stored<RecordEntry>| async move {
            match old.row.record.subject {
                Subject::Tags(..) => Ok(None),
                _ => self.migrate_record(old, pools).await.map(Some),
            }
        };
        self.work_off(OLD_RECORDS, Revision::MAX, all_but_tags).await?;
        self.convert(OLD_RECORDS, |_, old| async move {
            self.migrate_record(old, pools).await.map(Some)
        })
        .await
    }

    async fn migrate_record(&self, old: Stored<RecordEntry>, pools: &Pools) -> Result<Transaction> {
        let RecordEntry { mut record, holders, durable } = old.row;
        if record.revision == 0 {
            record.revision = old.revision;
        }
        let id = record.id;
        let mut record = record
            .upgrade()
            .ok_or_else(|| Error::Damaged(format!("record {id} makes no sense")))?;
        self.add_blobs(&mut record, pools).await?;

        let mut old_heads = Transaction::default();
        let mut chosen = Vec::new();
        for entry in &record.entries {
            let key =
                old::head_key(&entry.slot, entry.is_tombstone()).ok_or_else(keys::malformed)?;
            let holds = self.get::<RecordId>(&key).await?.is_some_and(|head| head.row == id);
            chosen.push(holds);
            // The catalog would otherwise grow to twice its size. The pools are needed to the end.
            if holds && !matches!(entry.slot, Slot::Pool(_)) {
                old_heads.delete(key);
            }
            if matches!(entry.value, Value::Tags(..)) {
                self.apply_tags(entry, record.copies).await?;
            }
        }
        self.restore(
            &record,
            &RecordState { holders, durable, ..RecordState::new(&record, &[]) },
            &chosen,
        )
        .await?;
        Ok(old_heads)
    }

    /// The blobs of a pool that has been removed get no rows, and are only collected.
    async fn add_blobs(&self, record: &mut Record, pools: &Pools) -> Result<()> {
        let pool = record.pool().and_then(|pool| pools.get(&pool));
        pool.inspect(|pool| record.assume_code(&pool.code));
        let mut transaction = Transaction::default();
        for (id, blob) in record.blobs() {
            pool.inspect(|_| transaction.put(keys::join(keys::BLOBS, id.0), &**blob));
            transaction.put(keys::join(keys::UNCHECKED, id.0), &());
        }
        self.write(transaction).await
    }

    async fn apply_tags(&self, tags: &Entry, copies: u8) -> Result<()> {
        while let Some(mut current) = self.entry(&tags.slot).await?
            && current.entry.take_tags(tags)
            && self.commit_alone(Change::revision_of(current.place, current.entry), copies).await?
                == Outcome::Outdated
        {}
        Ok(())
    }

    /// The leader later finds holders for the record.
    async fn commit_alone(&self, change: Change, copies: u8) -> Result<Outcome> {
        let changes = [change.by(Right::Restore)];
        let commit = Commit::without_holders(RecordId::random(), copies, &changes);
        self.commit(&commit).await?.outcomes.remove(0)
    }

    /// These were only in the catalog, and now get records.
    pub(super) async fn migrate_uploads(&self, pools: &Pools) -> Result<()> {
        let migrate = |_, upload: Stored<Multipart>| async move {
            if let Some(pool) = pools.get(&upload.row.pool) {
                let state = self.record_state(self.pool(&pool.name).await?.place.record).await?;
                self.migrate_upload(upload.row, state.ok_or(Error::Contended)?.copies, pools)
                    .await?;
            }
            Ok(Some(Transaction::default()))
        };
        self.convert(old::MULTIPARTS, migrate).await
    }

    async fn migrate_upload(&self, upload: Multipart, copies: u8, pools: &Pools) -> Result<()> {
        let Multipart { id, pool, key, created_unix_ms, attributes, headers } = upload;
        let name = UploadName { pool, key, id };
        let summary = Summary { stored_unix_ms: created_unix_ms, ..Summary::default() };
        let version = v2::version(id, summary, attributes, headers);
        let mut entries = vec![Entry::new(Slot::Upload(name.clone()), Value::Version(version))];
        for (_, staged) in self.scan_all::<StagedPart>(&keys::join(old::PARTS, id.0)).await? {
            let StagedPart { part, checksum, stored_unix_ms, headers } = staged.row;
            let summary = Summary { size: part.size, checksum, stored_unix_ms };
            let extents = part.extent(pool).into_iter().collect();
            let version = Version { extents, ..v2::version(id, summary, Labels::new(), headers) };
            entries
                .push(Entry::new(Slot::Part(name.clone(), part.number), Value::Version(version)));
        }
        let mut all = Record { id: RecordId::default(), revision: Stamp::PENDING, copies, entries };
        self.add_blobs(&mut all, pools).await?;
        for entry in all.entries {
            self.commit_alone(Change::new(entry, Condition::Absent), copies).await?;
        }
        Ok(())
    }
}
