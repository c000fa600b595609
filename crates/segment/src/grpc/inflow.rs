//! Tells whether a daemon is receiving about as fast as it can.
//!
//! On a saturated link some connection always falls behind, and TCP can starve one for seconds.
//! Its helper is sound, and going around it would only put more bytes on that link.

use std::time::Duration;

const SAMPLE_TIME: Duration = Duration::from_millis(250);
/// The link counts as saturated above this share of the best rate that it has shown.
const BUSY_SHARE: f64 = 0.25;
/// The best rate is forgotten gradually, since other traffic comes and goes.
const HALF_LIFE: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
pub struct Inflow {
    sampled_at: Duration,
    sampled_bytes: u64,
    bytes_per_second: f64,
    best_bytes_per_second: f64,
}

impl Inflow {
    /// `total_bytes` gives all that has arrived by `now`.
    pub fn is_saturated(&mut self, now: Duration, total_bytes: impl FnOnce() -> u64) -> bool {
        let passed = now.saturating_sub(self.sampled_at);
        if passed >= SAMPLE_TIME {
            let before = std::mem::replace(&mut self.sampled_bytes, total_bytes());
            self.sampled_at = now;
            self.bytes_per_second = (self.sampled_bytes - before) as f64 / passed.as_secs_f64();
            let faded =
                self.best_bytes_per_second * 0.5f64.powf(passed.div_duration_f64(HALF_LIFE));
            self.best_bytes_per_second = faded.max(self.bytes_per_second);
        }
        self.bytes_per_second > BUSY_SHARE * self.best_bytes_per_second
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_is_saturated_while_it_runs_near_its_best() {
        let mut inflow = Inflow::default();
        let mut now = Duration::ZERO;
        let mut total = 0;
        for (seconds, bytes, saturated) in [
            (1, 0, false),
            (1, 1000, true),
            (2, 1000, true),
            (1, 100, false),
            (1, 0, false),
            (1, 900, true),
            (120, 12_000, true),
        ] {
            (now, total) = (now + Duration::from_secs(seconds), total + bytes);
            assert_eq!(inflow.is_saturated(now, || total), saturated, "at {now:?}");
        }
    }
}
