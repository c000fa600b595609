//! Keeps a clock that jumps from ending locks, or from making objects expire.
//!
//! The *horizon* is the latest time of day that is believed. The leader keeps it a little ahead of
//! its clock, and moves it at most twice as fast as time passes. It reads no clock here.

use std::time::Duration;

use regrow_catalog::model::Now;

/// How far the horizon is ahead of a sound clock. A restart within this time goes unnoticed.
const LEAD_MS: u64 = 10 * 60 * 1000;
/// It is written only when it has moved this far.
const STEP_MS: u64 = 2 * 60 * 1000;

pub fn now(clock_unix_ms: u64, horizon_unix_ms: Option<u64>) -> Now {
    let horizon_unix_ms = horizon_unix_ms.unwrap_or(clock_unix_ms);
    Now {
        earliest_unix_ms: clock_unix_ms.min(horizon_unix_ms),
        latest_unix_ms: clock_unix_ms.max(horizon_unix_ms.saturating_sub(LEAD_MS)),
    }
}

/// Where it is for a clock that is trusted.
pub fn ahead_of(clock_unix_ms: u64) -> u64 {
    clock_unix_ms.saturating_add(LEAD_MS)
}

/// Where it is to go, once it has stood for `elapsed` by a steady clock. It never goes back.
pub fn advanced(horizon_unix_ms: u64, clock_unix_ms: u64, elapsed: Duration) -> Option<u64> {
    let allowed_unix_ms = horizon_unix_ms.saturating_add(2 * elapsed.as_millis() as u64);
    let next_unix_ms = ahead_of(clock_unix_ms).min(allowed_unix_ms);
    (next_unix_ms.saturating_sub(horizon_unix_ms) >= STEP_MS).then_some(next_unix_ms)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE_MS: u64 = 60_000;
    const START_MS: u64 = 1_800_000_000_000;
    const YEAR_MS: u64 = 365 * 24 * 60 * MINUTE_MS;

    /// What is believed after some minutes, in which the clock is off by `error_ms`.
    fn after(minutes: u64, error_ms: i64) -> Now {
        let clock = |minute: u64| (START_MS + minute * MINUTE_MS).strict_add_signed(error_ms);
        let (mut horizon, mut moved_at) = (ahead_of(START_MS), 0);
        for minute in 1..=minutes {
            let elapsed = Duration::from_secs(60 * (minute - moved_at));
            if let Some(next) = advanced(horizon, clock(minute), elapsed) {
                (horizon, moved_at) = (next, minute);
            }
        }
        now(clock(minutes), Some(horizon))
    }

    #[test]
    fn a_sound_clock_is_believed() {
        for minutes in [0, 1, 7, 1000] {
            let time = START_MS + minutes * MINUTE_MS;
            assert_eq!(after(minutes, 0), Now { earliest_unix_ms: time, latest_unix_ms: time });
        }
    }

    #[test]
    fn a_clock_that_jumps_ahead_gains_no_more_than_the_time_that_it_stays_there() {
        assert_eq!(after(60, YEAR_MS as i64).earliest_unix_ms, START_MS + 130 * MINUTE_MS);
    }

    #[test]
    fn a_clock_that_jumps_back_starts_no_period_in_the_past() {
        assert_eq!(after(60, -(YEAR_MS as i64)).latest_unix_ms, START_MS);
    }

    #[test]
    fn it_catches_up_with_a_cluster_that_has_been_stopped() {
        let now = after(60, 60 * MINUTE_MS as i64);
        assert_eq!(now.earliest_unix_ms, now.latest_unix_ms);
    }
}
