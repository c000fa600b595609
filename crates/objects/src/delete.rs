//! Deletes a key, which in a pool with versions adds a delete marker, or destroys one version.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_catalog::Error::ConditionFailed;
use regrow_catalog::model::{Entry, Slot, Value, Version, VersionName, Versioning};
use regrow_catalog::{Condition, Outcome};
use regrow_cluster::{Error, Result};
use regrow_types::{ObjectKey, PoolId, VersionId};

use crate::objects::Objects;
use crate::request::Target;

/// The version that a delete has added or destroyed.
#[derive(Debug, Clone, Copy, Default)]
pub struct Deleted {
    /// `None` in a pool without versions.
    pub name: Option<VersionName>,
    pub is_marker: bool,
}

impl Objects {
    /// The entry that deletes a key, in whichever way its pool calls for.
    pub(crate) fn deletion(&self, pool: PoolId, key: &ObjectKey) -> Entry {
        let marker =
            Version::marker(VersionId(self.cluster.new_id()), self.cluster.stored_unix_ms());
        Entry::new(Slot::Object(pool, key.clone()), Value::Version(marker))
    }

    /// Without a condition, a pool with versions gets a marker even for a key that has no object.
    pub fn delete(self: Arc<Self>, target: Target) -> BoxFuture<'static, Result<Deleted>> {
        let delete = async move {
            let Target { key, condition, .. } = &target;
            let pool = self.cluster.pool(&target.pool).await?;
            pool.check_right(target.right)?;
            let catalog = &self.cluster.catalog;
            let object = catalog.object(pool.id, key).await?;
            let has_effect = object.is_some() || pool.protection.versioning != Versioning::Off;
            if has_effect
                && condition.is_met(object.as_ref())
                && let Outcome::Made(name) =
                    self.submit(&pool, target.change(self.deletion(pool.id, key))).await?
            {
                return Ok(Deleted { name, is_marker: name.is_some() });
            }
            let is_choosy = !matches!(condition, Condition::None | Condition::Exists);
            if is_choosy && object.is_some() && catalog.object(pool.id, key).await?.is_some() {
                return Err(ConditionFailed.into());
            }
            self.committer.confirm(&Slot::Object(pool.id, key.clone())).await?;
            Err(Error::NoSuchObject { pool: pool.name, key: target.key })
        };
        delete.boxed()
    }

    pub fn delete_version(
        self: Arc<Self>,
        mut target: Target,
        version: VersionName,
    ) -> BoxFuture<'static, Result<Deleted>> {
        let delete = async move {
            let pool = self.cluster.pool(&target.pool).await?;
            let catalog = &self.cluster.catalog;
            let slot = Slot::of_version(pool.id, target.key.clone(), version);
            if target.condition == Condition::None {
                target.condition = Condition::Exists;
            }
            if let Some(current) = catalog.head(&slot).await? {
                if current.exists() {
                    self.check_no_lock_is_hidden(&pool).await?;
                }
                let change = target.change(Entry::tombstone(slot.clone()));
                if let Outcome::Made(name) = self.submit(&pool, change).await? {
                    return Ok(Deleted { name, is_marker: !current.exists() });
                }
                if target.condition != Condition::Exists && catalog.head(&slot).await?.is_some() {
                    return Err(ConditionFailed.into());
                }
            }
            self.committer.confirm(&slot).await?;
            Err(Error::NoSuchVersion { pool: pool.name, key: target.key, version })
        };
        delete.boxed()
    }
}
