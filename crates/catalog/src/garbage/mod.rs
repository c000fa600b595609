//! The one collector, and the whole rule for deleting a file.
//!
//! A commit only marks the entry that it supersedes. The leader then takes these steps, each from a
//! queue of its own, so that the cost follows the garbage and an interruption loses nothing.
//!
//! 1. **An entry is released** once a record that supersedes it has had all its copies, and what holds
//!    for its slot can be read. Until then a recovery might find nothing better. If its version has
//!    only moved, the entry lets go of its bytes then, and stays itself for the grace time. (`entries`)
//! 2. **A segment is unused** once no entry refers to any byte of it, unless its blob is being written
//!    or a rewrite is moving entries to it. (`blobs`)
//! 3. **An unused segment's columns go to the trash** once the grace time has passed. They stay while a
//!    get pins the blob, a recovery keeps it, or a version that has moved out of it is lost. (`blobs`)
//! 4. **A record's copies go to the trash** once all its entries are released. (`records`)
//! 5. **A tombstone is released** once no disk can hold an older entry of its slot: every such
//!    record has left the trash, and since a recovery no disk is awaited or has stray records. (`records`)
//!
//! A file also goes to the trash when its column or copy has moved, or is found where the catalog
//! does not place it (`unplaced`). A file that nothing explains is a stray, and stays until an
//! operator decides (`strays`).
//!
//! **A file is deleted only on a row in the trash** (`trash`), and only by the gate in
//! `regrow-maintenance`. If the file's segment or record still exists, the gate first reads the
//! copy that stands in for it, and takes the file back if that fails.

mod blobs;
mod entries;
mod file;
mod records;
mod strays;
mod trash;
mod unplaced;

pub(crate) use entries::LINK_OPERATIONS;
pub use entries::Trouble;
pub use file::File;
pub use trash::TrashEntry;
