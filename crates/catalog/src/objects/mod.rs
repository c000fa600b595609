//! Entries and their records: the one commit, and the reading of what it has written.

mod change;
mod commit;
mod condition;
mod copies;
mod due;
mod history;
mod install;
mod judge;
mod read;
mod restore;
mod usage;

pub use change::{Change, Outcome, Right};
pub use commit::{Commit, Committed};
pub use condition::{Basis, Condition, Pattern};
pub use due::Due;
pub use history::History;
pub(crate) use history::decode_current;
pub(crate) use install::Slots;
pub use read::Placed;
