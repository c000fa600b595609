//! Gives space back. The collector moves what is no longer needed to the trash of its disk, and the
//! gate is the only way from there to deletion.

mod collector;
mod gate;
mod rules;
mod tombstones;
mod trash;
mod uploads;

pub use collector::collect;
pub use gate::Gate;
pub use tombstones::collect_tombstones;
pub use trash::Trash;
pub use uploads::end_uploads;
