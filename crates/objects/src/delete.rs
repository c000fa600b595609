//! Deletes an object, by recording a tombstone for its key.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_catalog::model::{Entry, Slot};
use regrow_catalog::{Change, Condition, Outcome};
use regrow_cluster::{Error, Result};
use regrow_types::{ObjectKey, PoolName};

use crate::objects::Objects;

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
            let slot = Slot::Object(pool.id, key.clone());
            if let Some(current) = catalog.head(&slot).await? {
                let tombstone = Change::new(Entry::tombstone(slot.clone()), condition.clone());
                if condition.is_met(Some(&current))
                    && self.submit(&pool, tombstone).await? == Outcome::Made
                {
                    return Ok(());
                }
                if condition != Condition::Exists && catalog.head(&slot).await?.is_some() {
                    return Err(regrow_catalog::Error::ConditionFailed.into());
                }
            }
            self.committer.confirm(&slot).await?;
            Err(Error::NoSuchObject { pool: pool.name, key })
        };
        delete.boxed()
    }
}
