//! Finds the degraded segments, and how near each is to loss.
//!
//! It reads only the indexes of lost columns and of nodes that are away, so its cost follows the
//! trouble and not the size of the cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::future::{BoxFuture, ready, try_join_all};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use regrow_catalog::rows::{Held, Segment};
use regrow_catalog::{Catalog, PAGE, Revision, Stored};
use regrow_cluster::listing::{self, Cursor, Listing, paged};
use regrow_cluster::placement::zones_allow;
use regrow_cluster::{Cluster, Node, Result, Roster};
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

/// Leaves out the segments that are only waiting to be collected. `items` are in the order of `id`.
pub fn in_use<'a, T: Send + 'a>(
    catalog: &'a Catalog,
    items: Listing<'a, T>,
    id: fn(&T) -> SegmentId,
) -> Listing<'a, T> {
    let next = move |(mut items, mut unused): (Listing<'a, T>, Option<Cursor<'a, SegmentId>>)| async move {
        while let Some(item) = items.try_next().await? {
            let cursor = match &mut unused {
                Some(cursor) => cursor,
                None => unused.insert(Cursor::new(listing::unused(catalog)).await?),
            };
            let own = id(&item);
            while cursor.take_if(|other| *other < own).await?.is_some() {}
            if cursor.take_if(|other| *other == own).await?.is_none() {
                return Ok(Some((item, (items, unused))));
            }
        }
        Ok(None)
    };
    stream::try_unfold((items, None), next).boxed()
}

/// The degraded segments, in the order of their ids. It holds only a page for each disk that is away.
pub fn degraded<'a>(
    catalog: &'a Catalog,
    roster: &'a Roster,
    written_off: &'a BTreeSet<DiskId>,
    of_interest: &'a BTreeSet<DiskId>,
) -> Listing<'a, Degraded> {
    let away =
        roster.nodes().filter(|node| !node.state.is_up() || written_off.contains(&node.disk));
    let mut listings = Vec::from_iter(away.map(|node| listing::held(catalog, node.disk)));
    listings.push(paged(|after| catalog.lost(after), |(segment, held)| (*segment, held.row.index)));
    let judge = move |(id, mut columns): (SegmentId, Vec<Stored<Held>>)| {
        columns.retain(|held| held.row.sealed);
        let Some(Held { data_columns, parity_columns, bytes, .. }) =
            columns.first().map(|it| it.row)
        else {
            return ready(Ok(None));
        };
        let mut segment = Degraded {
            id,
            data_columns,
            parity_columns,
            column_bytes: bytes,
            unreadable: 0,
            doubtful: 0,
            gone: 0,
            has_suspects: false,
            of_interest: false,
        };
        for Held { index, placement, .. } in columns.into_iter().map(|held| held.row) {
            let column = 1 << index;
            if roster.is_readable(placement) && !roster.is_safe(placement) {
                segment.doubtful |= column;
            } else {
                segment.unreadable |= column;
            }
            if roster.is_gone(placement) || written_off.contains(&placement.disk) {
                segment.gone |= column;
            }
            segment.has_suspects |= placement.lost && roster.state(placement.disk).serves();
            segment.of_interest |= of_interest.contains(&placement.disk);
        }
        ready(Ok(Some(segment)))
    };
    in_use(catalog, listing::merged(listings).try_filter_map(judge).boxed(), |it| it.id)
}

/// The same for a caller that has written no disk off, and asks about none.
pub fn all_degraded<'a>(catalog: &'a Catalog, roster: &'a Roster) -> Listing<'a, Degraded> {
    static NONE: BTreeSet<DiskId> = BTreeSet::new();
    degraded(catalog, roster, &NONE, &NONE)
}

/// The segments that cannot be read now.
pub async fn lost_segments(cluster: &Cluster) -> Result<BTreeSet<SegmentId>> {
    let view = cluster.view();
    let if_lost = |segment: Degraded| ready(Ok((segment.margin() < 0).then_some(segment.id)));
    all_degraded(&cluster.catalog, &view.roster).try_filter_map(if_lost).try_collect().await
}

/// The crowded segments that a move would improve now, with the size of their columns.
pub fn spreadable<'a>(cluster: &'a Cluster, roster: &'a Roster) -> Listing<'a, (SegmentId, u32)> {
    let (catalog, metadata) = (&cluster.catalog, cluster.metadata());
    let shapes =
        BTreeSet::from_iter(metadata.pools.iter().map(|(_, it)| (it.code.n(), it.code.r())));
    if !shapes.into_iter().any(|(columns, limit)| zones_allow(roster.open(), columns, limit)) {
        return stream::empty().boxed();
    }
    let if_movable = move |id| async move {
        let is_movable = |segment: &Segment| {
            matches!(plan(segment, Action::Spread, roster, &Exclusions::default()), Plan::Do(_))
        };
        let segment = catalog.segment(id).await?.filter(is_movable);
        Ok(segment.map(|segment| (id, segment.geometry.column_bytes() as u32)))
    };
    let crowded = paged(|after| catalog.crowded(after), |id| *id);
    in_use(catalog, crowded, |id| *id).try_filter_map(if_movable).boxed()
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

    /// Whether the first few degraded segments already give a repair something to do.
    pub async fn has_obvious_work(&self) -> Result<bool> {
        let view = self.cluster.view();
        Ok(summarise(&self.cluster, &view.roster, PAGE / 2).await?.repairable > 0)
    }

    /// Whether a segment cannot be read now. The loss of a single disk needs no survey for that.
    pub async fn has_unavailable(&self) -> Result<bool> {
        let (catalog, view) = (&self.cluster.catalog, self.cluster.view());
        let away = view.roster.nodes().filter(|node| !node.state.is_up());
        let counts = try_join_all(Vec::from_iter(away.map(|it| catalog.count_columns(it.disk))));
        let is_harmless = counts.await?.into_iter().filter(|&count| count > 0).count() <= 1
            && !catalog.has_lost().await?;
        Ok(!is_harmless && self.summary().await?.has_unavailable())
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
        let summary = Arc::new(summarise(cluster, &view.roster, usize::MAX).await?);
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

/// It looks at no more than `most` segments of each kind.
async fn summarise(cluster: &Cluster, roster: &Roster, most: usize) -> Result<Summary> {
    let count = |count, _| ready(Ok(count + 1));
    let spreadable = spreadable(cluster, roster).take(most).try_fold(0, count).await?;
    let mut summary = Summary { spreadable, ..Summary::default() };
    let room = |node: &Node| node.space.free_bytes.saturating_add(node.space.reserved_bytes);
    let mut rooms = Vec::from_iter(roster.open().map(room));
    rooms.sort_unstable_by(|a, b| b.cmp(a));
    let mut segments = all_degraded(&cluster.catalog, roster).take(most);
    while let Some(segment) = segments.try_next().await? {
        summary.degraded += 1;
        summary.worst_margin = summary.worst_margin.into_iter().chain([segment.margin()]).min();
        // With a roomy node for every column, it has a target, and need not be read.
        let last = usize::from(segment.data_columns + segment.parity_columns) - 1;
        let plenty = rooms.get(last).is_some_and(|&room| room >= segment.column_bytes.into());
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
