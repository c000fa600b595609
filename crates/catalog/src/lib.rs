//! Pools, objects, nodes and jobs, over a small transactional store.
//!
//! Each operation is one guarded transaction that keeps the indexes in step, so any number of
//! coordinators can share a catalog. This crate talks to no node and reads no clock.
//!
//! Internal to Regrow: this crate's API may change in any release.

mod cluster;
mod data;
mod error;
mod format;
mod garbage;
mod handle;
mod keys;
mod migration;
pub mod model;
mod objects;
mod queue;
mod revision;
pub mod rows;
pub mod store;

pub use cluster::{Awaited, Editions, Export};
pub use data::{Move, Written};
pub use error::{Error, Result};
pub use garbage::{File, TrashEntry, Trouble};
pub use handle::{Catalog, PAGE, Term};
pub use objects::{
    Basis, Change, Commit, Committed, Condition, Due, History, Outcome, Pattern, Placed, Right,
};
pub use revision::{Revision, Stored};
