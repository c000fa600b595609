//! Says which objects there are, and where one is stored.

use regrow_catalog::rows::{Segment, Summary};
use regrow_cluster::{Result, Roster};
use regrow_codec::CodeSpec;
use regrow_types::{NodeName, ObjectKey, PoolName, SegmentId};

use crate::objects::Objects;
use crate::version::{Object, Version};

const MOST_OBJECTS: usize = 1000;
const MOST_SEGMENTS: usize = 500;

pub struct Page {
    pub objects: Vec<(String, Summary)>,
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
    pub data_bytes: u64,
    pub column_bytes: u64,
    pub columns: Vec<ColumnStatus>,
}

pub struct ColumnStatus {
    pub node: Option<NodeName>,
    pub is_readable: bool,
}

impl Objects {
    /// The first keys that start with `prefix` and come after `after`. The page may be shorter than
    /// `limit`.
    pub async fn list(
        &self,
        pool: &PoolName,
        prefix: &str,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page> {
        let pool = self.cluster.pool(pool).await?;
        let limit = limit.min(MOST_OBJECTS);
        let heads = self.cluster.catalog.list_objects(pool.id, prefix, after, limit + 1).await?;
        let more = heads.len() > limit;
        let objects = heads.into_iter().take(limit).map(|(key, head)| (key, head.summary));
        Ok(Page { objects: objects.collect(), more })
    }

    pub async fn stat(&self, pool: &PoolName, key: ObjectKey, first_segment: u32) -> Result<Stat> {
        let cluster = &self.cluster;
        let version = Version::current(cluster, &self.pins, pool, key).await?;
        let view = cluster.view();
        let segment_count = version.manifest.segment_count();
        let mut segments = Vec::new();
        for position in (first_segment..segment_count).take(MOST_SEGMENTS) {
            let segment = version.segment(&cluster.catalog, position).await?;
            segments.push(segment_status(&segment, &view.roster));
        }
        let code = cluster.codecs.get(&version.pool.code)?.code.spec();
        Ok(Stat { object: version.describe(), code, segment_count, segments })
    }
}

fn segment_status(segment: &Segment, roster: &Roster) -> SegmentStatus {
    let columns = segment.columns.iter().map(|&placement| ColumnStatus {
        node: roster.get(placement.disk).map(|node| node.name.clone()),
        is_readable: roster.is_readable(placement),
    });
    SegmentStatus {
        id: segment.id,
        data_bytes: segment.geometry.data_bytes(),
        column_bytes: segment.geometry.column_bytes(),
        columns: columns.collect(),
    }
}
