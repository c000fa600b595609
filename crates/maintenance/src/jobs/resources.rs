//! What the jobs of one term share.

use std::sync::Arc;
use std::time::Duration;

use regrow_segment::Network;

use super::limits::{Repairs, SegmentLocks, Slots};
use super::throttle::Throttle;
use super::totals::Totals;
use crate::garbage::{Collector, Trash};
use crate::leader::Leader;
use crate::rewrite::Forecast;
use crate::rewrite::backlog::Goal;
use crate::survey::Survey;

#[derive(Debug, Clone, Copy)]
pub struct Settings {
    pub automatic_repair: bool,
    pub automatic_compaction: bool,
    pub segment_bytes: u64,
    /// How long an upload in parts may get none.
    pub upload_expiry: Duration,
    pub rebuild_on_target: bool,
    /// How long the columns of a deleted or overwritten version stay.
    pub delete_grace: Duration,
}

impl Settings {
    /// What a compaction aims for that nobody has asked for.
    pub fn upkeep(&self, thorough: bool) -> Goal {
        Goal::Upkeep { thorough, settling: 4 * self.delete_grace }
    }
}

pub struct Resources {
    pub collector: Arc<Collector>,
    pub leader: Leader,
    pub network: Arc<dyn Network>,
    pub trash: Arc<Trash>,
    pub survey: Arc<Survey>,
    pub forecast: Arc<Forecast>,
    pub totals: Arc<Totals>,
    pub settings: Settings,
    pub throttle: Throttle,
    pub locks: Arc<SegmentLocks>,
    pub slots: Slots,
    pub repairs: Arc<Repairs>,
}
