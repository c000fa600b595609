//! What both directions know of a message.

use bytes::Bytes;
use hyper::HeaderMap;
use tonic::Status;

/// A flag for compression, and the length of the message.
pub const PREFIX_BYTES: usize = 5;
/// Less than this is copied. That is cheaper than a frame of its own, and keeps no large buffer alive.
pub const LEAST_SHARED_BYTES: usize = 32 << 10;

/// A message of a bulk call.
pub trait Carrier: prost::Message + Default + 'static {
    /// The number of the payload's field, which is below 16.
    const PAYLOAD_FIELD: Option<u8> = None;

    fn take_payload(&mut self) -> Option<Bytes> {
        None
    }
}

/// The status in a call's headers or trailers. Its details go unread, since bad ones make tonic panic.
pub fn status_in(headers: &mut HeaderMap) -> Option<Status> {
    headers.remove(Status::GRPC_STATUS_DETAILS);
    Status::from_header_map(headers)
}

/// The byte with which protobuf starts the payload of `M`: its number, and that a length follows.
pub fn payload_key<M: Carrier>() -> Option<u8> {
    M::PAYLOAD_FIELD.map(|field| field << 3 | 2)
}
