//! Deletes an object, by recording a tombstone for its key.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_catalog::Condition;
use regrow_catalog::rows::{Change, Entry, Pool, Subject};
use regrow_cluster::{Error, Result, format};
use regrow_types::{ObjectKey, PoolName};

use crate::objects::Objects;
use crate::records;

impl Objects {
    /// `condition` must be one that only an object can meet.
    pub fn delete(
        self: Arc<Self>,
        pool: PoolName,
        key: ObjectKey,
        condition: Condition,
    ) -> BoxFuture<'static, Result<()>> {
        let delete = async move {
            let pool = self.cluster.pool(&pool).await?;
            let catalog = &self.cluster.catalog;
            if let Some(head) = catalog.head(pool.id, &key).await? {
                if condition.is_met(Some(&head))
                    && self.record_tombstone(&pool, key.clone(), &condition).await?
                {
                    return Ok(());
                }
                if condition != Condition::Exists && catalog.head(pool.id, &key).await?.is_some() {
                    return Err(regrow_catalog::Error::ConditionFailed.into());
                }
            }
            self.confirm(&Subject::Object(pool.id, key.clone())).await?;
            Err(Error::NoSuchObject { pool: pool.name, key })
        };
        delete.boxed()
    }

    /// Returns false if the object has gone or changed meanwhile.
    async fn record_tombstone(
        self: &Arc<Self>,
        pool: &Pool,
        key: ObjectKey,
        condition: &Condition,
    ) -> Result<bool> {
        let cluster = &self.cluster;
        if *condition != Condition::Exists {
            format::demand_packs(cluster).await?;
        }
        if format::allows_packs(cluster).await? {
            let entry = Entry { key, revision: 0, object: None };
            let packed = self.batcher.submit(pool, entry, condition.clone(), Default::default());
            return Ok(packed.await?.is_accepted);
        }
        let subject = Subject::Object(pool.id, key);
        let tombstone = records::new_record(cluster, pool, subject, Change::Tombstone)?;
        let commit = records::prepare(cluster, tombstone).await?;
        let Some(entry) = cluster.catalog.delete_object(&commit).await? else { return Ok(false) };
        self.make_durable(entry).await.map(|()| true)
    }
}
