//! The vocabulary that Regrow's crates share: ids, names, stripe geometry and checksums.
//!
//! Internal to Regrow: this crate's API may change in any release. The `Serialize` forms of these
//! types are part of the stored formats, and may not.

pub mod checksum;
mod geometry;
mod id;
pub mod limits;
mod name;
pub mod ranges;

pub use geometry::{Geometry, SegmentDescription};
pub use id::{
    BlobId, ClusterId, ColumnId, ColumnIndex, DiskId, Fence, PoolId, RecordId, SegmentId,
    SessionId, VersionId,
};
pub use name::{NodeName, ObjectKey, PoolName, Printable, Zone, tidy};

/// A value from a user, a peer or a disk that breaks a rule. The text says which.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);
