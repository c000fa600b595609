//! The gRPC calls that carry object data, on the same wire format as tonic's but without its copies.
//!
//! tonic copies every message into a buffer to send it, and into another to receive it. Here a
//! message's *payload*, its one large field, goes to HTTP/2 as it is, and arrives as the frames
//! that HTTP/2 read. Either end may be any other gRPC library.

mod inbound;
mod message;
mod method;
mod methods;
mod outbound;
mod pieces;
#[cfg(test)]
mod tests;

pub use self::inbound::{Inbound, Received};
pub use self::message::Carrier;
pub use self::method::{Answers, only};
pub use self::methods::{GET, PROJECT, PUT, PUT_COLUMN, READ_COLUMN, READ_SLICE};
pub use self::pieces::Pieces;
