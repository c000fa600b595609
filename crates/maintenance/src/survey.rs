//! Finds the degraded segments, and how near each is to loss.
//!
//! It reads only the indexes of lost columns and of nodes that are away, so its cost follows the
//! trouble and not the size of the cluster.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use regrow_catalog::{Catalog, Revision};
use regrow_cluster::listing::{self, paged};
use regrow_cluster::placement::zones_allow;
use regrow_cluster::{Cluster, Result, Roster};
use regrow_types::{DiskId, SegmentId};
use tokio::time::Instant;

use crate::plan::{Action, Exclusions, Plan, plan};

/// A survey is reused for ten times as long as it took, if it has found this many segments or
/// has taken this long. A small one that a busy machine has slowed down is not.
const MANY_SEGMENTS: u64 = 2000;
const LONG: Duration = Duration::from_secs(2);

/// A segment with columns that do not count. The masks have a bit for each column.
#[derive(Debug, Clone, Copy)]
pub struct Degraded {
    pub id: SegmentId,
    data_columns: u8,
    parity_columns: u8,
    pub column_bytes: u32,
    unreadable: u32,
    /// On a failing disk. They can be read, and count for no redundancy.
    doubtful: u32,
    /// Those of both kinds that are not worth waiting for.
    gone: u32,
    /// Whether a column is thought lost on a disk that could be asked again.
    pub has_suspects: bool,
    /// Whether a column that does not count is on one of the disks that the caller asked about.
    pub of_interest: bool,
}

impl Degraded {
    /// How many more columns it can lose. Negative if it cannot be read.
    pub fn margin(&self) -> i32 {
        let readable = i32::from(self.parity_columns) - self.unreadable.count_ones() as i32;
        (readable - self.doubtful.count_ones() as i32).max(readable.min(0))
    }

    pub fn gone_columns(&self) -> u32 {
        self.gone.count_ones()
    }

    /// The helper payload that rebuilding it is likely to take.
    pub fn expected_payload_bytes(&self, decode: bool) -> u64 {
        if self.gone.count_ones() == 1 && self.gone & self.doubtful != 0 {
            return self.column_bytes.into();
        }
        let likely = |decode| {
            payload_bytes(self.column_bytes, self.data_columns, self.parity_columns, decode)
        };
        // Each column that is away adds about as much as the first.
        likely(true).min(likely(decode) * u64::from(self.unreadable.count_ones().max(1)))
    }
}

/// What rebuilding one column reads, if its code repairs it at the bound.
pub fn payload_bytes(column_bytes: u32, data_columns: u8, parity_columns: u8, decode: bool) -> u64 {
    let bytes = u64::from(column_bytes);
    let data = u64::from(data_columns);
    let parity = u64::from(parity_columns);
    if decode { bytes * data } else { bytes * (data + parity - 1) / parity }
}

/// The segments that are only waiting to be collected.
pub async fn unused_segments(catalog: &Catalog) -> Result<HashSet<SegmentId>> {
    listing::unused(catalog).try_collect().await
}

/// The degraded segments, nearest to loss first.
pub async fn degraded(
    catalog: &Catalog,
    roster: &Roster,
    written_off: &BTreeSet<DiskId>,
    of_interest: &BTreeSet<DiskId>,
) -> Result<Vec<Degraded>> {
    let away: Vec<DiskId> = roster
        .nodes()
        .filter(|node| !node.state.is_up() || written_off.contains(&node.disk))
        .map(|node| node.disk)
        .collect();
    let lost = paged(|after| catalog.lost(after), |(segment, held)| (*segment, held.row.index));
    let mut columns =
        stream::iter(away).flat_map(|disk| listing::held(catalog, disk)).boxed().chain(lost);
    let mut found = HashMap::new();
    while let Some((id, held)) = columns.try_next().await? {
        let held = held.row;
        if held.sealed {
            let new = Degraded {
                id,
                data_columns: held.data_columns,
                parity_columns: held.parity_columns,
                column_bytes: held.bytes,
                unreadable: 0,
                doubtful: 0,
                gone: 0,
                has_suspects: false,
                of_interest: false,
            };
            let segment = found.entry(id).or_insert(new);
            segment.has_suspects |=
                held.placement.lost && roster.state(held.placement.disk).serves();
            let is_doubtful = roster.is_readable(held.placement) && !roster.is_safe(held.placement);
            let is_gone =
                roster.is_gone(held.placement) || written_off.contains(&held.placement.disk);
            let column = 1 << held.index;
            if is_doubtful {
                segment.doubtful |= column;
            } else {
                segment.unreadable |= column;
            }
            if is_gone {
                segment.gone |= column;
            }
            segment.of_interest |= of_interest.contains(&held.placement.disk);
        }
    }
    let unused = if found.is_empty() { HashSet::new() } else { unused_segments(catalog).await? };
    let mut segments: Vec<Degraded> =
        found.into_values().filter(|segment| !unused.contains(&segment.id)).collect();
    segments.sort_unstable_by_key(|segment| (segment.margin(), segment.id));
    Ok(segments)
}

/// The segments that cannot be read now.
pub async fn lost_segments(cluster: &Cluster) -> Result<BTreeSet<SegmentId>> {
    let none = BTreeSet::new();
    let segments = degraded(&cluster.catalog, &cluster.view().roster, &none, &none).await?;
    Ok(segments.iter().filter(|segment| segment.margin() < 0).map(|segment| segment.id).collect())
}

/// The crowded segments that a move would improve now, with the size of their columns.
pub async fn spreadable(cluster: &Cluster, roster: &Roster) -> Result<Vec<(SegmentId, u32)>> {
    let catalog = &cluster.catalog;
    let mut found = Vec::new();
    if cluster
        .metadata()
        .pools
        .iter()
        .any(|(_, codec)| zones_allow(roster.open(), codec.code.n(), codec.code.r()))
    {
        let mut crowded = paged(|after| catalog.crowded(after), |id| *id);
        while let Some(id) = crowded.try_next().await? {
            if let Some(segment) = catalog.segment(id).await?
                && matches!(
                    plan(&segment, Action::Spread, roster, &Exclusions::default()),
                    Plan::Do(_)
                )
                && !catalog.is_unused(id).await?
            {
                found.push((id, segment.geometry.column_bytes() as u32));
            }
        }
    }
    Ok(found)
}

/// Why a degraded segment is not being rebuilt.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Obstacle {
    BeyondRepair,
    /// This many more nodes are needed.
    NoNode(usize),
    NoSpace,
    /// Its nodes may yet return.
    Grace,
}

#[derive(Debug, Default)]
pub struct Summary {
    pub degraded: u64,
    /// The smallest margin of a degraded segment.
    pub worst_margin: Option<i32>,
    /// Degraded segments that a job could start on now.
    pub repairable: u64,
    pub spreadable: u64,
    pub waiting: BTreeMap<Obstacle, u64>,
}

impl Summary {
    pub fn has_unavailable(&self) -> bool {
        self.worst_margin.is_some_and(|margin| margin < 0)
    }
}

struct Cached {
    summary: Arc<Summary>,
    revision: Revision,
    /// The generation of the view, and the count of invalidations.
    situation: (u64, u64),
    finished: Instant,
    cost: Duration,
}

/// Summarises the degraded segments for `status` and for the scheduler, at a bounded share of time.
pub struct Survey {
    cluster: Arc<Cluster>,
    cached: tokio::sync::Mutex<Option<Cached>>,
    invalidations: AtomicU64,
}

impl Survey {
    pub(crate) fn new(cluster: Arc<Cluster>) -> Self {
        Self { cluster, cached: Default::default(), invalidations: AtomicU64::new(0) }
    }

    pub fn invalidate(&self) {
        self.invalidations.fetch_add(1, Ordering::Relaxed);
    }

    pub fn summary(&self) -> BoxFuture<'_, Result<Arc<Summary>>> {
        self.reuse_or_summarise().boxed()
    }

    async fn reuse_or_summarise(&self) -> Result<Arc<Summary>> {
        let cluster = &*self.cluster;
        let mut cached = self.cached.lock().await;
        let view = cluster.view();
        let revision = cluster.catalog.revision().await?;
        let situation = (view.generation, self.invalidations.load(Ordering::Relaxed));
        if let Some(last) = cached.as_ref().filter(|last| last.situation == situation) {
            // Free space changes without a revision, so even an unchanged catalog is read again.
            let age = last.finished.elapsed();
            let was_costly = last.summary.degraded + last.summary.spreadable >= MANY_SEGMENTS
                || last.cost >= LONG;
            let is_fresh = last.revision == revision && age < Duration::from_secs(1);
            if is_fresh || (was_costly && age < 10 * last.cost) {
                return Ok(last.summary.clone());
            }
        }
        let started = Instant::now();
        let summary = Arc::new(summarise(cluster, &view.roster).await?);
        *cached = Some(Cached {
            summary: summary.clone(),
            revision,
            situation,
            finished: Instant::now(),
            cost: started.elapsed(),
        });
        Ok(summary)
    }
}

async fn summarise(cluster: &Cluster, roster: &Roster) -> Result<Summary> {
    let segments = degraded(&cluster.catalog, roster, &BTreeSet::new(), &BTreeSet::new()).await?;
    let spreadable = spreadable(cluster, roster).await?.len() as u64;
    let mut summary = Summary {
        degraded: segments.len() as u64,
        worst_margin: segments.first().map(Degraded::margin),
        spreadable,
        ..Summary::default()
    };
    // With a roomy node for every column, each segment has a target, and none needs to be read.
    let largest = segments.iter().map(|segment| segment.column_bytes).max().unwrap_or(0);
    let widest = segments
        .iter()
        .map(|it| usize::from(it.data_columns + it.parity_columns))
        .max()
        .unwrap_or(0);
    let plenty =
        roster.open().filter(|node| node.space.has_room_for_repair(largest.into())).count()
            >= widest;
    for segment in segments {
        let obstacle = match segment {
            _ if segment.margin() < 0 => Some(Obstacle::BeyondRepair),
            _ if segment.gone == 0 => Some(Obstacle::Grace),
            _ if plenty => None,
            _ => match cluster
                .catalog
                .segment(segment.id)
                .await?
                .map(|row| plan(&row, Action::Rebuild, roster, &Exclusions::default()))
            {
                Some(Plan::Do(_)) => None,
                Some(Plan::BeyondRepair { .. }) => Some(Obstacle::BeyondRepair),
                Some(Plan::NoTarget { full: true, .. }) => Some(Obstacle::NoSpace),
                Some(Plan::NoTarget { columns, .. }) => Some(Obstacle::NoNode(columns)),
                Some(Plan::Nothing | Plan::Degraded) | None => continue,
            },
        };
        match obstacle {
            Some(obstacle) => *summary.waiting.entry(obstacle).or_default() += 1,
            None => summary.repairable += 1,
        }
    }
    Ok(summary)
}
