//! Holds all jobs together to the operator's limit, and still while they are paused.

use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use regrow_catalog::rows::Steering;
use regrow_cluster::Cluster;
use regrow_segment::{Pace, Stopped};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// How often a wait looks at the steering again.
const RECHECK: Duration = Duration::from_millis(100);
/// Time without traffic, as between two segments, is made up for up to this much.
const CATCH_UP: Duration = Duration::from_millis(250);
/// A longer pause gives up the segments that are under way, and their connections and memory.
const LONGEST_HOLD: Duration = Duration::from_secs(60);

/// Callers pass in the order in which they have asked. One that waits holds no lock, since a rewrite
/// reads ahead and may leave such a wait alone for long.
#[derive(Default)]
pub struct Throttle(Mutex<Account>);

/// All the bytes that have been asked for, and how many of them may have passed.
#[derive(Default)]
struct Account {
    asked: f64,
    allowed: f64,
    updated: Option<Instant>,
}

/// A caller's bytes, which come after `start` others.
struct Turn<'a> {
    throttle: &'a Throttle,
    start: f64,
    bytes: f64,
}

impl Account {
    fn update(&mut self, rate: f64) {
        let now = Instant::now();
        let seconds = self.updated.replace(now).map_or(0.0, |then| (now - then).as_secs_f64());
        self.allowed =
            (self.allowed + seconds * rate).min(self.asked + rate * CATCH_UP.as_secs_f64());
    }
}

impl Turn<'_> {
    fn lacking_bytes(&self, account: &Account) -> f64 {
        self.start + self.bytes - account.allowed
    }
}

/// Nobody waits for the bytes of a caller that has gone.
impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut account = self.throttle.0.lock();
        account.allowed += self.lacking_bytes(&account).clamp(0.0, self.bytes);
    }
}

impl Throttle {
    async fn admit(&self, steering: impl Fn() -> Steering, bytes: u64) -> Result<(), Stopped> {
        let rate_of = |it: Steering| if it.paused { 0.0 } else { it.limit_bytes_per_second as f64 };
        let (asked, bytes) = (Instant::now(), bytes as f64);
        let turn = {
            let mut account = self.0.lock();
            account.update(rate_of(steering()));
            account.asked += bytes;
            Turn { throttle: self, start: account.asked - bytes, bytes }
        };
        loop {
            let steering = steering();
            let rate = rate_of(steering);
            let lacking_bytes = {
                let mut account = self.0.lock();
                account.update(rate);
                turn.lacking_bytes(&account)
            };
            let pause = match steering.paused {
                true if asked.elapsed() >= LONGEST_HOLD => return Err(Stopped),
                true => RECHECK,
                false if rate == 0.0 || lacking_bytes < 1.0 => return Ok(()),
                false => Duration::from_secs_f64((lacking_bytes / rate).min(RECHECK.as_secs_f64())),
            };
            tokio::time::sleep(pause).await;
        }
    }
}

/// One job's view of the throttle.
pub struct JobPace<'a> {
    pub throttle: &'a Throttle,
    pub cluster: &'a Cluster,
    pub cancel: &'a CancellationToken,
}

#[async_trait]
impl Pace for JobPace<'_> {
    async fn admit(&self, bytes: u64) -> Result<(), Stopped> {
        self.cancel
            .run_until_cancelled(self.throttle.admit(|| self.cluster.metadata().steering, bytes))
            .await
            .unwrap_or(Err(Stopped))
    }
}

#[cfg(test)]
mod tests {
    use futures::poll;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_wait_that_is_left_alone_or_given_up_holds_nobody_for_longer_than_its_bytes() {
        let throttle = Throttle::default();
        let admit = |bytes| {
            Box::pin(
                throttle.admit(|| Steering { paused: false, limit_bytes_per_second: 1000 }, bytes),
            )
        };
        let (mut left_alone, mut given_up) = (admit(2000), admit(1_000_000));
        assert!(poll!(&mut left_alone).is_pending() && poll!(&mut given_up).is_pending());
        drop(given_up);
        let started = Instant::now();
        assert!(admit(3000).await.is_ok());
        assert_eq!(started.elapsed().as_secs_f64().round(), 5.0);
    }
}
