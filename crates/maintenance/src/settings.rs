//! What the operator has chosen for the jobs.

use std::time::Duration;

#[derive(Debug, Clone, Copy)]
pub struct Settings {
    pub automatic_repair: bool,
    pub automatic_compaction: bool,
    pub segment_bytes: u64,
    /// The least data for which a rewrite makes a segment wide. `None` leaves it to each code.
    pub wide_from_bytes: Option<u64>,
    /// How long an upload in parts may get none.
    pub upload_expiry: Duration,
    /// The length of a day in lifecycle rules.
    pub lifecycle_day: Duration,
    /// Whether a jump of the clock is believed at once.
    pub trusts_clock: bool,
    pub rebuild_on_target: bool,
    /// How long the columns of a deleted or overwritten version stay.
    pub delete_grace: Duration,
}
