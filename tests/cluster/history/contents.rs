//! Objects that say which version they are, so that a read needs no table to check them.

use bytes::Bytes;
use regrow_harness::data;

use super::record::Version;

/// The attribute that holds the number of the write.
pub const WRITE: &str = "write";

/// The bytes start with their number and their length, and the rest follows from those.
pub fn make(number: u32, length: usize) -> Bytes {
    let head = [number.to_le_bytes(), (length as u32).to_le_bytes()].concat();
    [&head, &data(number.into(), length)[head.len()..]].concat().into()
}

/// Panics unless `bytes` are all the bytes of one write.
pub fn identify(write: &str, bytes: &[u8]) -> Version {
    let contents = u32::from_le_bytes(*bytes.first_chunk().expect("no object is this short"));
    assert!(make(contents, bytes.len()) == bytes, "write {write} has bytes that nobody stored");
    Version {
        write: write.parse().expect("each object has its attribute"),
        contents: Some(contents),
    }
}
