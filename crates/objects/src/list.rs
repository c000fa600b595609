//! Says which objects there are, and where one is stored.

use std::ops::Range;

use regrow_catalog::model::{Extent, Rank, Slot, Version, VersionName};
use regrow_catalog::rows::{Current, Head, Segment};
use regrow_cluster::{Result, Roster};
use regrow_codec::CodeSpec;
use regrow_types::{NodeName, ObjectKey, PoolName, SegmentId};

use crate::objects::Objects;
use crate::read::look_up;

const MOST_SEGMENTS: usize = 500;

/// The first keys that start with `prefix` and come after `after`.
pub struct Query<'a> {
    pub pool: PoolName,
    pub prefix: &'a str,
    pub after: Option<&'a str>,
    /// A page may be shorter.
    pub limit: usize,
}

impl Query<'_> {
    /// The longest page.
    pub const MOST_OBJECTS: usize = 1000;
}

pub struct Page {
    pub objects: Vec<(String, Head)>,
    pub more: bool,
}

pub struct Stat {
    pub version: Version,
    /// `None` in a pool without versions.
    pub name: Option<VersionName>,
    pub is_latest: bool,
    /// That of its first bytes, which is not its pool's until a change of code has reached it.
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
        let limit = limit.min(Query::MOST_OBJECTS);
        let heads = self.cluster.catalog.list_objects(pool.id, prefix, after, limit + 1).await?;
        let more = heads.len() > limit;
        Ok(Page { objects: heads.into_iter().take(limit).collect(), more })
    }

    /// All versions and delete markers, the newest of each key first. With `after_version` it
    /// starts behind that one of the key `after`.
    pub async fn list_versions(
        &self,
        Query { pool, prefix, after, limit }: Query<'_>,
        after_version: Option<VersionName>,
    ) -> Result<Page> {
        let pool = self.cluster.pool(&pool).await?.id;
        let catalog = &self.cluster.catalog;
        let rank = match after.zip(after_version) {
            None => None,
            Some((_, VersionName::Ranked(rank))) => Some(rank),
            // The place of one that has gone is unknown. To repeat versions is safer than to skip some.
            Some((key, VersionName::Null)) => {
                let null = catalog.head(&Slot::Object(pool, key.parse()?)).await?;
                let highest = Rank { order: u64::MAX, salt: u64::MAX };
                Some(null.as_ref().and_then(Current::head).map_or(highest, |head| head.rank))
            }
        };
        let (after, limit) = (after.map(|key| (key, rank)), limit.min(Query::MOST_OBJECTS));
        loop {
            let (mut objects, more) = catalog.list_versions(pool, prefix, after, limit + 1).await?;
            let more = more || objects.len() > limit;
            objects.truncate(limit);
            // Otherwise what it found has been deleted while it was read.
            if !more || !objects.is_empty() || limit == 0 {
                return Ok(Page { objects, more });
            }
        }
    }

    pub async fn stat(
        &self,
        pool: &PoolName,
        key: ObjectKey,
        version: Option<VersionName>,
        first_segment: u32,
    ) -> Result<Stat> {
        let cluster = &self.cluster;
        let object = self.open(pool, key, version).await?;
        let is_latest = version.is_none() || self.is_latest(&object).await?;
        let view = cluster.view();
        let extents = &object.version.extents;
        let shares: Vec<_> = extents.iter().flat_map(Extent::segments).collect();
        let mut segments = Vec::new();
        for (id, share) in shares.iter().skip(first_segment as usize).take(MOST_SEGMENTS) {
            segments.push(segment_status(
                &look_up(&cluster.catalog, *id).await?,
                share,
                &view.roster,
            ));
        }
        let code = extents.first().map_or(&object.pool.code, |first| &first.blob.code);
        let code = cluster.codecs.get(code)?.code.spec();
        let (name, segment_count) = (object.name(), shares.len() as u32);
        Ok(Stat { version: object.version, name, is_latest, code, segment_count, segments })
    }
}

fn segment_status(segment: &Segment, share: &Range<u64>, roster: &Roster) -> SegmentStatus {
    let columns = segment.columns.iter().map(|&placement| ColumnStatus {
        node: roster.get(placement.disk).map(|node| node.name.clone()),
        is_readable: roster.is_readable(placement),
    });
    SegmentStatus {
        id: segment.id,
        offset: share.start,
        data_bytes: share.end - share.start,
        column_bytes: segment.geometry.column_bytes(),
        columns: columns.collect(),
    }
}
