//! What a record says of a version that is encrypted. Only coordinators have the keys to use it.

use std::fmt;

use regrow_types::Printable;
use serde::{Deserialize, Serialize};

/// The plain bytes that are encrypted and authenticated together.
pub const PIECE_BYTES: u64 = 32 << 10;
/// What follows each piece.
pub const TAG_BYTES: u64 = 16;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cipher {
    /// The key that has wrapped the version's own.
    pub master: Master,
    pub wrapped_key: Vec<u8>,
    /// In order. The extents hold their pieces, each with its tag.
    pub runs: Vec<Run>,
}

/// The name of a master key, and what tells it from another of that name.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Master {
    pub fingerprint: [u8; 8],
    pub name: String,
}

/// The data of one put or part. Only its last piece may be short.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Run {
    /// Random, since all parts of an upload have one key. With a piece's number it is the nonce.
    pub salt: u64,
    pub size: u64,
}

impl Master {
    /// A key may be given another name.
    pub fn is(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint
    }
}

impl fmt::Display for Master {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", Printable(&self.name))
    }
}

/// What a run of `size` bytes takes with its tags.
pub fn sealed_bytes(size: u64) -> u64 {
    size.saturating_add(size.div_ceil(PIECE_BYTES) * TAG_BYTES)
}
