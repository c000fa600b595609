//! Finds a version of an object, and keeps it readable.

use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_catalog::Placed;
use regrow_catalog::model::{Entry, Place, Slot, Stamp, Value, Version, VersionName, Versioning};
use regrow_catalog::rows::Pool;
use regrow_cluster::{Error, Result};
use regrow_types::{ObjectKey, PoolName};

use crate::objects::Objects;
use crate::pins::Pin;

/// One version of an object, which stays readable while this exists.
pub struct OpenObject {
    pub pool: Pool,
    pub key: ObjectKey,
    pub version: Version,
    own_name: VersionName,
    /// Whether it was asked for by its version, and not as the latest.
    pub(crate) is_named: bool,
    pub(crate) place: Place,
    pub(crate) stamp: Stamp,
    _pin: Pin,
}

impl OpenObject {
    /// `None` in a pool without versions.
    pub fn name(&self) -> Option<VersionName> {
        let has_versions = self.pool.protection.versioning != Versioning::Off;
        (has_versions || self.own_name != VersionName::Null).then_some(self.own_name)
    }

    pub(crate) fn slot(&self) -> Slot {
        Slot::of_version(self.pool.id, self.key.clone(), self.own_name)
    }
}

impl Objects {
    /// Without a `version` it is the latest. It is never a delete marker.
    pub fn open<'a>(
        &'a self,
        pool: &'a PoolName,
        key: ObjectKey,
        version: Option<VersionName>,
    ) -> BoxFuture<'a, Result<OpenObject>> {
        let open = async move {
            if let Some(object) = self.open_unchecked(pool, &key, version).await {
                return Ok(object);
            }
            self.open_in(&self.cluster.pool(pool).await?, key, version).await
        };
        open.boxed()
    }

    /// What is found can be served while the catalog is being checked. Every other answer must wait.
    async fn open_unchecked(
        &self,
        pool: &PoolName,
        key: &ObjectKey,
        version: Option<VersionName>,
    ) -> Option<OpenObject> {
        let cluster = &self.cluster;
        (!cluster.catalog.is_checked()).then_some(())?;
        cluster.warm_up().await;
        cluster.recovery_reason().is_none().then_some(())?;
        self.open_in(&cluster.catalog.pool(pool).await.ok()?, key.clone(), version).await.ok()
    }

    pub async fn open_in(
        &self,
        pool: &Pool,
        key: ObjectKey,
        version: Option<VersionName>,
    ) -> Result<OpenObject> {
        let found = self.look_up(pool, &key, version).await?;
        let pool = pool.name.clone();
        Err(match (found, version) {
            (Some(object), _) if !object.version.is_marker => return Ok(object),
            (Some(marker), None) => Error::Deleted { pool, key, marker: marker.own_name },
            (Some(marker), Some(version)) => Error::Marker {
                key,
                version,
                stored_unix_ms: marker.version.summary.stored_unix_ms,
            },
            (None, None) => Error::NoSuchObject { pool, key },
            (None, Some(version)) => Error::NoSuchVersion { pool, key, version },
        })
    }

    async fn look_up(
        &self,
        pool: &Pool,
        key: &ObjectKey,
        name: Option<VersionName>,
    ) -> Result<Option<OpenObject>> {
        let catalog = &self.cluster.catalog;
        let found = match name {
            Some(name) => catalog.entry(&Slot::of_version(pool.id, key.clone(), name)).await?,
            None => catalog.latest_entry(pool.id, key).await?,
        };
        let Some(Placed { place, entry }) = found else { return Ok(None) };
        let own_name = entry.rank().name();
        let Entry { stamp, value: Value::Version(version), .. } = entry else { return Ok(None) };
        let (pool, key, _pin) = (pool.clone(), key.clone(), self.pins.pin(&version.extents));
        let is_named = name.is_some();
        Ok(Some(OpenObject { pool, key, version, own_name, is_named, place, stamp, _pin }))
    }

    pub(crate) async fn is_latest(&self, object: &OpenObject) -> Result<bool> {
        let latest = self.cluster.catalog.object(object.pool.id, &object.key).await?;
        let name = latest.as_ref().and_then(|it| it.head()).map(|head| head.rank.name());
        Ok(name == Some(object.own_name))
    }

    /// The same version as it is now, after a rewrite or an edit. `None` if it has gone.
    pub(crate) async fn open_again(&self, object: &OpenObject) -> Result<Option<OpenObject>> {
        let now = self.look_up(&object.pool, &object.key, Some(object.own_name)).await?;
        Ok(now.filter(|now| now.stamp.created == object.stamp.created))
    }
}
