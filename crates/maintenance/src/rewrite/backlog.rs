//! Finds what a rewrite could do, from the catalog as it is now.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::ready;
use futures::{StreamExt, TryStreamExt};
use regrow_catalog::Stored;
use regrow_catalog::model::{Blob, Entry, Extent, Ranges, Version};
use regrow_catalog::rows::Pool;
use regrow_cluster::listing::paged;
use regrow_cluster::{Cluster, Result};
use regrow_segment::{Codec, Level};
use regrow_types::{BlobId, PoolId, RecordId, SegmentId};

use super::groups::{Group, Rules, Source, Widening};
use crate::settings::Settings;
use crate::survey;

const READS_AT_ONCE: usize = 16;
/// A backlog is about no more blobs than this, and says where the next begins. It merges about as
/// many parts in each pool.
const MOST_BLOBS: usize = 10_000;
/// A blob waits this many times as long to be widened as parts do to be merged, since it gains less.
const WIDENING_DELAY: u32 = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    /// Only what is well worth the work, and can be done now. Parts wait until they are this old,
    /// since an object that is deleted at once need not be written twice.
    Upkeep { thorough: bool, settling: Duration },
    /// All that there is, with a rescue of what can be read of lost packs.
    Compaction,
    /// What a pool holds in another code than its own.
    Recode(PoolId),
}

impl Goal {
    /// What a compaction aims for that nobody has asked for.
    pub fn upkeep(settings: Settings, thorough: bool) -> Self {
        Self::Upkeep { thorough, settling: 4 * settings.delete_grace }
    }
}

pub struct PoolBacklog {
    pub pool: Pool,
    pub codec: Arc<Codec>,
    pub rules: Rules,
    /// Whether every node that can take a column can hold a wide one.
    pub may_widen: bool,
    pub groups: Vec<Group>,
    /// How many blobs within the backlog's bounds are left out, since there are so many parts to merge.
    pub deferred: usize,
}

impl PoolBacklog {
    /// What `bytes` of data take on the nodes.
    pub fn with_parity(&self, bytes: u64) -> u64 {
        bytes * self.codec.code.n() as u64 / self.codec.code.k() as u64
    }
}

pub struct Backlog {
    pub pools: BTreeMap<PoolId, PoolBacklog>,
    /// Those that need not be looked at again until they change.
    pub tidy: Vec<Stored<BlobId>>,
    /// How many it would take, but for a recovery that keeps them whole.
    pub kept: u64,
    /// The segments that cannot be read.
    pub lost: BTreeSet<SegmentId>,
    /// It is about the blobs after the first of these, and up to the second. `None` is no bound.
    pub bounds: (Option<BlobId>, Option<BlobId>),
}

/// A source, and the records that use it for objects of several extents.
type Found = (Source, Vec<RecordId>);

struct Search<'a> {
    cluster: &'a Cluster,
    goal: Goal,
    backlog: Backlog,
    has_kept: bool,
    /// Those that have not yet been given to a group.
    sources: BTreeMap<BlobId, Source>,
    taken: BTreeSet<BlobId>,
}

impl Backlog {
    pub async fn find(
        cluster: &Cluster,
        settings: Settings,
        goal: Goal,
        after: Option<BlobId>,
    ) -> Result<Self> {
        let catalog = &cluster.catalog;
        let thorough = !matches!(goal, Goal::Upkeep { thorough: false, .. });
        let view = cluster.view();
        let may_widen = view.roster.open().all(|node| view.peers[&node.disk].level >= Level::WIDE);
        let mut pools = BTreeMap::new();
        for (pool, codec) in cluster.metadata().pools.iter().cloned() {
            let wide_from_bytes = settings.wide_from_bytes.or_else(|| codec.wide_from_bytes());
            let rules = Rules {
                segment_bytes: codec.settled_geometry(settings.segment_bytes).data_bytes(),
                wide_from_bytes: wide_from_bytes.filter(|_| codec.code.l() > 1),
                thorough,
            };
            pools.insert(
                pool.id,
                PoolBacklog { pool, codec, rules, may_widen, groups: Vec::new(), deferred: 0 },
            );
        }
        let backlog = Self {
            pools,
            tidy: Vec::new(),
            kept: 0,
            lost: survey::lost_segments(cluster).await?,
            bounds: (after, None),
        };
        let has_kept = catalog.count_kept().await? > 0;
        let mut search = Search {
            cluster,
            goal,
            backlog,
            has_kept,
            sources: BTreeMap::new(),
            taken: BTreeSet::new(),
        };

        let mut untidy = Vec::new();
        let blobs = if let Goal::Recode(pool) = goal {
            let code = search.backlog.pools.get(&pool).map(|it| it.pool.code.clone());
            let is_foreign = move |blob: &Blob| {
                blob.pool == pool && code.as_ref().is_some_and(|code| *code != blob.code)
            };
            let all = paged(move |last| catalog.blobs(last.or(after)), |blob| blob.id);
            let foreign = all.try_filter(move |blob| ready(is_foreign(blob)));
            let foreign: Vec<Blob> = foreign.take(MOST_BLOBS).try_collect().await?;
            search.backlog.bounds.1 = foreign.get(MOST_BLOBS - 1).map(|blob| blob.id);
            futures::stream::iter(foreign).map(Ok).boxed()
        } else {
            let all = paged(move |last| catalog.untidy_blobs(last.or(after)), |blob| blob.row);
            untidy = all.take(MOST_BLOBS).try_collect().await?;
            search.backlog.bounds.1 =
                untidy.get(MOST_BLOBS - 1).map(|blob: &Stored<BlobId>| blob.row);
            let mut ids = BTreeSet::from_iter(untidy.iter().map(|blob: &Stored<BlobId>| blob.row));
            if goal == Goal::Compaction {
                let lost = search.backlog.lost.iter().map(|segment| segment.blob());
                ids.extend(lost.filter(|&id| search.backlog.covers(id)));
            }
            let reads = Vec::from_iter(ids.into_iter().map(|id| catalog.blob(id)));
            futures::stream::iter(reads)
                .buffered(READS_AT_ONCE)
                .err_into()
                .try_filter_map(|blob| ready(Ok(blob)))
                .boxed()
        };
        let described = blobs
            .map_ok(|blob| search.describe(Arc::new(blob)))
            .try_buffered(READS_AT_ONCE)
            .boxed();
        let found: Vec<Found> =
            described.try_filter_map(|found| ready(Ok(found))).try_collect().await?;
        search.plan(found, untidy).await?;
        Ok(search.backlog)
    }

    fn covers(&self, id: BlobId) -> bool {
        self.bounds.0 < Some(id) && self.bounds.1.is_none_or(|last| id <= last)
    }

    /// Scales the `bytes` of its groups up to all that is left, since the ids of blobs are random.
    pub fn with_likely_rest(&self, bytes: u64) -> u64 {
        let place =
            |id: BlobId| u64::from_be_bytes(*id.0.first_chunk().expect("an id is longer")) as f64;
        let (start, end) = (self.bounds.0.map_or(0.0, place), self.bounds.1.map(place));
        let backlogs = end.map_or(1.0, |end| (u64::MAX as f64 - start) / (end - start).max(1.0));
        // A merge takes all parts of its object, and so some that are due to later backlogs.
        let groups = self.pools.values().flat_map(|pool| &pool.groups);
        let taken = BTreeSet::from_iter(groups.flat_map(|it| &it.extents).map(|it| it.blob.id));
        let deferred: usize = self.pools.values().map(|pool| pool.deferred).sum();
        let own = taken.iter().filter(|&&id| self.covers(id)).count() + deferred;
        bytes.max((bytes as f64 * backlogs * (own as f64 / taken.len().max(1) as f64)) as u64)
    }

    pub fn has_work(&self) -> bool {
        self.pools.values().any(|backlog| !backlog.groups.is_empty())
    }

    /// Leaves out the pools with too few nodes up, whose rewrites are bound to fail.
    pub fn keep_possible(&mut self, cluster: &Cluster) {
        let open_nodes = cluster.view().roster.open().count();
        self.pools.retain(|_, backlog| backlog.codec.code.n() <= open_nodes);
    }
}

impl Search<'_> {
    /// `None` if nothing uses the blob, or its pool is gone.
    async fn describe(&self, blob: Arc<Blob>) -> Result<Option<Found>> {
        let references = self.cluster.catalog.references(blob.id).await?;
        let Some(pool) = self.backlog.pools.get(&blob.pool).filter(|_| !references.is_empty())
        else {
            return Ok(None);
        };
        let live: Ranges = references.iter().flat_map(|(_, it)| it.ranges.iter()).collect();
        let is_lost = live
            .iter()
            .flat_map(|range| blob.segments(range))
            .any(|(id, _)| self.backlog.lost.contains(&id));
        let mut source = Source {
            entries: references.iter().map(|(_, it)| it.entries).sum(),
            is_staged: references.iter().any(|(_, it)| it.is_staged),
            is_foreign: blob.code != pool.pool.code,
            is_lost,
            widening: Widening::Needless,
            live,
            blob,
        };
        source.widening = self.widening(pool, &source, references[0].0).await?;
        let piecewise = references.into_iter().filter(|(_, it)| it.is_piecewise);
        Ok(Some((source, piecewise.map(|(record, _)| record).collect())))
    }

    /// `record` is one of those that use the blob.
    async fn widening(
        &self,
        pool: &PoolBacklog,
        source: &Source,
        record: RecordId,
    ) -> Result<Widening> {
        let (catalog, blob) = (&self.cluster.catalog, &source.blob);
        let gains = |bytes: u64| {
            pool.rules
                .wide_from_bytes
                .is_some_and(|least| bytes.min(pool.rules.segment_bytes) >= least)
        };
        let first = source.live.iter().flat_map(|range| blob.segments(range)).next();
        let Some((first, _)) = first.filter(|_| gains(source.live.bytes())) else {
            return Ok(Widening::Needless);
        };
        if catalog.segment(first).await?.is_none_or(|segment| segment.geometry.is_wide()) {
            return Ok(Widening::Needless);
        }
        // It can wait, so it must not make a compaction fail for want of nodes or room.
        let code = &pool.codec.code;
        let column_bytes = source.live.bytes().min(pool.rules.segment_bytes) / code.k() as u64;
        let roster = self.cluster.view().roster.clone();
        let roomy = roster.open().filter(|node| node.space.free_bytes >= 2 * column_bytes).count();
        let mut is_due =
            pool.may_widen && roomy >= code.n() && !source.is_staged && !source.is_lost;
        if let Goal::Upkeep { settling, .. } = self.goal {
            let uses = |entry: &Entry| entry.extents().iter().any(|it| it.blob.id == blob.id);
            let users = catalog.entries_in_force(record, uses).await?;
            let mut versions = users.iter().filter_map(|user| user.entry.version());
            is_due &= versions.any(|version| self.age(version) >= WIDENING_DELAY * settling);
        }
        Ok(if is_due { Widening::Due } else { Widening::Later })
    }

    fn age(&self, version: &Version) -> Duration {
        Duration::from_millis(self.cluster.unix_ms().abs_diff(version.summary.stored_unix_ms))
    }

    async fn is_kept(&self, source: &Source) -> Result<bool> {
        Ok(self.has_kept && self.cluster.catalog.is_kept(source.blob.id).await?)
    }

    async fn plan(&mut self, found: Vec<Found>, untidy: Vec<Stored<BlobId>>) -> Result<()> {
        let mut records = BTreeSet::new();
        for (source, piecewise) in found {
            records.extend(piecewise);
            let is_wanted = match self.goal {
                _ if !source.is_lost => true,
                Goal::Upkeep { .. } => false,
                // A small object needs only its own column, and may be read from a pack that is lost.
                // Other lost data is tried only if it is due anyway, so that the job owns up to leaving it.
                Goal::Compaction => {
                    let rules = self.backlog.pools[&source.blob.pool].rules;
                    source.entries > 1
                        || !rules.is_tidy(&Source {
                            is_lost: false,
                            widening: Widening::Needless,
                            ..source.clone()
                        })
                }
                Goal::Recode(_) => true,
            };
            let is_kept = self.is_kept(&source).await?;
            self.backlog.kept += u64::from(is_kept);
            if is_wanted && !is_kept {
                self.sources.insert(source.blob.id, source);
            }
        }
        for record in records {
            let is_piecewise =
                |entry: &Entry| entry.slot.version().is_some() && entry.extents().len() > 1;
            for placed in self.cluster.catalog.entries_in_force(record, is_piecewise).await? {
                self.merge_parts(&placed.entry).await?;
            }
        }
        let Backlog { pools, tidy, .. } = &mut self.backlog;
        let is_tidy = |source: &Source| pools[&source.blob.pool].rules.is_tidy(source);
        tidy.extend(
            untidy.into_iter().filter(|blob| self.sources.get(&blob.row).is_some_and(is_tidy)),
        );
        let mut by_pool = BTreeMap::<PoolId, Vec<Source>>::new();
        for source in std::mem::take(&mut self.sources).into_values() {
            by_pool.entry(source.blob.pool).or_default().push(source);
        }
        for (id, pool) in pools {
            // Packs come first, since they give space back.
            let packs = pool.rules.pack(&by_pool.remove(id).unwrap_or_default());
            pool.groups.splice(..0, packs);
        }
        Ok(())
    }

    /// Joins each run of short blobs in an object.
    async fn merge_parts(&mut self, entry: &Entry) -> Result<()> {
        let (Some(version), Some((pool, _))) = (entry.version(), entry.slot.object()) else {
            return Ok(());
        };
        let Some(backlog) = self.backlog.pools.get_mut(&pool) else { return Ok(()) };
        let rules = backlog.rules;
        if backlog.groups.iter().map(|group| group.vacated.len()).sum::<usize>() >= MOST_BLOBS {
            let own = version.extents.iter().filter_map(|it| self.sources.remove(&it.blob.id));
            backlog.deferred += own.count();
            return Ok(());
        }
        let mut seen = BTreeSet::new();
        let mut sources = Vec::new();
        for Extent { blob, .. } in
            version.extents.iter().filter(|it| seen.insert(it.blob.id)).collect::<Vec<_>>()
        {
            sources.push(self.neighbour(blob).await?.filter(|source| rules.is_mergeable(source)));
        }
        let age = self.age(version);
        let is_settled = !matches!(self.goal, Goal::Upkeep { settling, .. } if age < settling);
        for run in sources.split(Option::is_none) {
            let run: Vec<Source> = run.iter().flatten().cloned().collect();
            // One that waits, for its age or for a thorough compaction, is not packed meanwhile.
            if (Rules { thorough: true, ..rules }).merge(&run).is_some() {
                for source in &run {
                    self.sources.remove(&source.blob.id);
                    self.taken.insert(source.blob.id);
                }
                let groups = self.backlog.pools.get_mut(&pool).map(|pool| &mut pool.groups);
                groups
                    .into_iter()
                    .for_each(|groups| groups.extend(rules.merge(&run).filter(|_| is_settled)));
            }
        }
        Ok(())
    }

    /// A blob of an object, if it is free to be merged. It need not have been untidy itself.
    async fn neighbour(&self, blob: &Arc<Blob>) -> Result<Option<Source>> {
        let source = match self.sources.get(&blob.id) {
            Some(source) => source.clone(),
            None if self.taken.contains(&blob.id) => return Ok(None),
            None => match self.describe(blob.clone()).await? {
                Some((source, _)) if !self.is_kept(&source).await? => source,
                _ => return Ok(None),
            },
        };
        Ok((!source.is_lost).then_some(source))
    }
}
