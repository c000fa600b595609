//! Creates, lists and removes pools.

use std::sync::Arc;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use regrow_catalog::Error::{NoSuchPool, PoolExists};
use regrow_catalog::rows::{Change, Labels, Pool, Record, Subject};
use regrow_cluster::{Error, Result, format, unix_ms};
use regrow_codec::{Code, CodeSpec};
use regrow_types::{Invalid, PoolId, PoolName, RecordId};

use crate::objects::Objects;
use crate::records;

const COUNTS_AT_ONCE: usize = 32;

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
        copies: records::copies_for(spec.r()),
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
            let mut record = pool_record(name.clone(), code).await?;
            if cluster.metadata().cluster.has_packs
                && let Change::Pool { id, code } = record.change
            {
                record.change = Change::LabelledPool {
                    id,
                    code,
                    created_unix_ms: unix_ms(),
                    headers: Labels::new(),
                };
            }
            self.commit_pool(name, record).await?;
            cluster.refresh().await
        };
        create.boxed()
    }

    /// Makes a pool with the code of the pool `default`, and keeps `headers` with it.
    pub fn create_like_default(
        self: Arc<Self>,
        name: PoolName,
        headers: Labels,
    ) -> BoxFuture<'static, Result<()>> {
        let create = async move {
            let cluster = &self.cluster;
            let model = match cluster.pool(&PoolName::default()).await {
                Err(Error::Catalog(NoSuchPool(_))) => {
                    let advice = "a new pool gets the code of the pool default, and there is none. Make it with `regrow pool create`";
                    return Err(Error::Precondition(advice.to_owned()));
                }
                model => model?,
            };
            format::demand_packs(cluster).await?;
            let id = PoolId(cluster.new_id());
            let change = Change::LabelledPool {
                id,
                code: model.code.clone(),
                created_unix_ms: unix_ms(),
                headers,
            };
            let record = records::new_record(cluster, &model, Subject::Pool(name.clone()), change)?;
            self.commit_pool(name, record).await
        };
        create.boxed()
    }

    async fn commit_pool(self: &Arc<Self>, name: PoolName, record: Record) -> Result<()> {
        let commit = records::prepare(&self.cluster, record).await?;
        match self.cluster.catalog.create_pool(&name, &commit).await {
            Err(exists @ PoolExists(_)) => self.confirm_pool(name).await.and(Err(exists.into())),
            entry => self.make_durable(entry?).await,
        }
    }

    /// For a request that finds a pool made or removed already, perhaps by its own first attempt.
    pub async fn confirm_pool(&self, name: PoolName) -> Result<()> {
        self.confirm(&Subject::Pool(name)).await
    }

    pub async fn pool(&self, name: &PoolName) -> Result<Pool> {
        self.cluster.pool(name).await
    }

    /// In the order of their names.
    pub async fn pools(&self) -> Result<Vec<Pool>> {
        self.cluster.ready().await?;
        Ok(self.cluster.catalog.pools().await?)
    }

    pub async fn pool_headers(&self, pool: &Pool) -> Result<Labels> {
        let stored = self.cluster.catalog.record(pool.record).await?;
        Ok(match stored.ok_or(regrow_catalog::Error::Contended)?.row.record.change {
            Change::LabelledPool { headers, .. } => headers,
            _ => Labels::new(),
        })
    }

    /// It fails if the pool's headers have changed since `pool` was read.
    pub fn set_pool_headers(
        self: Arc<Self>,
        pool: Pool,
        headers: Labels,
    ) -> BoxFuture<'static, Result<()>> {
        let set = async move {
            let cluster = &self.cluster;
            format::demand_packs(cluster).await?;
            let Pool { id, created_unix_ms, .. } = pool;
            let change =
                Change::LabelledPool { id, code: pool.code.clone(), created_unix_ms, headers };
            let record =
                records::new_record(cluster, &pool, Subject::Pool(pool.name.clone()), change)?;
            let commit = records::prepare(cluster, record).await?;
            self.make_durable(cluster.catalog.relabel_pool(&pool, &commit).await?).await
        };
        set.boxed()
    }

    pub async fn list_pools(&self) -> Result<Vec<PoolStatus>> {
        let cluster = &self.cluster;
        cluster.ready().await?;
        let describe = |pool: Pool| async move {
            let code = cluster.codecs.get(&pool.code)?.code.spec();
            let objects = cluster.catalog.count_objects(pool.id).await?;
            Ok(PoolStatus { name: pool.name, code, objects })
        };
        stream::iter(cluster.catalog.pools().await?)
            .map(describe)
            .buffered(COUNTS_AT_ONCE)
            .try_collect()
            .await
    }

    pub fn remove_pool(self: Arc<Self>, name: PoolName) -> BoxFuture<'static, Result<()>> {
        let remove = async move {
            let cluster = &self.cluster;
            let removal = async {
                let pool = cluster.pool(&name).await?;
                let subject = Subject::Pool(name.clone());
                let tombstone = records::new_record(cluster, &pool, subject, Change::Tombstone)?;
                let commit = records::prepare(cluster, tombstone).await?;
                Ok(cluster.catalog.remove_pool(&pool, &commit).await?)
            };
            match removal.await {
                Err(gone @ Error::Catalog(NoSuchPool(_))) => {
                    self.confirm_pool(name).await.and(Err(gone))?
                }
                entry => self.make_durable(entry?).await?,
            }
            cluster.refresh().await
        };
        remove.boxed()
    }
}
