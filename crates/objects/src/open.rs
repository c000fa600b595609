//! Finds the current version of an object, and keeps it readable.

use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_catalog::Placed;
use regrow_catalog::model::{Entry, Place, Slot, Stamp, Value, Version};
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
    pub(crate) place: Place,
    pub(crate) stamp: Stamp,
    _pin: Pin,
}

impl OpenObject {
    pub(crate) fn slot(&self) -> Slot {
        Slot::Object(self.pool.id, self.key.clone())
    }
}

impl Objects {
    pub fn open<'a>(
        &'a self,
        pool: &'a PoolName,
        key: ObjectKey,
    ) -> BoxFuture<'a, Result<OpenObject>> {
        let open = async move {
            let pool = self.cluster.pool(pool).await?;
            match self.look_up(&pool, &key).await? {
                Some(object) => Ok(object),
                None => Err(Error::NoSuchObject { pool: pool.name, key }),
            }
        };
        open.boxed()
    }

    pub(crate) async fn look_up(&self, pool: &Pool, key: &ObjectKey) -> Result<Option<OpenObject>> {
        let found = self.cluster.catalog.entry(&Slot::Object(pool.id, key.clone())).await?;
        let Some(Placed { place, entry: Entry { stamp, value: Value::Version(version), .. } }) =
            found
        else {
            return Ok(None);
        };
        let _pin = self.pins.pin(&version.extents);
        Ok(Some(OpenObject { pool: pool.clone(), key: key.clone(), version, place, stamp, _pin }))
    }

    /// The same version as it is now, after a rewrite or a change of tags. `None` if it has gone.
    pub(crate) async fn open_again(&self, object: &OpenObject) -> Result<Option<OpenObject>> {
        let now = self.look_up(&object.pool, &object.key).await?;
        Ok(now.filter(|now| now.stamp.created == object.stamp.created))
    }
}
