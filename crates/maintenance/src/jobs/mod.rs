//! Jobs: repairs, scrubs, drains, rebalances and rewrites. The scheduler starts them, a runner
//! finds each one's backlog and keeps its report, and workers move or rebuild one segment at a time.

mod backlog;
mod balance;
mod detours;
mod helpers;
mod limits;
mod progress;
mod regroup;
mod resources;
mod runner;
mod scheduler;
mod scrub;
mod throttle;
pub mod totals;
mod worker;

pub use resources::Resources;
pub use scheduler::schedule;
