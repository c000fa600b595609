//! Finds the current version of an object, and keeps it readable.

use std::collections::BTreeMap;

use regrow_catalog::Catalog;
use regrow_catalog::rows::{self, Extent, Pool, Segment, Summary};
use regrow_cluster::{Cluster, Error, Result};
use regrow_types::{ObjectKey, PoolName, RecordId, SegmentId};

use crate::pins::{Pin, Pins};

/// What a client is told of one version of an object.
#[derive(Debug, Clone)]
pub struct Object {
    pub key: ObjectKey,
    pub version: RecordId,
    pub summary: Summary,
    pub attributes: BTreeMap<String, String>,
}

/// One version of an object, which stays readable while this exists.
pub struct Version {
    pub pool: Pool,
    pub key: ObjectKey,
    /// The version or pack that has its segments.
    owner: RecordId,
    pub object: rows::Object,
    _pin: Pin,
}

impl Version {
    pub async fn current(
        cluster: &Cluster,
        pins: &Pins,
        pool: &PoolName,
        key: ObjectKey,
    ) -> Result<Self> {
        let pool = cluster.pool(pool).await?;
        let Some(head) = cluster.catalog.head(pool.id, &key).await? else {
            return Err(Error::NoSuchObject { pool: pool.name, key });
        };
        let owner = head.owner();
        let _pin = pins.pin(owner);
        let stored = cluster.catalog.record(head.record).await?;
        let entry = stored.and_then(|stored| stored.row.record.into_entry(&key));
        let object = entry.and_then(|entry| entry.object).ok_or_else(replaced)?;
        Ok(Self { pool, key, owner, object, _pin })
    }

    pub fn segment(&self, extent: &Extent) -> SegmentId {
        SegmentId::new(self.owner, extent.position)
    }

    pub fn describe(&self) -> Object {
        Object {
            key: self.key.clone(),
            version: self.object.version,
            summary: self.object.summary,
            attributes: self.object.attributes.clone(),
        }
    }
}

pub async fn look_up(catalog: &Catalog, id: SegmentId) -> Result<Segment> {
    catalog.segment(id).await?.ok_or_else(replaced)
}

fn replaced() -> Error {
    Error::Unavailable(
        "the object was replaced or deleted while it was being read; try again".to_owned(),
    )
}
