//! Records: the committed changes, each kept as a small file on r + 1 nodes.

mod copies;
mod new;
mod replicator;

pub use copies::Copies;
pub use new::{copies_for, new_record, prepare};
pub(crate) use new::{first_holders, holders_of};
pub use replicator::Replicator;
