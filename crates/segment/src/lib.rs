//! Writes, reads and rebuilds one segment across nodes. It knows no catalog: callers say where the
//! columns are, and hear which nodes failed them.
//!
//! Internal to Regrow: this crate's API may change in any release.

mod codec;
mod gather;
mod inflow;
mod links;
mod peer;
mod read;
mod rebuild;
mod remote;
mod sink;
mod write;

pub use codec::{Codec, Codecs, Layout};
pub use links::{Links, PeerTraffic};
pub use peer::{Failure, Fault, FaultKind, Holder, Peer};
pub use read::{Reader, Unreadable, verify_column};
pub use rebuild::{Order, Outcome, Pace, Stopped, rebuild};
pub use remote::{decode_order, encode_outcome, encode_traffic, rebuild_on_target};
pub use sink::{Purpose, RemoteSink, Sink};
pub use write::Writer;
