//! How many requests a command keeps in flight: many small ones, so that they share their writes,
//! and few large ones, so that they do not wait for the coordinator's memory.

use tokio::sync::{Semaphore, SemaphorePermit};

pub const MOST_REQUESTS: usize = 256;
const FEWEST_REQUESTS: usize = 8;
/// A request takes one of the places for each this many bytes.
const PLACE_BYTES: u64 = 64 << 10;

fn places(bytes: u64) -> usize {
    bytes.div_ceil(PLACE_BYTES).clamp(1, (MOST_REQUESTS / FEWEST_REQUESTS) as u64) as usize
}

/// How many requests of this size to keep in flight.
pub fn requests_of(bytes: u64) -> usize {
    MOST_REQUESTS / places(bytes)
}

/// A get shares nothing with others, and may need much memory to go around a node.
pub fn weight_of_a_get(size: u64) -> u64 {
    size.max(4 * PLACE_BYTES)
}

pub struct Flight(Semaphore);

impl Flight {
    pub fn new() -> Self {
        // Each request has a file open.
        regrow_transport::raise_descriptor_limit();
        let files = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
        let affordable = files.map_or(usize::MAX, |files| files as usize / 2);
        Self(Semaphore::new(affordable.clamp(MOST_REQUESTS / FEWEST_REQUESTS, MOST_REQUESTS)))
    }

    /// Waits until a request of this size may start.
    pub async fn join(&self, bytes: u64) -> SemaphorePermit<'_> {
        self.0.acquire_many(places(bytes) as u32).await.expect("the semaphore is never closed")
    }
}
