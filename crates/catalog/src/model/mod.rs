//! The one model of everything that the nodes can bring back. It does no I/O.
//!
//! A *record* is a list of entries. An *entry* says what a *slot* holds, such as the key of an
//! object, and of all entries of a slot the one with the highest *stamp* wins. A version of an
//! object names its bytes as *extents* of *blobs*, which never change and may be shared.

mod blob;
mod entry;
mod ranges;
mod record;
mod version;

pub use blob::{Blob, Extent, join, slice};
pub use entry::{Entry, Members, PoolSettings, Slot, Stamp, UploadName, Value};
pub use ranges::Ranges;
pub use record::{Place, Record};
pub use version::{ETAG, Labels, Origin, Part, Summary, Version};
