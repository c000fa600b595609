//! Creates, lists and removes pools.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_catalog::rows::{Change, Record, Subject};
use regrow_cluster::{Error, Result, to_completion};
use regrow_codec::{Code, CodeSpec};
use regrow_types::{Invalid, PoolId, PoolName, RecordId};

use crate::objects::Objects;
use crate::records;

pub struct PoolStatus {
    pub name: PoolName,
    pub code: CodeSpec,
    pub objects: u64,
}

/// The record of a new pool. It holds the code's coefficients, which never change afterwards.
pub async fn pool_record(name: PoolName, spec: CodeSpec) -> Result<Record> {
    let constructed = tokio::task::spawn_blocking(move || Code::new(spec)).await;
    let constructed = constructed.map_err(|error| Error::Unavailable(error.to_string()))?;
    let code = constructed.map_err(|error| Invalid(error.to_string()))?;
    Ok(Record {
        id: RecordId::random(),
        revision: 0,
        copies: spec.r() as u8 + 1,
        subject: Subject::Pool(name),
        change: Change::Pool { id: PoolId::random(), code: code.to_bytes() },
    })
}

impl Objects {
    pub fn create_pool(
        self: Arc<Self>,
        name: PoolName,
        code: CodeSpec,
    ) -> BoxFuture<'static, Result<()>> {
        let create = async move {
            let cluster = &self.cluster;
            cluster.ready().await?;
            let commit = records::prepare(cluster, pool_record(name.clone(), code).await?).await?;
            self.make_durable(cluster.catalog.create_pool(&name, &commit).await?).await?;
            cluster.refresh().await
        };
        to_completion(create).boxed()
    }

    pub async fn list_pools(&self) -> Result<Vec<PoolStatus>> {
        let cluster = &self.cluster;
        cluster.ready().await?;
        let mut pools = Vec::new();
        for pool in cluster.catalog.pools().await? {
            let code = cluster.codecs.get(&pool.code)?.code.spec();
            let objects = cluster.catalog.count_objects(pool.id).await?;
            pools.push(PoolStatus { name: pool.name, code, objects });
        }
        Ok(pools)
    }

    pub fn remove_pool(self: Arc<Self>, name: PoolName) -> BoxFuture<'static, Result<()>> {
        let remove = async move {
            let cluster = &self.cluster;
            let pool = cluster.pool(&name).await?;
            let tombstone =
                records::new_record(cluster, &pool, Subject::Pool(name), Change::Tombstone)?;
            let commit = records::prepare(cluster, tombstone).await?;
            self.make_durable(cluster.catalog.remove_pool(&pool, &commit).await?).await?;
            cluster.refresh().await
        };
        to_completion(remove).boxed()
    }
}
