//! Deletes an object, by recording a tombstone for its key.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_catalog::rows::{Change, Subject};
use regrow_cluster::{Error, Result, to_completion};
use regrow_types::{ObjectKey, PoolName};

use crate::objects::Objects;
use crate::records;

impl Objects {
    pub fn delete(
        self: Arc<Self>,
        pool: PoolName,
        key: ObjectKey,
    ) -> BoxFuture<'static, Result<()>> {
        let delete = async move {
            let cluster = &self.cluster;
            let pool = cluster.pool(&pool).await?;
            if cluster.catalog.head(pool.id, &key).await?.is_some() {
                let subject = Subject::Object(pool.id, key.clone());
                let tombstone = records::new_record(cluster, &pool, subject, Change::Tombstone)?;
                let commit = records::prepare(cluster, tombstone).await?;
                if let Some(entry) = cluster.catalog.delete_object(&commit).await? {
                    return self.make_durable(entry).await;
                }
            }
            Err(Error::NoSuchObject { pool: pool.name, key })
        };
        to_completion(delete).boxed()
    }
}
