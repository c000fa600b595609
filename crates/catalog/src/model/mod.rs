//! The one model of everything that the nodes can bring back. It does no I/O.
//!
//! A *record* is a list of entries. An *entry* says what a *slot* holds, such as the key of an
//! object, and of all entries of a slot the one with the highest *stamp* wins. A version of an
//! object names its bytes as *extents* of *blobs*, which never change and may be shared.

mod blob;
mod cipher;
mod entry;
mod lifecycle;
mod lock;
mod pool;
mod ranges;
mod rank;
mod record;
mod version;

pub use blob::{Blob, Extent, join, slice};
pub use cipher::{Cipher, Master, PIECE_BYTES, Run, TAG_BYTES, sealed_bytes};
pub use entry::{Entry, Members, Slot, Stamp, UploadName, Value};
pub use lifecycle::{DAY_MS, Expiry, Rule, Subject, days_after};
pub use lock::{LAST_UNIX_MS, Lock, Mode, Now, Retention};
pub use pool::{DefaultRetention, PoolSettings, Protection, Versioning};
pub use ranges::Ranges;
pub use rank::{Rank, VersionName};
pub use record::{Place, Record};
pub use version::{ETAG, Labels, Origin, Part, Summary, Version};
