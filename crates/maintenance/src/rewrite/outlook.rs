//! Estimates what a compaction would gain, for `status`, at a cost that does not grow with the cluster.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use regrow_catalog::Revision;
use regrow_cluster::{Cluster, Result};
use tokio::time::Instant;

use super::backlog::{Backlog, Goal, PoolBacklog};
use super::groups::{Group, Vacated};
use crate::settings::Settings;

/// With more segments, a caller gets the last estimate, and the next is made in the background.
const FEW_SEGMENTS: u64 = 500;
/// The background rests this many times as long as it has worked.
const REST_FACTOR: u32 = 20;
const SHORTEST_REST: Duration = Duration::from_secs(1);
const BLOCK_BYTES: u64 = 4096;

#[derive(Debug, Clone, Copy, Default)]
pub struct Outlook {
    pub reclaimable_bytes: u64,
}

#[derive(Clone, Copy)]
struct Estimate {
    outlook: Outlook,
    revision: Revision,
    next: Instant,
}

pub struct Forecast {
    cluster: Arc<Cluster>,
    settings: Settings,
    last: Mutex<Option<Estimate>>,
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl Forecast {
    pub(crate) fn new(cluster: Arc<Cluster>, settings: Settings) -> Self {
        Self { cluster, settings, last: Mutex::default(), turn: Arc::default() }
    }

    /// The next caller waits for a new estimate.
    pub(crate) fn invalidate(&self) {
        *self.last.lock() = None;
    }

    pub fn outlook(self: Arc<Self>) -> BoxFuture<'static, Result<Outlook>> {
        self.reuse_or_estimate().boxed()
    }

    async fn reuse_or_estimate(self: Arc<Self>) -> Result<Outlook> {
        let is_cheap = self.cluster.catalog.count_segments().await? <= FEW_SEGMENTS;
        let last = *self.last.lock();
        let Some(last) = last.filter(|_| !is_cheap) else {
            let _turn = self.turn.lock().await;
            return self.estimate().await;
        };
        if Instant::now() >= last.next
            && let Ok(turn) = self.turn.clone().try_lock_owned()
        {
            tokio::spawn(async move {
                let _turn = turn;
                // If the catalog is away, the next `status` says so.
                self.estimate().await.ok();
            });
        }
        Ok(last.outlook)
    }

    async fn estimate(&self) -> Result<Outlook> {
        let started = Instant::now();
        let revision = self.cluster.catalog.revision().await?;
        if let Some(last) = self.last.lock().filter(|last| last.revision == revision) {
            return Ok(last.outlook);
        }
        let backlog = Backlog::find(
            &self.cluster,
            self.settings,
            Goal::Upkeep { thorough: true, settling: Duration::ZERO },
        )
        .await?;
        let mut outlook = Outlook::default();
        for pool in backlog.pools.values() {
            outlook.reclaimable_bytes +=
                pool.groups.iter().map(|group| gain(pool, group)).sum::<u64>();
        }
        let next = Instant::now() + SHORTEST_REST.max(REST_FACTOR * started.elapsed());
        *self.last.lock() = Some(Estimate { outlook, revision, next });
        Ok(outlook)
    }
}

/// The deleted bytes, and for each segment fewer the blocks that its files leave part empty.
fn gain(pool: &PoolBacklog, group: &Group) -> u64 {
    let code = &pool.codec.code;
    let waste = |segment: &Vacated| {
        let column_bytes = segment.bytes.div_ceil(code.k() as u64);
        let slack = column_bytes.next_multiple_of(BLOCK_BYTES) - column_bytes;
        code.n() as u64 * slack + (code.r() as u64 + 1) * BLOCK_BYTES
    };
    let new_segments = group.bytes().div_ceil(pool.rules.segment_bytes) as usize;
    pool.with_parity(group.dead_bytes())
        + group.vacated.iter().skip(new_segments).map(waste).sum::<u64>()
}
