//! Finds the current version of an object, and keeps it readable.

use std::collections::BTreeMap;

use regrow_catalog::Catalog;
use regrow_catalog::rows::{Change, Manifest, Pool, Segment, Summary};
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
    pub id: RecordId,
    pub manifest: Manifest,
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
        let _pin = pins.pin(head.record);
        match cluster.catalog.record(head.record).await?.map(|entry| entry.row.record.change) {
            Some(Change::Manifest(manifest)) => {
                Ok(Self { pool, key, id: head.record, manifest, _pin })
            }
            _ => Err(replaced()),
        }
    }

    pub async fn segment(&self, catalog: &Catalog, position: u32) -> Result<Segment> {
        catalog.segment(SegmentId::new(self.id, position)).await?.ok_or_else(replaced)
    }

    pub fn describe(&self) -> Object {
        Object {
            key: self.key.clone(),
            version: self.id,
            summary: self.manifest.summary,
            attributes: self.manifest.attributes.clone(),
        }
    }
}

fn replaced() -> Error {
    Error::Unavailable(
        "the object was replaced or deleted while it was being read; try again".to_owned(),
    )
}
