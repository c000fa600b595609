//! Creates, changes, lists and removes pools.

use std::sync::Arc;

use bytesize::ByteSize;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use regrow_catalog::Error::{Contended, NoSuchPool, PoolExists, PoolNotEmpty, TooMany};
use regrow_catalog::model::{Entry, PoolSettings, Protection, Record, Slot, Stamp, Value};
use regrow_catalog::rows::{Pool, Usage};
use regrow_catalog::{Change, Condition, Outcome};
use regrow_cluster::capacity::{Capacity, Shape};
use regrow_cluster::{Error, Result};
use regrow_codec::{Code, CodeSpec};
use regrow_segment::slowly;
use regrow_types::{Invalid, PoolId, PoolName, RecordId};

use crate::blob_writer::check_width;
use crate::objects::{ATTEMPTS, Objects};
use crate::records::{Scope, copies_for};

const MOST_POOLS: u64 = 2000;
const COUNTS_AT_ONCE: usize = 32;

pub struct PoolStatus {
    pub name: PoolName,
    pub code: CodeSpec,
    pub objects: u64,
    pub usage: Usage,
    pub protection: Protection,
}

/// The stored form of a code has its coefficients, so that no later release can choose others.
fn construct(spec: CodeSpec) -> Result<Vec<u8>> {
    let constructed = slowly(|| Code::fastest(spec));
    Ok(constructed.map_err(|error| Invalid(error.to_string()))?.to_bytes())
}

/// The record of the pool `default`, with which a cluster is founded.
pub fn first_pool(spec: CodeSpec, created_unix_ms: u64) -> Result<Record> {
    let code = construct(spec)?;
    let settings = PoolSettings {
        id: PoolId::random(),
        first_code: code.clone(),
        code,
        created_unix_ms,
        ..PoolSettings::default()
    };
    let entries = vec![Entry::new(Slot::Pool(PoolName::default()), Value::Pool(settings))];
    Ok(Record {
        id: RecordId::random(),
        revision: Stamp::PENDING,
        copies: spec.r() as u8 + 1,
        entries,
    })
}

impl Objects {
    /// Without a `code` it gets that of the pool `default`. Of `model` it takes the headers and the protection.
    pub fn create_pool(
        self: Arc<Self>,
        name: PoolName,
        code: Option<CodeSpec>,
        model: PoolSettings,
    ) -> BoxFuture<'static, Result<()>> {
        let create = async move {
            self.cluster.ready().await?;
            let stored = match code {
                Some(code) => construct(code)?,
                None => self.default_code().await?,
            };
            let is_plain = code.is_none() && model.protection == Protection::default();
            self.add_pool(name, stored, model).await?;
            if is_plain { Ok(()) } else { self.cluster.refresh().await }
        };
        create.boxed()
    }

    async fn default_code(&self) -> Result<Vec<u8>> {
        match self.cluster.pool(&PoolName::default()).await {
            Err(Error::Catalog(NoSuchPool(_))) => {
                let advice = "a new pool gets the code of the pool default, and there is none. Make it with `regrow pool create`";
                Err(Error::Precondition(advice.to_owned()))
            }
            model => Ok(model?.code),
        }
    }

    async fn add_pool(&self, name: PoolName, code: Vec<u8>, model: PoolSettings) -> Result<()> {
        let cluster = &self.cluster;
        if cluster.catalog.count_pools().await? >= MOST_POOLS {
            return Err(TooMany(MOST_POOLS, "pools").into());
        }
        if model.protection.encrypts {
            self.keyring.first_master()?;
        }
        let scope = Scope::without_pool(copies_for(cluster, &code)?);
        let (id, created_unix_ms) = (PoolId(cluster.new_id()), cluster.unix_ms());
        let settings =
            PoolSettings { id, first_code: code.clone(), code, created_unix_ms, ..model };
        let entry = Entry::new(Slot::Pool(name.clone()), Value::Pool(settings));
        match self.committer.commit_one(scope, Change::new(entry, Condition::Absent)).await? {
            Outcome::Made(_) => Ok(()),
            _ => self.confirm_pool(name.clone()).await.and(Err(PoolExists(name).into())),
        }
    }

    /// For a request that finds a pool made or removed already, perhaps by its own first attempt.
    pub async fn confirm_pool(&self, name: PoolName) -> Result<()> {
        self.committer.confirm(&Slot::Pool(name)).await
    }

    pub async fn pool(&self, name: &PoolName) -> Result<Pool> {
        self.cluster.pool(name).await
    }

    /// In the order of their names.
    pub async fn pools(&self) -> Result<Vec<Pool>> {
        self.cluster.ready().await?;
        Ok(self.cluster.catalog.pools().await?)
    }

    pub async fn settings_of(&self, pool: &Pool) -> Result<Arc<PoolSettings>> {
        self.cluster.settings_of(pool).await
    }

    /// `change` is called again if another request changes the pool meanwhile.
    pub fn change_pool<'a>(
        &'a self,
        name: &'a PoolName,
        change: &'a (dyn Fn(&mut PoolSettings) + Sync),
    ) -> BoxFuture<'a, Result<()>> {
        let set = async move {
            let cluster = &self.cluster;
            for _ in 0..ATTEMPTS {
                let pool = cluster.pool(name).await?;
                let old = match cluster.settings_of(&pool).await {
                    Err(Error::Catalog(Contended)) => continue,
                    settings => settings?,
                };
                let mut new = PoolSettings::clone(&old);
                change(&mut new);
                if new == *old {
                    return self.confirm_pool(pool.name).await;
                }
                if new.protection.encrypts && !old.protection.encrypts {
                    self.keyring.first_master()?;
                }
                if new.rules != old.rules {
                    let edition = u64::from_be_bytes(cluster.new_id());
                    new.protection.rules_edition = (!new.rules.is_empty()).then_some(edition);
                }
                let is_minor = new.protection == old.protection && new.code == old.code;
                let scope = Scope::without_pool(copies_for(cluster, &new.code)?);
                let entry = Entry::new(Slot::Pool(pool.name), Value::Pool(new));
                if self
                    .committer
                    .commit_one(scope, Change::revision_of(pool.place, entry))
                    .await?
                    .is_made()
                {
                    return if is_minor { Ok(()) } else { cluster.refresh().await };
                }
            }
            Err(Contended.into())
        };
        set.boxed()
    }

    /// Gives new puts another code. What the pool holds keeps its own until it is rewritten.
    pub fn set_code(
        self: Arc<Self>,
        name: PoolName,
        spec: CodeSpec,
    ) -> BoxFuture<'static, Result<PoolId>> {
        let set = async move {
            let cluster = &self.cluster;
            let pool = cluster.pool(&name).await?;
            if cluster.codecs.get(&pool.code)?.code.spec() == spec {
                return self.confirm_pool(name).await.map(|()| pool.id);
            }
            let code = construct(spec)?;
            check_width(cluster, spec, || format!("pool {name} keeps its code, since {spec}"))?;
            if let Some(cause) = self.obstacle_to(&pool, spec).await? {
                return Err(Error::Precondition(format!(
                    "pool {name} keeps its code, since {cause}"
                )));
            }
            self.change_pool(&name, &|settings| settings.code = code.clone())
                .await
                .map(|()| pool.id)
        };
        set.boxed()
    }

    /// Why a change of code would stop the pool's puts, or fill the disks.
    async fn obstacle_to(&self, pool: &Pool, code: CodeSpec) -> Result<Option<String>> {
        let usage = self.cluster.catalog.usage().await?.remove(&pool.id).unwrap_or_default();
        let roster = &self.cluster.view().roster;
        let (needed, open) = (code.n(), roster.open().count());
        if open < needed {
            return Ok(Some(format!("a change to {code} needs {needed} nodes up, and {open} are")));
        }
        // Both are counted in data of the new code.
        let growth = usage.stored_bytes.iter().map(|(old, &bytes)| {
            let share = old.data_columns as f64 / old.columns() as f64;
            bytes as f64 * (share - code.k() as f64 / needed as f64)
        });
        let growth_bytes = growth.sum::<f64>() as u64;
        let shape = Shape { data_columns: code.k(), parity_columns: code.r() };
        let usable_bytes = Capacity::of(roster).usable_bytes(shape);
        Ok((growth_bytes > usable_bytes).then(|| {
            let lacking = ByteSize((growth_bytes - usable_bytes) * needed as u64 / code.k() as u64);
            format!("the nodes lack about {lacking} to hold it in {code}. Remove objects, or add nodes and run `regrow rebalance`")
        }))
    }

    pub async fn describe_pools(&self, pools: Vec<Pool>) -> Result<Vec<PoolStatus>> {
        let cluster = &self.cluster;
        let usages = &cluster.catalog.usage().await?;
        let describe = |pool: Pool| async move {
            let code = cluster.codecs.get(&pool.code)?.code.spec();
            let objects = cluster.catalog.count_objects(pool.id).await?;
            let usage = usages.get(&pool.id).cloned().unwrap_or_default();
            Ok(PoolStatus { name: pool.name, code, objects, usage, protection: pool.protection })
        };
        stream::iter(pools).map(describe).buffered(COUNTS_AT_ONCE).try_collect().await
    }

    pub fn remove_pool(self: Arc<Self>, name: PoolName) -> BoxFuture<'static, Result<()>> {
        let remove = async move {
            let cluster = &self.cluster;
            let removal = async {
                let pool = cluster.pool(&name).await?;
                let change = Change::new(
                    Entry::tombstone(Slot::Pool(name.clone())),
                    Condition::EmptyPool(pool.id),
                );
                self.committer.commit_one(Scope::of(cluster, &pool, None)?, change).await
            };
            match removal.await {
                Ok(Outcome::Made(_)) => cluster.refresh().await,
                Ok(_) => Err(PoolNotEmpty(name).into()),
                Err(gone @ Error::Catalog(NoSuchPool(_))) => {
                    self.confirm_pool(name).await.and(Err(gone))
                }
                Err(error) => Err(error),
            }
        };
        remove.boxed()
    }
}
