//! Who is there: each disk's state, the admission of nodes, placement, sessions and the lead.
//!
//! [`disk`], [`detector`], [`placement`], [`groups`] and [`capacity`] only decide. They read no clock and do no I/O.
//!
//! Internal to Regrow: this crate's API may change in any release.

pub mod admission;
pub mod capacity;
mod chance;
mod clock;
mod cluster;
pub mod detector;
pub mod disk;
mod error;
#[cfg(any(test, feature = "fixtures"))]
pub mod fixtures;

pub mod groups;
mod heartbeat;
pub mod horizon;
pub mod listing;
mod metadata;
pub mod placement;
pub mod probe;
mod roster;
pub mod session;
mod tracker;
mod view;

pub use clock::{Ages, unix_ms};
pub use cluster::{Cluster, Surroundings, System};
pub use error::{Error, Result, some_of, to_completion};
pub use heartbeat::{Applicant, Heartbeat};
pub use metadata::Metadata;
pub use roster::{FileSystem, Node, Roster, Space};
pub use tracker::Tracker;
pub use view::View;
