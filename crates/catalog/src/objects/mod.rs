//! Entries and their records: the one commit, and the reading of what it has written.

mod commit;
mod condition;
mod copies;
mod install;
mod read;
mod restore;
mod usage;

pub use commit::{Change, Commit, Committed, Outcome};
pub use condition::{Basis, Condition, Pattern};
pub use read::Placed;
pub(crate) use read::decode_current;
