//! Estimates what a compaction would gain, for `status`, at a cost that does not grow with the cluster.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_cluster::{Cluster, Result};

use super::backlog::{Backlog, Goal, PoolBacklog};
use super::groups::{Group, Vacated};
use crate::estimate::Estimate;
use crate::settings::Settings;

/// With more to look at, a caller gets the last estimate.
const FEW_BLOBS: u64 = 500;
const BLOCK_BYTES: u64 = 4096;

#[derive(Debug, Clone, Copy, Default)]
pub struct Outlook {
    pub reclaimable_bytes: u64,
}

pub struct Forecast {
    cluster: Arc<Cluster>,
    settings: Settings,
    estimate: Estimate<Outlook>,
}

impl Forecast {
    pub(crate) fn new(cluster: Arc<Cluster>, settings: Settings) -> Self {
        Self { cluster, settings, estimate: Estimate::new() }
    }

    /// No caller gets an estimate from before.
    pub(crate) fn invalidate(&self) {
        self.estimate.invalidate();
    }

    pub fn outlook(&self) -> BoxFuture<'_, Result<Outlook>> {
        let catalog = &self.cluster.catalog;
        let work = work_out(self.cluster.clone(), self.settings).boxed();
        let get = async move {
            let is_cheap = catalog.count_untidy().await? <= FEW_BLOBS;
            Ok(self.estimate.get(catalog, is_cheap, work).await?.unwrap_or_default())
        };
        get.boxed()
    }
}

/// Of many blobs, the first stand for all.
async fn work_out(cluster: Arc<Cluster>, settings: Settings) -> Result<Outlook> {
    let goal = Goal::Upkeep { thorough: true, settling: Duration::ZERO };
    let backlog = Backlog::find(&cluster, settings, goal, None).await?;
    let gains = backlog.pools.values().flat_map(|pool| pool.groups.iter().map(|it| gain(pool, it)));
    Ok(Outlook { reclaimable_bytes: backlog.with_likely_rest(gains.sum()) })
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
