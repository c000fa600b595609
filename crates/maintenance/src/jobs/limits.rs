//! Keeps jobs out of each other's way: in memory, on a segment, and while a repair is at work.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use regrow_types::{DiskId, SegmentId};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

/// A job works on segments side by side up to this many slots: 4 large segments or 32 small ones.
pub const SLOTS: u32 = 4 * LARGE_SEGMENT_SLOTS;
pub const LARGE_SEGMENT_SLOTS: u32 = 16;

/// What a segment with columns of `column_bytes` takes of the slots.
pub fn slots(column_bytes: u64) -> u32 {
    (column_bytes >> 16).clamp(2, LARGE_SEGMENT_SLOTS.into()) as u32
}

/// What a daemon does for a segment. Each role has its own slots, which bound its memory and, for a
/// helper, the streams that its disk must seek between.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Role {
    Coordinator,
    Target(DiskId),
    Helper(DiskId),
}

impl Role {
    fn slots(self) -> u32 {
        match self {
            // Two jobs at full speed.
            Self::Coordinator => 2 * SLOTS,
            Self::Target(_) => 3 * LARGE_SEGMENT_SLOTS,
            Self::Helper(_) => 6 * LARGE_SEGMENT_SLOTS,
        }
    }
}

#[derive(Default)]
pub struct Slots(Mutex<HashMap<Role, Arc<Semaphore>>>);

impl Slots {
    /// Waits until all of `roles` can take one more segment.
    pub async fn occupy(
        &self,
        mut roles: Vec<Role>,
        column_bytes: u64,
    ) -> Vec<OwnedSemaphorePermit> {
        // In one order, so that no two segments wait for each other.
        roles.sort_unstable();
        roles.dedup();
        let mut permits = Vec::new();
        for role in roles {
            let new = || Arc::new(Semaphore::new(role.slots() as usize));
            let semaphore = self.0.lock().entry(role).or_insert_with(new).clone();
            let permit = semaphore.acquire_many_owned(slots(column_bytes)).await;
            permits.push(permit.expect("the semaphore is never closed"));
        }
        permits
    }
}

#[derive(Default)]
pub struct SegmentLocks {
    locked: Mutex<HashSet<SegmentId>>,
    released: Notify,
}

/// The sole right to move a segment's columns, so that two jobs never choose the same target.
pub struct SegmentLock {
    locks: Arc<SegmentLocks>,
    segment: SegmentId,
}

impl SegmentLocks {
    pub async fn lock(self: &Arc<Self>, segment: SegmentId) -> SegmentLock {
        loop {
            let released = self.released.notified();
            if self.locked.lock().insert(segment) {
                return SegmentLock { locks: self.clone(), segment };
            }
            released.await;
        }
    }
}

impl Drop for SegmentLock {
    fn drop(&mut self) {
        self.locks.locked.lock().remove(&self.segment);
        self.locks.released.notify_waiters();
    }
}

/// Counts the jobs that are restoring redundancy now. The others wait for them.
#[derive(Default)]
pub struct Repairs(AtomicUsize);

/// Held by a job while it restores redundancy.
pub struct RepairGuard(Arc<Repairs>);

impl Repairs {
    pub fn begin(self: &Arc<Self>) -> RepairGuard {
        self.0.fetch_add(1, Ordering::Relaxed);
        RepairGuard(self.clone())
    }

    pub fn are_running(&self) -> bool {
        self.0.load(Ordering::Relaxed) > 0
    }
}

impl Drop for RepairGuard {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Ordering::Relaxed);
    }
}
