//! Deletes an object, by recording a tombstone for its key.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_catalog::rows::{Change, Entry, Pool, Subject};
use regrow_catalog::{Condition, Proposal};
use regrow_cluster::{Error, Result, format, to_completion};
use regrow_types::{ObjectKey, PoolName};

use crate::objects::Objects;
use crate::packer::Item;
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
            Err(Error::NoSuchObject { pool: pool.name, key })
        };
        to_completion(delete).boxed()
    }

    /// Returns false if the object has gone or changed meanwhile.
    async fn record_tombstone(
        &self,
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
            let proposal = Proposal { entry, condition: condition.clone() };
            let item = Item { proposal, data: Default::default() };
            return Ok(self.batcher.submit(pool, item).await?.is_accepted);
        }
        let subject = Subject::Object(pool.id, key);
        let tombstone = records::new_record(cluster, pool, subject, Change::Tombstone)?;
        let commit = records::prepare(cluster, tombstone).await?;
        let Some(entry) = cluster.catalog.delete_object(&commit).await? else { return Ok(false) };
        self.make_durable(entry).await.map(|()| true)
    }
}
