//! The one rewriting job. It copies the live bytes of some blobs into a new one, and commits the
//! same versions with new extents. Its choice of blobs makes it a compaction, a merge of parts or a
//! change of code.
//!
//! An entry keeps its stamp, and moves only while it still holds. So a rewrite never outranks a put,
//! a delete or a change of tags, in the catalog or in a recovery. All entries that use a byte move
//! with it, so copies go on sharing their data.

pub mod backlog;
pub mod groups;
mod outlook;
pub mod reader;
pub mod relocate;
pub mod trigger;

pub use outlook::{Forecast, Outlook};
