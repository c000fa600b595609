//! What the catalog stores beside the records themselves.
//!
//! A value is one byte of version and then postcard, which has no field names: the order of the
//! fields and variants is the format. To change a row after its release takes a migration.

mod cluster;
mod data;
mod encoding;
mod files;
mod jobs;
mod lifecycle;
mod objects;

pub use cluster::{Baseline, Cluster, Duty, Gap, Inventory, Leader, Node, Session};
pub use data::{Held, Kept, Placement, Reference, Relocation, Segment, Shape, Usage, Writing};
pub(crate) use encoding::encode_as;
pub use encoding::{FORMAT, decode, encode};
pub use files::{Stray, Trash};
pub use jobs::{Compacted, Job, JobDetails, JobState, Steering, Tally, Task, Traffic};
pub use lifecycle::{Schedule, Sweep};
pub use objects::{Current, Gist, Head, Pool, RecordState, Superseded};
