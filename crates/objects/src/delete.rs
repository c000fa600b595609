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
    pub fn delete(
        self: Arc<Self>,
        pool: PoolName,
        key: ObjectKey,
    ) -> BoxFuture<'static, Result<()>> {
        let delete = async move {
            let pool = self.cluster.pool(&pool).await?;
            let exists = self.cluster.catalog.head(pool.id, &key).await?.is_some();
            if exists && self.record_tombstone(&pool, key.clone()).await? {
                return Ok(());
            }
            Err(Error::NoSuchObject { pool: pool.name, key })
        };
        to_completion(delete).boxed()
    }

    /// Returns false if the object has gone meanwhile.
    async fn record_tombstone(&self, pool: &Pool, key: ObjectKey) -> Result<bool> {
        let cluster = &self.cluster;
        if format::allows_packs(cluster).await? {
            let entry = Entry { key, revision: 0, object: None };
            let proposal = Proposal { entry, condition: Condition::Exists };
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
