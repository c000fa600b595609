//! Names the objects that lost segments take with them.

use std::collections::{BTreeMap, BTreeSet};

use regrow_catalog::model::Extent;
use regrow_catalog::{Catalog, Placed};
use regrow_cluster::{Cluster, Result};
use regrow_objects::{Page, Query};
use regrow_types::{BlobId, ObjectKey, PoolId, SegmentId};

use crate::survey;

/// As many as a pack holds, unless their keys are so long that a report could not be stored.
const MOST_NAMES: usize = 4096;
const MOST_NAME_BYTES: usize = 512 << 10;

/// Shows `visit` each entry that holds and has bytes in `lost`, once for each such blob, until it returns false.
pub async fn visit(
    catalog: &Catalog,
    lost: &BTreeSet<SegmentId>,
    mut visit: impl FnMut(Placed) -> bool,
) -> Result<()> {
    let is_lost = |extent: &Extent| extent.segments().any(|(id, _)| lost.contains(&id));
    catalog.link_all().await?;
    for blob in BTreeSet::<BlobId>::from_iter(lost.iter().map(SegmentId::blob)) {
        if !catalog.users(blob, is_lost).await?.into_iter().all(&mut visit) {
            break;
        }
    }
    Ok(())
}

/// A page of the keys that have a version which cannot be read now, each with one such.
pub async fn list(
    cluster: &Cluster,
    Query { pool, prefix, after, limit }: Query<'_>,
) -> Result<Page> {
    let pool = cluster.pool(&pool).await?.id;
    let limit = limit.min(Query::MOST_OBJECTS);
    let mut first = BTreeMap::new();
    let keep = |Placed { entry, .. }| {
        if let Some((own, key, _)) = entry.slot.version()
            && own == pool
            && key.as_str().starts_with(prefix)
            && Some(key.as_str()) > after
        {
            first.insert(String::from(key), entry.slot.clone());
            if first.len() > limit + 1 {
                first.pop_last();
            }
        }
        true
    };
    visit(&cluster.catalog, &survey::lost_segments(cluster).await?, keep).await?;
    let more = first.len() > limit;
    let mut objects = Vec::new();
    // Only the catalog's own row knows whether a version is the latest.
    for (key, slot) in first.into_iter().take(limit) {
        objects.extend(
            cluster.catalog.head(&slot).await?.and_then(|it| Some((key, it.head()?.clone()))),
        );
    }
    Ok(Page { more, objects })
}

/// Distinct objects, of which only so many names fit a report.
#[derive(Default)]
pub struct Names(BTreeSet<(PoolId, ObjectKey)>);

impl Names {
    pub fn insert(&mut self, pool: PoolId, key: ObjectKey) {
        self.0.insert((pool, key));
    }

    pub fn count(&self) -> u64 {
        self.0.len() as u64
    }

    pub fn is_full(&self) -> bool {
        self.0.len() > MOST_NAMES
    }

    pub fn first(self) -> Vec<(PoolId, ObjectKey)> {
        let mut bytes = 0;
        let fits = |(_, key): &(PoolId, ObjectKey)| {
            bytes += key.as_str().len();
            bytes <= MOST_NAME_BYTES
        };
        self.0.into_iter().take(MOST_NAMES).take_while(fits).collect()
    }
}
