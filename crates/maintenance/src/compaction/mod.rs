//! Compaction: rewrites small segments, and packs with deleted bytes, into large packs.
//!
//! An object keeps its revision in its new pack, and moves only if its old record still holds. So a
//! compaction never outranks a put or a delete, in the catalog or in a recovery.

pub mod backlog;
pub mod groups;
mod outlook;
pub mod rewrite;
pub mod trigger;

pub use outlook::{Forecast, Outlook};
