//! The calls to nodes, over gRPC.

mod calls;
mod inflow;
mod links;
mod network;
mod orders;
mod sink;
mod source;

pub use network::GrpcNetwork;
pub use orders::{decode_order, encode_outcome, encode_traffic};
