//! Writes, reads and rebuilds one segment across nodes. It knows no catalog: callers say where the
//! columns are, and hear which nodes failed them.
//!
//! Every call to a node goes through the trait [`Nodes`], which [`grpc`] implements.
//!
//! Internal to Regrow: this crate's API may change in any release.

mod bands;
mod codec;
mod coder;
pub mod disk_time;
mod gather;
pub mod grpc;
mod nodes;
mod order;
mod peer;
mod queue;
mod read;
mod rebuild;
mod room;
mod share;
mod slice;
mod write;

pub use codec::{Codec, Codecs, Layout, slowly};
pub use nodes::{
    Identity, Listed, Network, Nodes, Part, PeerTraffic, Prober, ScrubProgress, Sink, Source,
    Stripe, User,
};
pub use order::{Order, Outcome, Pace, Purpose, Stopped, plan_for};
pub use peer::{Failure, Fault, FaultKind, Holder, Level, Peer};
pub use read::{ReadBytes, ReadTraffic, Reader, Unreadable, verify_column};
pub use rebuild::rebuild;
pub use share::Share;
pub use slice::{Proof, Slice};
pub use write::{Target, Writer};
