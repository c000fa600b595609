//! The memory of puts and gets, in two kinds.
//!
//! A *reservation* is for work, such as coding a stripe. It may have to be waited for, and is not
//! held while a client is. A *loan* is for bytes that wait for a client. Nobody queues for one:
//! a transfer makes do with what it is lent, and gives that back if its client is slow.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use regrow_cluster::{Error, Result};
use tokio::sync::{Notify, Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout};

const LEAST_BYTES: u64 = 2 << 20;
const MOST_BYTES: u64 = 1 << 40;
const LEAST_RESERVED_KIB: u32 = 64;
/// Work that needs no more than this has a lane of its own, which large stripes cannot fill.
const SMALL_BYTES: usize = 2 << 20;
const LONGEST_WAIT: Duration = Duration::from_secs(600);
/// How long a loan waits for its client while half of all is lent, and otherwise.
const SHORT_TERM: Duration = Duration::from_secs(1);
const LONG_TERM: Duration = Duration::from_secs(5);
/// How long a loan waits for others to be given back. Those of slow clients are due by then.
const PATIENCE: Duration = Duration::from_secs(2);
const CHECK_INTERVAL: Duration = Duration::from_millis(250);

struct Lane {
    kib: u32,
    free_kib: Semaphore,
}

impl Lane {
    /// Waits its turn. Work that needs more than there is runs alone.
    async fn reserve(&self, bytes: usize) -> Result<Reservation<'_>> {
        let kib = u32::try_from(bytes >> 10).unwrap_or(u32::MAX).max(LEAST_RESERVED_KIB);
        match timeout(LONGEST_WAIT, self.free_kib.acquire_many(kib.min(self.kib))).await {
            Ok(permit) => Ok(Reservation(permit.expect("the semaphore is never closed"))),
            Err(_) => Err(Error::Busy(
                "the coordinator is busy: no memory came free for 10 minutes. Try again, or raise its --memory".to_owned(),
            )),
        }
    }
}

struct Fund {
    bytes: usize,
    free_bytes: AtomicUsize,
    repayments: Notify,
}

impl Fund {
    fn is_scarce(&self) -> bool {
        self.free_bytes.load(Ordering::Relaxed) < self.bytes / 2
    }
}

pub struct Memory {
    small: Lane,
    large: Lane,
    fund: Arc<Fund>,
}

pub struct Reservation<'a>(#[expect(dead_code, reason = "held, never read")] SemaphorePermit<'a>);

impl Memory {
    pub fn new(bytes: u64) -> Self {
        let sixteenth_kib = (bytes.clamp(LEAST_BYTES, MOST_BYTES) >> 14) as u32;
        let lane = |sixteenths: u32| {
            let kib = sixteenths * sixteenth_kib;
            Lane { kib, free_kib: Semaphore::new(kib as usize) }
        };
        // Three sixteenths are not given out. The allocator keeps what was freed in the last second.
        let bytes = (sixteenth_kib as usize).saturating_mul(7 << 10);
        let fund = Fund { bytes, free_bytes: bytes.into(), repayments: Notify::new() };
        Self { small: lane(2), large: lane(4), fund: fund.into() }
    }

    pub async fn reserve(&self, bytes: usize) -> Result<Reservation<'_>> {
        if bytes <= SMALL_BYTES { &self.small } else { &self.large }.reserve(bytes).await
    }

    /// It starts with no bytes.
    pub fn loan(&self) -> Loan {
        Loan { fund: self.fund.clone(), bytes: 0, waited: Duration::ZERO, patience: PATIENCE }
    }

    /// A loan that cannot be called in. It is given only while most of the memory is free.
    pub fn spare(&self, bytes: usize) -> Option<Loan> {
        let mut loan = self.loan();
        let keep_bytes = self.fund.bytes / 4 * 3;
        loan.grow(|free| if free >= keep_bytes + bytes { bytes } else { 0 });
        (loan.bytes > 0).then_some(loan)
    }
}

pub struct Loan {
    fund: Arc<Fund>,
    bytes: usize,
    waited: Duration,
    patience: Duration,
}

impl Loan {
    /// `more` is told how many bytes are free.
    fn grow(&mut self, more: impl Fn(usize) -> usize) {
        let take = |free| Some(free - more(free));
        let free = self.fund.free_bytes.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take);
        self.bytes += more(free.expect("the update always has a value"));
    }

    /// Grows towards `bytes`, and returns what it then has. It never has more than it leaves free,
    /// so transfers that borrow again and again end up with equal shares.
    pub fn extend_to(&mut self, bytes: usize) -> usize {
        let own = self.bytes;
        if bytes > own {
            self.grow(|free| bytes.min((free + own) / 2).saturating_sub(own));
        }
        self.bytes
    }

    pub fn covers(&mut self, bytes: usize) -> bool {
        self.extend_to(bytes) >= bytes
    }

    /// Waits a moment until it could grow to `bytes`. Many fast uploads then finish their stripes
    /// one after another, where each would otherwise get half of what it needs.
    pub async fn wait_for_room(&mut self, bytes: usize) {
        while !self.patience.is_zero() && bytes <= self.fund.bytes / 2 {
            let repayment = self.fund.repayments.notified();
            if bytes <= (self.fund.free_bytes.load(Ordering::Relaxed) + self.bytes) / 2 {
                return;
            }
            let started = Instant::now();
            timeout(self.patience, repayment).await.ok();
            self.patience = self.patience.saturating_sub(started.elapsed());
        }
    }

    /// Gives it another term, if it covers `bytes` and nobody else is short of memory.
    pub fn renew(&mut self, bytes: usize) -> bool {
        self.waited = Duration::ZERO;
        self.covers(bytes) && !self.fund.is_scarce()
    }

    /// How long it has waited for its client in all.
    pub fn waited(&self) -> Duration {
        self.waited
    }

    /// `None` if the loan is due first. The caller must then let go of its bytes.
    pub async fn wait_for<T>(&mut self, client: impl Future<Output = T>) -> Option<T> {
        let mut client = std::pin::pin!(client);
        while !self.is_due() {
            let started = Instant::now();
            let outcome = timeout(CHECK_INTERVAL, &mut client).await;
            self.waited += started.elapsed();
            if let Ok(value) = outcome {
                return Some(value);
            }
        }
        None
    }

    fn is_due(&self) -> bool {
        self.waited >= if self.fund.is_scarce() { SHORT_TERM } else { LONG_TERM }
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        if self.bytes > 0 {
            self.fund.free_bytes.fetch_add(self.bytes, Ordering::Relaxed);
            self.fund.repayments.notify_waiters();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    #[test]
    fn transfers_that_borrow_in_turn_get_equal_shares_and_leave_one_free() {
        let memory = Memory::new(320 << 20);
        let mut loans: Vec<Loan> = (0..9).map(|_| memory.loan()).collect();
        for turn in 0..900 {
            loans[turn % 9] = memory.loan();
            loans[turn % 9].extend_to(usize::MAX);
        }
        assert!(loans.iter().all(|loan| loan.bytes.abs_diff(14 * MIB) < MIB / 10));
        drop(loans);
        assert_eq!(memory.loan().extend_to(usize::MAX), 70 * MIB);
    }

    #[test]
    fn loans_that_cannot_be_called_in_take_at_most_a_quarter() {
        let memory = Memory::new(320 << 20);
        assert_eq!(Vec::from_iter(std::iter::from_fn(|| memory.spare(MIB))).len(), 35);
    }
}
