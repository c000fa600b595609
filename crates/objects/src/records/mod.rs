//! Records: the committed changes, each kept as a small file on r + 1 nodes.

mod committer;
mod copies;
mod members;
mod replicator;

pub use committer::{Committer, Scope, copies_for};
pub use copies::Copies;
pub use replicator::Replicator;
