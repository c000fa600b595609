//! Pools and objects, and the uploads that become objects.

use std::sync::atomic::{AtomicBool, Ordering};

use regrow_types::{ObjectKey, PoolId, PoolName, RecordId, SessionId};

use crate::condition::Condition;
use crate::current::Packs;
use crate::handle::decode;
use crate::rows::{Head, PackState, Pool, RecordEntry, Retired, Segment, Subject, Upload};
use crate::store::{Guard, Transaction};
use crate::{Catalog, Commit, Error, Result, Stored, keys};

const POOLS: u64 = 2000;

impl Catalog {
    pub async fn pool(&self, name: &PoolName) -> Result<Pool> {
        let pool = self.get(&keys::join(keys::POOLS, name.as_str())).await?;
        pool.map(|stored| stored.row).ok_or_else(|| Error::NoSuchPool(name.clone()))
    }

    pub async fn pools(&self) -> Result<Vec<Pool>> {
        Ok(self.scan_all(keys::POOLS).await?.into_iter().map(|(_, pool)| pool.row).collect())
    }

    pub async fn create_pool(
        &self,
        name: &PoolName,
        commit: &Commit,
    ) -> Result<Stored<RecordEntry>> {
        if self.store.count(keys::POOLS).await? >= POOLS {
            return Err(Error::TooMany(POOLS, "pools"));
        }
        let build = || async {
            let mut transaction = Transaction::default();
            let entry = self.first_entry(&mut transaction, commit, false).await?;
            if self.supersede(&mut transaction, &entry).await? {
                return Err(Error::PoolExists(name.clone()));
            }
            Ok((transaction, entry))
        };
        Ok(self.transact(build).await?.dated())
    }

    /// `commit` has the same id and code. It fails if another record has taken the place of that of `pool`.
    pub async fn relabel_pool(&self, pool: &Pool, commit: &Commit) -> Result<Stored<RecordEntry>> {
        let build = || async {
            let mut transaction = Transaction::default();
            let current = self.current(&commit.record.subject).await?;
            if current.record() != Some(pool.record) {
                return Err(Error::Contended);
            }
            let entry = self.first_entry(&mut transaction, commit, false).await?;
            self.replace(&mut transaction, &entry, current).await?;
            Ok((transaction, entry))
        };
        Ok(self.transact(build).await?.dated())
    }

    /// `commit` is the pool's tombstone.
    pub async fn remove_pool(&self, pool: &Pool, commit: &Commit) -> Result<Stored<RecordEntry>> {
        let build = || async {
            let mut transaction = Transaction::default();
            self.watch_pool(&mut transaction, pool).await?;
            if !self.store.scan(&keys::objects(pool.id), None, 1).await?.is_empty() {
                return Err(Error::PoolNotEmpty(pool.name.clone()));
            }
            transaction.guards.push(Guard::Empty(keys::objects(pool.id)));
            let entry = self.first_entry(&mut transaction, commit, false).await?;
            self.supersede(&mut transaction, &entry).await?;
            Ok((transaction, entry))
        };
        Ok(self.transact(build).await?.dated())
    }

    pub(crate) async fn watch_pool(
        &self,
        transaction: &mut Transaction,
        pool: &Pool,
    ) -> Result<()> {
        match self.watch::<Pool>(transaction, &keys::join(keys::POOLS, pool.name.as_str())).await? {
            Some(current) if current.row.id == pool.id => Ok(()),
            _ => Err(Error::NoSuchPool(pool.name.clone())),
        }
    }

    pub async fn count_objects(&self, pool: PoolId) -> Result<u64> {
        self.store.count(&keys::objects(pool)).await
    }

    pub async fn head(&self, pool: PoolId, key: &ObjectKey) -> Result<Option<Head>> {
        Ok(self
            .get(&keys::head(&Subject::Object(pool, key.clone())))
            .await?
            .map(|stored| stored.row))
    }

    pub async fn list_objects(
        &self,
        pool: PoolId,
        prefix: &str,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Vec<(String, Head)>> {
        let space = keys::objects(pool);
        let after = after.map(|after| keys::join(&space, after));
        let entries = self.store.scan(&keys::join(&space, prefix), after.as_deref(), limit).await?;
        let key = |bytes: &[u8]| {
            String::from_utf8(bytes[space.len()..].to_vec()).map_err(|_| keys::malformed())
        };
        entries.iter().map(|entry| Ok((key(&entry.key)?, decode(entry)?.row))).collect()
    }

    /// Lists where a segment's columns are about to go, before any can exist, and seals the segment
    /// before it. The first segment begins the upload.
    pub async fn begin_segment(
        &self,
        session: SessionId,
        segment: &Segment,
        previous: Option<&Segment>,
    ) -> Result<()> {
        let first = AtomicBool::new(true);
        let build = || async {
            let mut transaction = Transaction::default();
            let optimistic = first.swap(false, Ordering::Relaxed);
            match previous {
                Some(previous) => self.seal(&mut transaction, previous).await?,
                None => transaction
                    .put(keys::join(keys::UPLOADS, segment.id.version().0), &Upload { session }),
            }
            for placement in segment.columns.iter().filter(|placement| !placement.lost) {
                if !self.watch_open(&mut transaction, placement.disk, optimistic).await? {
                    return Err(Error::NodeClosed);
                }
            }
            transaction.change_segment(None, Some(segment));
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    /// Only its writer changes a segment that is not sealed, so the upload's row guards it too.
    pub(crate) async fn seal(&self, transaction: &mut Transaction, sealed: &Segment) -> Result<()> {
        let upload = self
            .watch::<Upload>(transaction, &keys::join(keys::UPLOADS, sealed.id.version().0))
            .await?;
        let open = upload.and(self.segment(sealed.id).await?).ok_or(Error::UploadAbandoned)?;
        transaction.change_segment(Some(&open), Some(sealed));
        Ok(())
    }

    /// Seals the last segment of a version or part, and ends its upload. An empty one has neither.
    pub(crate) async fn finish_upload(
        &self,
        transaction: &mut Transaction,
        version: RecordId,
        last: Option<&Segment>,
    ) -> Result<()> {
        if let Some(last) = last {
            self.seal(transaction, last).await?;
            transaction.delete(keys::join(keys::UPLOADS, version.0));
        }
        Ok(())
    }

    /// Seals the last segment, if there is any, and switches the key to the new version. The
    /// transaction has the same size however many segments there are.
    pub async fn commit_object(
        &self,
        pool: &Pool,
        commit: &Commit,
        last: Option<&Segment>,
        condition: &Condition,
    ) -> Result<Stored<RecordEntry>> {
        let first = AtomicBool::new(true);
        let build = || async {
            let mut transaction = Transaction::default();
            let optimistic = first.swap(false, Ordering::Relaxed);
            self.watch_pool(&mut transaction, pool).await?;
            self.finish_upload(&mut transaction, commit.record.id, last).await?;
            let entry = self.switch(&mut transaction, commit, condition, optimistic).await?;
            Ok((transaction, entry))
        };
        Ok(self.transact(build).await?.dated())
    }

    /// Makes `commit` the record of its key, if `condition` is met.
    pub(crate) async fn switch(
        &self,
        transaction: &mut Transaction,
        commit: &Commit,
        condition: &Condition,
        optimistic: bool,
    ) -> Result<RecordEntry> {
        let entry = self.first_entry(transaction, commit, optimistic).await?;
        let current = self.current(&commit.record.subject).await?;
        if !condition.is_met(current.head()) {
            return Err(Error::ConditionFailed);
        }
        self.replace(transaction, &entry, current).await?;
        Ok(entry)
    }

    /// `commit` is the tombstone of an object, or of a second name of a pool. `None` if there is none.
    pub async fn delete_object(&self, commit: &Commit) -> Result<Option<Stored<RecordEntry>>> {
        let build = || async {
            let mut transaction = Transaction::default();
            let entry = self.first_entry(&mut transaction, commit, false).await?;
            let existed = self.supersede(&mut transaction, &entry).await?;
            Ok(if existed { (transaction, Some(entry)) } else { (Transaction::default(), None) })
        };
        let Stored { row, revision } = self.transact(build).await?;
        Ok(row.map(|row| Stored { row, revision }.dated()))
    }

    pub async fn uploads(&self) -> Result<Vec<(RecordId, Upload)>> {
        self.scan_all(keys::UPLOADS)
            .await?
            .into_iter()
            .map(|(rest, upload)| Ok((RecordId(keys::id(&rest)?), upload.row)))
            .collect()
    }

    /// Gives an upload up for good. Does nothing if it was committed. Of a pack, what was committed stays.
    pub async fn abandon_upload(&self, version: RecordId) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            let key = keys::join(keys::UPLOADS, version.0);
            if self.watch::<Upload>(&mut transaction, &key).await?.is_some() {
                transaction.delete(key);
                let mut packs = Packs::default();
                match self.watch_pack(&mut transaction, &mut packs, version).await? {
                    Some(pack) => pack.state = PackState::Closed,
                    None => transaction
                        .put(keys::join(keys::RETIRED, version.0), &Retired { subject: None }),
                }
                transaction.put_packs(packs);
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }
}
