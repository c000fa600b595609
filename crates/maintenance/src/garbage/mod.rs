//! Gives space back. The collector moves what is no longer needed to the trash of its disk, and the
//! gate is the only way from there to deletion.

mod collector;
mod gate;
mod rules;

mod trash;
mod uploads;

pub use collector::{Collector, collect, collect_tombstones};
pub use gate::Gate;

pub use trash::Trash;
pub use uploads::end_uploads;
