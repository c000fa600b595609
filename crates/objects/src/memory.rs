//! The memory budget of puts and gets, and what happens to clients that sit on it.

use std::time::Duration;

use parking_lot::Mutex;
use regrow_cluster::{Error, Result};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

/// A transfer holds about this many stripes: one that is filling, one that is coded, and two on
/// their way through the connections.
const STRIPES_HELD: usize = 4;
const LEAST_KIB: u32 = 256;
/// A small object is held as it arrives, again in its pack, and as parity.
const COPIES_OF_A_SMALL_OBJECT: usize = 3;
const LEAST_PACKED_KIB: u32 = 64;
/// Transfers that need no more than this have a lane of their own, which large ones cannot fill.
const SMALL_KIB: u32 = 2048;
const MOST_WAITING: usize = 128;
/// A transfer that waits has its first data buffered. It counts as one of those that may wait if it
/// needs this much, and as a part of one if it needs less.
const WAITING_KIB: u32 = 512;
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// How long a client may take over one stripe: in any case, and while others wait for memory.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(600);
const CONTENDED_TIMEOUT: Duration = Duration::from_secs(3);
const CHECK_INTERVAL: Duration = Duration::from_millis(250);

struct Lane {
    kib: u32,
    free_kib: Semaphore,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    waiting: usize,
    waiting_kib: usize,
    /// How many slow clients have been cut off and have yet to let go.
    evicting: usize,
}

pub struct Memory {
    small: Lane,
    large: Lane,
}

pub struct Reservation<'a> {
    lane: &'a Lane,
    permit: Option<SemaphorePermit<'a>>,
    evicted: bool,
}

impl Memory {
    pub fn new(bytes: u64) -> Self {
        let lane = |kib: u32| Lane {
            kib,
            free_kib: Semaphore::new(kib as usize),
            queue: Mutex::default(),
        };
        let kib = u32::try_from(bytes >> 10).unwrap_or(u32::MAX).max(8 * LEAST_KIB);
        Self { small: lane(kib / 8), large: lane(kib - kib / 8) }
    }

    /// Waits for room to move stripes of `stripe_bytes`. One that needs more than there is runs alone.
    pub async fn reserve(&self, stripe_bytes: usize) -> Result<Reservation<'_>> {
        self.reserve_kib((((STRIPES_HELD * stripe_bytes) >> 10) as u32).max(LEAST_KIB)).await
    }

    /// Waits for room for an object that goes into a pack.
    pub async fn reserve_packed(&self, bytes: usize) -> Result<Reservation<'_>> {
        let kib = ((COPIES_OF_A_SMALL_OBJECT * bytes) >> 10) as u32;
        self.reserve_kib(kib.max(LEAST_PACKED_KIB)).await
    }

    async fn reserve_kib(&self, kib: u32) -> Result<Reservation<'_>> {
        let lane = if kib <= SMALL_KIB { &self.small } else { &self.large };
        let kib = kib.min(lane.kib);
        let permit = match lane.free_kib.try_acquire_many(kib) {
            Ok(permit) => permit,
            Err(_) => {
                let busy = |cause: &str| {
                    Error::Busy(format!(
                        "the coordinator is busy: {cause}. Try again, or raise its --memory"
                    ))
                };
                let _place = Waiter::join(lane, kib).map_err(|waiting| {
                    busy(&format!("{waiting} transfers are waiting for memory"))
                })?;
                let permit =
                    tokio::time::timeout(LONGEST_WAIT, lane.free_kib.acquire_many(kib)).await;
                permit
                    .map_err(|_| busy("no memory came free for a minute"))?
                    .expect("the semaphore is never closed")
            }
        };
        Ok(Reservation { lane, permit: Some(permit), evicted: false })
    }
}

struct Waiter<'a> {
    lane: &'a Lane,
    kib: usize,
}

impl<'a> Waiter<'a> {
    /// The error is how many are waiting already.
    fn join(lane: &'a Lane, kib: u32) -> std::result::Result<Self, usize> {
        let kib = kib.min(WAITING_KIB) as usize;
        let mut queue = lane.queue.lock();
        if queue.waiting_kib + kib > MOST_WAITING * WAITING_KIB as usize {
            return Err(queue.waiting);
        }
        queue.waiting += 1;
        queue.waiting_kib += kib;
        Ok(Self { lane, kib })
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut queue = self.lane.queue.lock();
        queue.waiting -= 1;
        queue.waiting_kib -= self.kib;
    }
}

impl Reservation<'_> {
    /// Waits for the client to send or take one stripe. A client that is slow about it while others
    /// wait for memory is cut off, one for each that waits.
    pub async fn wait_for_client<T>(
        &mut self,
        transfer: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let started = Instant::now();
        let mut transfer = std::pin::pin!(transfer);
        loop {
            if let Ok(outcome) = tokio::time::timeout(CHECK_INTERVAL, &mut transfer).await {
                return outcome;
            }
            let mut queue = self.lane.queue.lock();
            if started.elapsed() >= CONTENDED_TIMEOUT && queue.waiting > queue.evicting {
                queue.evicting += 1;
                self.evicted = true;
                return Err(Error::Busy("this transfer was too slow while others were waiting for the coordinator's memory. Try again".to_owned()));
            }
            if started.elapsed() >= IDLE_TIMEOUT {
                return Err(Error::Stalled);
            }
        }
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.permit = None;
        self.lane.queue.lock().evicting -= usize::from(self.evicted);
    }
}
