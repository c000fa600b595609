//! Holds all jobs together to the operator's limit, and still while they are paused.

use std::time::Duration;

use async_trait::async_trait;
use regrow_cluster::Cluster;
use regrow_segment::{Pace, Stopped};
use tokio::sync::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// How often a wait looks at the steering again.
const RECHECK: Duration = Duration::from_millis(100);
/// Time without traffic, as between two segments, is made up for up to this much.
const CATCH_UP: Duration = Duration::from_millis(250);
/// A longer pause gives up the segments that are under way, and their connections and memory.
const LONGEST_HOLD: Duration = Duration::from_secs(60);

/// Bytes that may pass without waiting, and when that was worked out. Callers queue in order.
#[derive(Default)]
pub struct Throttle(Mutex<Option<(f64, Instant)>>);

impl Throttle {
    async fn admit(&self, cluster: &Cluster, bytes: u64) -> Result<(), Stopped> {
        let asked = Instant::now();
        let mut bucket = self.0.lock().await;
        let mut waited = false;
        loop {
            let steering = cluster.metadata().steering;
            let rate = steering.limit_bytes_per_second as f64;
            let mut pause = RECHECK;
            if steering.paused {
                *bucket = None;
                if asked.elapsed() >= LONGEST_HOLD {
                    return Err(Stopped);
                }
            } else if rate == 0.0 {
                return Ok(());
            } else {
                let (credit, since) = bucket.unwrap_or((0.0, Instant::now()));
                let most = rate * CATCH_UP.as_secs_f64() + if waited { bytes as f64 } else { 0.0 };
                let credit = (credit + since.elapsed().as_secs_f64() * rate).min(most);
                let lacking = bytes as f64 - credit;
                *bucket = Some((if lacking > 0.0 { credit } else { -lacking }, Instant::now()));
                if lacking <= 0.0 {
                    return Ok(());
                }
                pause = Duration::from_secs_f64((lacking / rate).min(RECHECK.as_secs_f64()));
            }
            tokio::time::sleep(pause).await;
            waited = true;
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
            .run_until_cancelled(self.throttle.admit(self.cluster, bytes))
            .await
            .unwrap_or(Err(Stopped))
    }
}
