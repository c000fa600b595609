//! Keeps the files on the nodes and the catalog in agreement, by looking at the files.
//!
//! An [`inventory`] finds what is missing and what is extra. [`recheck`] reads a column again that
//! was thought lost. [`audit`] does both unasked.

pub mod audit;
mod disks;
pub mod inventory;
mod recheck;
mod set_aside;

pub use disks::{Check, Disks, Finding, column_page, node_failed, record_page};
pub use recheck::recheck;
pub use set_aside::{SET_ASIDE, split_record};
