//! The limits that clients and daemons must agree on.

/// The longest object key, in bytes of UTF-8.
pub const KEY_BYTES: usize = 1024;

/// The most attributes on one object.
pub const ATTRIBUTE_COUNT: usize = 32;

/// The most bytes in the names and values of one object's attributes together.
pub const ATTRIBUTE_BYTES: usize = 2048;

/// The most data in one message: a column's share of one stripe, or a piece of an upload.
pub const PAYLOAD_BYTES: usize = 4 << 20;

/// The largest gRPC message: a full payload, and room for the fields around it.
pub const MESSAGE_BYTES: usize = PAYLOAD_BYTES + (1 << 20);

/// The most object data in one segment.
pub const SEGMENT_BYTES: u64 = 256 << 20;

/// The most columns in one segment.
pub const COLUMNS: usize = 32;

/// A cap on the stored form of a code, far above any that exists.
pub const CODE_BYTES: usize = 16 << 10;
