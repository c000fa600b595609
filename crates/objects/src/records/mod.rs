//! Records: the committed changes, each kept as a small file on r + 1 nodes.

mod copies;
mod new;
mod replicator;

pub use copies::Copies;
pub use new::{new_record, prepare};
pub use replicator::Replicator;
