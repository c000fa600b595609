//! Jobs: repairs, scrubs, drains and rebalances. The scheduler starts them, a runner finds each
//! one's chores and keeps its report, and workers carry the chores out.

mod chores;
mod progress;
mod runner;
mod scheduler;
mod scrub;
mod throttle;
pub mod totals;
mod worker;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use regrow_types::{DiskId, SegmentId};
pub use scheduler::schedule;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use crate::leader::Leader;

/// Chores run side by side up to this many slots: 4 large segments or 32 small ones.
const SLOTS: u32 = 4 * LARGE_SEGMENT_SLOTS;
const LARGE_SEGMENT_SLOTS: u32 = 16;

/// What a segment with columns of `column_bytes` takes of the slots.
fn slots(column_bytes: u64) -> u32 {
    (column_bytes >> 16).clamp(2, LARGE_SEGMENT_SLOTS.into()) as u32
}

/// What the jobs of one term share.
struct Shop {
    leader: Leader,
    throttle: throttle::Throttle,
    claimed: Mutex<HashSet<SegmentId>>,
    released: Notify,
    /// The slots of each daemon that rebuilds: a target's, or under `None` the coordinator's.
    rebuilders: Mutex<HashMap<Option<DiskId>, Arc<Semaphore>>>,
    /// How many jobs are restoring redundancy now. The others wait for them.
    repairs: AtomicUsize,
}

/// Held by a job while it restores redundancy.
struct RightOfWay(Arc<Shop>);

impl Drop for RightOfWay {
    fn drop(&mut self) {
        self.0.repairs.fetch_sub(1, Ordering::Relaxed);
    }
}

/// The sole right to move a segment's columns, so that two jobs never choose the same target.
struct Claim {
    shop: Arc<Shop>,
    segment: SegmentId,
}

impl Shop {
    fn new(leader: Leader) -> Arc<Self> {
        Arc::new(Self {
            leader,
            throttle: Default::default(),
            claimed: Mutex::default(),
            released: Notify::new(),
            rebuilders: Mutex::default(),
            repairs: AtomicUsize::new(0),
        })
    }

    fn right_of_way(self: &Arc<Self>) -> RightOfWay {
        self.repairs.fetch_add(1, Ordering::Relaxed);
        RightOfWay(self.clone())
    }

    fn is_repairing(&self) -> bool {
        self.repairs.load(Ordering::Relaxed) > 0
    }

    async fn claim(self: &Arc<Self>, segment: SegmentId) -> Claim {
        loop {
            let released = self.released.notified();
            if self.claimed.lock().insert(segment) {
                return Claim { shop: self.clone(), segment };
            }
            released.await;
        }
    }

    /// Waits until `rebuilder` has memory for one more segment. The coordinator has room for two
    /// jobs at full speed, and a node, whose memory is smaller, for two large segments.
    async fn occupy(&self, rebuilder: Option<DiskId>, column_bytes: u64) -> OwnedSemaphorePermit {
        let total = if rebuilder.is_some() { 2 * LARGE_SEGMENT_SLOTS } else { 2 * SLOTS };
        let semaphore = self
            .rebuilders
            .lock()
            .entry(rebuilder)
            .or_insert_with(|| Arc::new(Semaphore::new(total as usize)))
            .clone();
        semaphore
            .acquire_many_owned(slots(column_bytes))
            .await
            .expect("the semaphore is never closed")
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.shop.claimed.lock().remove(&self.segment);
        self.shop.released.notify_waiters();
    }
}
