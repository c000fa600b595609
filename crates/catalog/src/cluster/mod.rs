//! The cluster as a whole: its coordinators, nodes and jobs, and the history of its catalog.

mod awaited;
mod gaps;
mod jobs;
mod nodes;
mod protection;
mod reset;
mod sessions;
mod transfer;

pub use awaited::Awaited;
pub use nodes::Editions;
pub use transfer::Export;
