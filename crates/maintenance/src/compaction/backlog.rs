//! Finds what a compaction could do, from the catalog as it is now.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use futures::TryStreamExt;
use regrow_catalog::rows::{PackState, Pool};
use regrow_cluster::listing::{self, Cursor, paged};
use regrow_cluster::{Cluster, Result};
use regrow_segment::Codec;
use regrow_types::{PoolId, RecordId};

use super::groups::{Rules, Source};
use crate::survey;

pub struct PoolBacklog {
    pub pool: Pool,
    pub codec: Arc<Codec>,
    pub rules: Rules,
    pub sources: Vec<Source>,
}

impl PoolBacklog {
    pub fn groups(&self) -> Vec<Vec<Source>> {
        self.rules.groups(&self.sources)
    }

    /// What `bytes` of data take on the nodes.
    pub fn with_parity(&self, bytes: u64) -> u64 {
        bytes * self.codec.code.n() as u64 / self.codec.code.k() as u64
    }
}

#[derive(Default)]
pub struct Backlog {
    pub pools: BTreeMap<PoolId, PoolBacklog>,
    pub held_packs: u64,
    /// Packs with deletes that are still being written.
    pub unfinished: Vec<RecordId>,
}

impl Backlog {
    pub async fn find(cluster: &Cluster, segment_bytes: u64, thorough: bool) -> Result<Self> {
        let mut backlog = Self::default();
        for (pool, codec) in cluster.metadata().pools.iter().cloned() {
            let rules = Rules::new(codec.full_geometry(segment_bytes).data_bytes(), thorough);
            backlog.pools.insert(pool.id, PoolBacklog { pool, codec, rules, sources: Vec::new() });
        }
        let with_segments = backlog.add_packs(cluster).await?;
        if cluster.catalog.count_segments().await? != with_segments.len() as u64 {
            backlog.add_first_format(cluster, with_segments).await?;
        }
        Ok(backlog)
    }

    /// Returns the packs that have a segment.
    async fn add_packs(&mut self, cluster: &Cluster) -> Result<HashSet<RecordId>> {
        let mut with_segments = HashSet::new();
        let mut packs = listing::packs(&cluster.catalog);
        while let Some((owner, pack)) = packs.try_next().await? {
            if pack.bytes > 0 {
                with_segments.insert(owner);
            }
            let source = Source {
                owner,
                bytes: pack.bytes,
                live_bytes: pack.live_bytes,
                objects: pack.objects,
                live_objects: pack.live_entries,
                is_lost: false,
            };
            let has_live_objects = pack.objects > 0 && pack.live_entries > 0;
            match pack.state {
                PackState::Held => self.held_packs += 1,
                PackState::Writing if pack.live_entries < pack.objects => {
                    self.unfinished.push(owner)
                }
                PackState::Closed if has_live_objects => self.add(pack.pool, source),
                PackState::Writing | PackState::Closed => {}
            }
        }
        Ok(with_segments)
    }

    async fn add_first_format(
        &mut self,
        cluster: &Cluster,
        mut others: HashSet<RecordId>,
    ) -> Result<()> {
        let catalog = &cluster.catalog;
        others.extend(survey::retired_versions(catalog).await?);
        others.extend(catalog.uploads().await?.into_iter().map(|(version, _)| version));
        let mut segments = Cursor::new(listing::segments(catalog)).await?;
        // Read after the uploads, from which a part comes here.
        let mut parts = Cursor::new(paged(|after| catalog.all_parts(after), |id| *id)).await?;
        while let Some(segment) = segments.take_if(|_| true).await? {
            let owner = segment.id.version();
            while parts.take_if(|part| *part < owner).await?.is_some() {}
            let mut is_alone = parts.take_if(|part| *part == owner).await?.is_none();
            while segments.take_if(|next| next.id.version() == owner).await?.is_some() {
                is_alone = false;
            }
            let bytes = segment.geometry.data_bytes();
            let pool = self.pools.get(&segment.pool);
            let is_small = pool.is_some_and(|pool| bytes < pool.rules.small_bytes());
            if is_alone && is_small && segment.is_sealed() && !others.contains(&owner) {
                let source = Source {
                    owner,
                    bytes,
                    live_bytes: bytes,
                    objects: 1,
                    live_objects: 1,
                    is_lost: false,
                };
                self.add(segment.pool, source);
            }
        }
        Ok(())
    }

    fn add(&mut self, pool: PoolId, source: Source) {
        if let Some(backlog) = self.pools.get_mut(&pool) {
            backlog.sources.push(source);
        }
    }

    /// Leaves out what is bound to fail: lost segments, and pools with too few nodes up.
    pub async fn keep_possible(&mut self, cluster: &Cluster) -> Result<()> {
        let lost = survey::lost_versions(cluster).await?;
        let open_nodes = cluster.view().roster.open().count();
        self.pools.retain(|_, backlog| backlog.codec.code.n() <= open_nodes);
        for backlog in self.pools.values_mut() {
            backlog
                .sources
                .retain(|source| source.live_bytes == 0 || !lost.contains(&source.owner));
        }
        Ok(())
    }

    /// Adds the packs that are beyond repair. An object in one can still be read if its own column can.
    pub async fn add_lost(&mut self, cluster: &Cluster) -> Result<()> {
        let lost = survey::lost_versions(cluster).await?;
        for source in self.pools.values_mut().flat_map(|backlog| &mut backlog.sources) {
            source.is_lost = source.objects > 1 && lost.contains(&source.owner);
        }
        Ok(())
    }

    pub fn has_work(&self) -> bool {
        self.pools.values().any(|backlog| !backlog.groups().is_empty())
    }
}
