//! Pools, objects, nodes and jobs, over a small transactional store.
//!
//! Each operation is one guarded transaction that keeps the indexes in step, so any number of
//! coordinators can share a catalog. This crate makes no decisions and talks to no node.
//!
//! Internal to Regrow: this crate's API may change in any release.

mod archive;
mod batch;
mod cluster;
mod condition;
mod current;
mod error;
mod file;
mod gaps;
mod handle;
mod jobs;
mod keys;
mod multipart;
mod nodes;
mod objects;
mod packs;
mod records;
mod restore;
mod retired;
mod revision;
pub mod rows;
mod segments;
pub mod store;
mod strays;
mod tags;
mod tombstones;
mod transfer;
mod trash;
mod unplaced;
mod versions;

pub use batch::{Batch, Progress, Proposal};
pub use condition::{Condition, Pattern};
pub use error::{Error, Result};
pub use file::File;
pub use handle::{Catalog, PAGE, Term};
pub use multipart::Completion;
pub use records::Commit;
pub use restore::Rank;
pub use retired::Trouble;
pub use revision::{Revision, Stored};
pub use segments::Move;
pub use transfer::Export;
pub use trash::TrashEntry;
