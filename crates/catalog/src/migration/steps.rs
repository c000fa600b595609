//! The beginning and the end of a migration, and the order of its steps.

use regrow_types::SegmentId;

use super::old::{self, MOVED_POOLS, OLD_POOLS};
use super::records::Pools;
use crate::rows::{self, Cluster, FORMAT};
use crate::store::{Guard, Transaction};
use crate::{Catalog, Error, PAGE, Result, Revision, Stored, keys};

/// The migration's own row: the last segment that has been counted.
type Counted = Option<SegmentId>;

impl Transaction {
    pub(crate) fn begin_migration(&mut self) {
        self.put(keys::MIGRATION, &Counted::None);
    }
}

impl Catalog {
    /// Closes the catalog to earlier releases for good. Returns false, and changes nothing, while a
    /// coordinator of such a release is running.
    pub async fn begin_migration(&self) -> Result<bool> {
        let build = || async {
            let mut transaction = Transaction::default();
            let row = self.store.get(keys::CLUSTER).await?;
            let Some(row) = row.filter(|row| row.value.first() != Some(&FORMAT)) else {
                return Ok((transaction, true));
            };
            let cluster: Cluster = rows::decode(&row.value)?;
            if !self.watch_empty(&mut transaction, keys::SESSIONS).await? {
                return Ok((transaction, false));
            }
            transaction.guards.push(Guard::Unchanged(row.key, row.revision));
            transaction.put_cluster(&cluster);
            transaction.begin_migration();
            Ok((transaction, true))
        };
        Ok(self.transact(build).await?.row)
    }

    /// How many records have yet to be migrated, which is most of the work. `None` once all is done.
    pub async fn migration_backlog(&self) -> Result<Option<u64>> {
        if !self.has(keys::MIGRATION).await? {
            return Ok(None);
        }
        self.store.count(old::OLD_RECORDS).await.map(Some)
    }

    /// Several coordinators may call this at once.
    pub async fn migrate(&self) -> Result<()> {
        loop {
            // Read first, since the coordinator that ends the migration then takes the lead.
            let term = self.current_term().await?;
            if !self.has(keys::MIGRATION).await? {
                return Ok(());
            }
            let fenced = term.map_or_else(|| self.clone(), |term| self.fenced(term));
            match fenced.take_steps().await {
                Ok(()) | Err(Error::Deposed | Error::Contended) => {}
                Err(error) => return Err(error),
            }
        }
    }

    async fn take_steps(&self) -> Result<()> {
        // An old coordinator that has lost its session, and not yet noticed, then finds no pool to change.
        for (name, _) in self.scan_all::<()>(OLD_POOLS).await? {
            let Some(row) = self.store.get(&keys::join(OLD_POOLS, &name)).await? else { continue };
            let mut transaction = Transaction::default();
            transaction.guards.push(Guard::Unchanged(row.key.clone(), row.revision));
            transaction.writes.insert(keys::join(MOVED_POOLS, name), Some(row.value));
            transaction.delete(row.key);
            self.write(transaction).await?;
        }
        let pools: Pools = (self.scan_all::<old::Pool>(MOVED_POOLS).await?.into_iter())
            .map(|(_, pool)| (pool.row.id, pool.row))
            .collect();
        self.migrate_records(&pools).await?;
        self.migrate_uploads(&pools).await?;
        self.migrate_garbage().await?;
        self.complete_rows().await?;
        self.assume_stray_records().await?;
        for space in
            [old::OLD_OBJECTS, old::TOMBSTONES, old::PARTS, old::TOUCHED, old::ENDED, MOVED_POOLS]
        {
            self.convert(space, |_, _: Stored<()>| async { Ok(Some(Transaction::default())) })
                .await?;
        }
        while self.count_next_segments().await? {}
        self.sum_usage().await
    }

    /// Like [`work_off`](Self::work_off), but no row may stay.
    pub(super) async fn convert<T, F>(
        &self,
        space: &[u8],
        task: impl Fn(Vec<u8>, Stored<T>) -> F,
    ) -> Result<()>
    where
        T: serde::de::DeserializeOwned,
        F: Future<Output = Result<Option<Transaction>>>,
    {
        if self.work_off(space, Revision::MAX, task).await? == 0 {
            Ok(())
        } else {
            Err(Error::Contended)
        }
    }

    /// Adds some segments to their pools' usage. After the last, it ends the migration and returns false.
    async fn count_next_segments(&self) -> Result<bool> {
        let mut transaction = Transaction::default();
        let Some(Stored { row: mut last, .. }) =
            self.watch::<Counted>(&mut transaction, keys::MIGRATION).await?
        else {
            return Ok(false);
        };
        let segments = self.segments(last).await?;
        for segment in &segments {
            if transaction.has_room_for(2) {
                transaction.count(segment.pool, segment.usage(1));
                last = Some(segment.id);
            }
        }
        let is_last = segments.len() < PAGE && segments.last().is_none_or(|it| Some(it.id) == last);
        if is_last {
            transaction.delete(keys::MIGRATION)
        } else {
            transaction.put(keys::MIGRATION, &last)
        }
        self.write(transaction).await.map(|()| !is_last)
    }
}
