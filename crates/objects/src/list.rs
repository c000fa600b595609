//! Says which objects there are, and where one is stored.

use std::collections::BTreeSet;

use regrow_catalog::PAGE;
use regrow_catalog::rows::{Extent, Head, Segment};
use regrow_cluster::{Result, Roster};
use regrow_codec::CodeSpec;
use regrow_types::RecordId;
use regrow_types::{NodeName, ObjectKey, PoolName, SegmentId};

use crate::objects::Objects;
use crate::version::{Object, Version, look_up};

const MOST_OBJECTS: usize = 1000;
const MOST_SEGMENTS: usize = 500;

/// The first keys that start with `prefix` and come after `after`.
pub struct Query<'a> {
    pub pool: PoolName,
    pub prefix: &'a str,
    pub after: Option<&'a str>,
    /// A page may be shorter.
    pub limit: usize,
}

pub struct Page {
    pub objects: Vec<(String, Head)>,
    pub more: bool,
}

pub struct Stat {
    pub object: Object,
    pub code: CodeSpec,
    pub segment_count: u32,
    /// A page of them.
    pub segments: Vec<SegmentStatus>,
}

pub struct SegmentStatus {
    pub id: SegmentId,
    /// Where the object's bytes start in it.
    pub offset: u64,
    /// Those of the object.
    pub data_bytes: u64,
    pub column_bytes: u64,
    pub columns: Vec<ColumnStatus>,
}

pub struct ColumnStatus {
    pub node: Option<NodeName>,
    pub is_readable: bool,
}

impl Objects {
    pub async fn list(&self, Query { pool, prefix, after, limit }: Query<'_>) -> Result<Page> {
        let pool = self.cluster.pool(&pool).await?;
        let limit = limit.min(MOST_OBJECTS);
        let heads = self.cluster.catalog.list_objects(pool.id, prefix, after, limit + 1).await?;
        let more = heads.len() > limit;
        Ok(Page { objects: heads.into_iter().take(limit).collect(), more })
    }

    /// As [`list`](Self::list), but only the objects with data in the given versions and packs.
    pub async fn list_within(
        &self,
        owners: &BTreeSet<RecordId>,
        Query { pool, prefix, after, limit }: Query<'_>,
    ) -> Result<Page> {
        let pool = self.cluster.pool(&pool).await?;
        let limit = limit.min(MOST_OBJECTS);
        let mut after = after.map(String::from);
        let mut objects = Vec::new();
        while !owners.is_empty() && objects.len() <= limit {
            let catalog = &self.cluster.catalog;
            let heads = catalog.list_objects(pool.id, prefix, after.as_deref(), PAGE).await?;
            let Some((last, _)) = heads.last() else { break };
            after = Some(last.clone());
            for (key, head) in heads {
                if head.summary.size > 0 && owners.contains(&head.owner()) {
                    objects.push((key, head));
                }
            }
        }
        let more = objects.len() > limit;
        objects.truncate(limit);
        Ok(Page { objects, more })
    }

    pub async fn stat(&self, pool: &PoolName, key: ObjectKey, first_segment: u32) -> Result<Stat> {
        let cluster = &self.cluster;
        let version = Version::current(cluster, &self.pins, pool, key).await?;
        let view = cluster.view();
        let extents = &version.object.extents;
        let segment_count = extents.len() as u32;
        let mut segments = Vec::new();
        for extent in extents.iter().skip(first_segment as usize).take(MOST_SEGMENTS) {
            let segment = look_up(&cluster.catalog, version.segment(extent)).await?;
            segments.push(segment_status(&segment, extent, &view.roster));
        }
        let code = cluster.codecs.get(&version.pool.code)?.code.spec();
        Ok(Stat { object: version.describe(), code, segment_count, segments })
    }
}

fn segment_status(segment: &Segment, extent: &Extent, roster: &Roster) -> SegmentStatus {
    let columns = segment.columns.iter().map(|&placement| ColumnStatus {
        node: roster.get(placement.disk).map(|node| node.name.clone()),
        is_readable: roster.is_readable(placement),
    });
    SegmentStatus {
        id: segment.id,
        offset: extent.offset,
        data_bytes: extent.length,
        column_bytes: segment.geometry.column_bytes(),
        columns: columns.collect(),
    }
}
