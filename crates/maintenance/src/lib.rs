//! What the leader does: repair, scrub, drain, rebalance, rewrites, lifecycle rules and garbage.
//! And the recovery of a catalog.
//!
//! Internal to Regrow: this crate's API may change in any release.

mod duties;
mod estimate;
mod exposure;
mod files;
mod garbage;
mod jobs;
mod leader;
mod lifecycle;
pub mod lost;
mod maintenance;
pub mod plan;
mod recovery;
mod removal;
mod rewrite;
mod rounds;
mod settings;
mod strays;
pub mod survey;
mod upkeep;

pub use exposure::Exposure;
pub use files::{SET_ASIDE, split_record};
pub use jobs::totals;
pub use maintenance::Maintenance;
pub use recovery::{RecoveryReport, describe_awaited};
pub use rewrite::{Forecast, Outlook};
pub use settings::Settings;
pub use strays::{NodeStrays, ObjectName};
