//! Finds the current version of an object, and keeps it readable.

use std::collections::BTreeMap;

use regrow_catalog::Catalog;
use regrow_catalog::rows::{self, Change, Extent, Head, Part, Pool, Segment, Summary};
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
    pub head: Head,
    pub object: rows::Object,
    /// Empty unless it was uploaded in parts.
    pub parts: Vec<Part>,
    /// Those of its record.
    segments: Vec<(SegmentId, u64)>,
    _pin: Pin,
}

impl Version {
    pub(crate) async fn current(
        cluster: &Cluster,
        pins: &Pins,
        pool: &PoolName,
        key: ObjectKey,
    ) -> Result<Self> {
        let pool = cluster.pool(pool).await?;
        let Some(head) = cluster.catalog.head(pool.id, &key).await? else {
            return Err(Error::NoSuchObject { pool: pool.name, key });
        };
        let _pin = pins.pin(head.owner());
        let record = cluster.catalog.record(head.record).await?.ok_or_else(replaced)?.row.record;
        let segments = record.segments();
        let mut parts = Vec::new();
        if let Change::Assembly(assembly) = &record.change {
            parts.extend(assembly.parts.iter().filter(|part| part.number > 0).cloned());
        }
        let object = record.into_entry(&key).and_then(|entry| entry.object).ok_or_else(replaced)?;
        Ok(Self { pool, key, head, object, parts, segments, _pin })
    }

    pub(crate) fn segment(&self, extent: &Extent) -> SegmentId {
        self.segments[extent.position as usize].0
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

pub fn replaced() -> Error {
    Error::Unavailable(
        "the object was replaced or deleted while it was being read; try again".to_owned(),
    )
}
