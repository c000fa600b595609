//! The memory that a daemon has for the sums of all the wide segments that it is coding.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const ROOM_KIB: usize = 256 << 10;

#[derive(Debug, Clone)]
pub(crate) struct Room(Arc<Semaphore>);

impl Default for Room {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(ROOM_KIB)))
    }
}

/// Work that needs more than there is runs alone.
fn kib(bytes: usize) -> u32 {
    (bytes >> 10).min(ROOM_KIB) as u32
}

impl Room {
    pub async fn take(&self, bytes: usize) -> OwnedSemaphorePermit {
        self.0.clone().acquire_many_owned(kib(bytes)).await.expect("the semaphore is never closed")
    }

    /// `None` if it would have to wait.
    pub fn try_take(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.0.clone().try_acquire_many_owned(kib(bytes)).ok()
    }
}
