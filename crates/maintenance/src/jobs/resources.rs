//! What the jobs of one term share.

use std::sync::Arc;

use regrow_objects::Keyring;
use regrow_segment::Network;

use super::detours::Detours;
use super::limits::{Repairs, SegmentLocks, Slots};
use super::throttle::Throttle;
use super::totals::Totals;
use crate::garbage::{Collector, Trash};
use crate::leader::Leader;
use crate::rewrite::Forecast;
use crate::settings::Settings;
use crate::survey::Survey;

pub struct Resources {
    pub collector: Arc<Collector>,
    pub leader: Leader,
    pub network: Arc<dyn Network>,
    pub trash: Arc<Trash>,
    pub survey: Arc<Survey>,
    pub forecast: Arc<Forecast>,
    pub totals: Arc<Totals>,
    pub settings: Settings,
    pub keyring: Keyring,
    pub throttle: Throttle,
    pub locks: Arc<SegmentLocks>,
    pub slots: Slots,
    pub detours: Detours,
    pub repairs: Arc<Repairs>,
}
