//! Identifiers. All are random, so that ids made before and after the loss of a catalog never meet.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Invalid;

macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident, $bytes:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub [u8; $bytes]);

        impl $name {
            pub fn random() -> Self {
                let mut bytes = [0; $bytes];
                getrandom::fill(&mut bytes).expect("the system has a source of randomness");
                Self(bytes)
            }

            pub fn from_slice(bytes: &[u8]) -> Result<Self, Invalid> {
                bytes.try_into().map(Self).map_err(|_| {
                    Invalid(format!("a {} is {} bytes, not {}", stringify!($name), $bytes, bytes.len()))
                })
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = Invalid;

            fn from_str(text: &str) -> Result<Self, Invalid> {
                let digit = |byte: &u8| char::from(*byte).to_digit(16);
                let bytes: Option<Vec<u8>> = text
                    .as_bytes()
                    .chunks(2)
                    .map(|pair| Some((digit(&pair[0])? * 16 + digit(pair.get(1)?)?) as u8))
                    .collect();
                Self::from_slice(&bytes.ok_or_else(|| Invalid(format!("{text:?} is not hexadecimal")))?)
            }
        }
    };
}

random_id!(ClusterId, 16);
random_id!(PoolId, 8);
random_id!(
    /// A node's data directory. A node that returns empty has its old name and a new disk.
    DiskId,
    8
);
random_id!(
    /// One run of one daemon.
    SessionId,
    8
);
random_id!(
    /// A list of committed changes, which nodes keep as a file.
    RecordId,
    12
);
random_id!(
    /// One put or copy of an object. An upload in parts has the id that its object will have.
    VersionId,
    12
);
random_id!(
    /// Bytes that were written together.
    BlobId,
    12
);
random_id!(
    /// A blob's id followed by the segment's position in it, so a blob needs no list.
    SegmentId,
    16
);

impl SegmentId {
    pub fn new(blob: BlobId, position: u32) -> Self {
        let mut bytes = [0; 16];
        bytes[..12].copy_from_slice(&blob.0);
        bytes[12..].copy_from_slice(&position.to_be_bytes());
        Self(bytes)
    }

    pub fn blob(&self) -> BlobId {
        BlobId(std::array::from_fn(|index| self.0[index]))
    }

    pub fn position(&self) -> u32 {
        u128::from_be_bytes(self.0) as u32
    }
}

/// A column's number in its segment: from 0, data first.
pub type ColumnIndex = usize;

/// One placement of one column. A rebuilt or moved column gets a higher generation, so a late
/// delete of the old copy can never hit the new one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ColumnId {
    pub segment: SegmentId,
    pub index: u8,
    pub generation: u32,
}

impl ColumnId {
    /// Bytes that sort as the ids do.
    pub fn to_key(&self) -> Vec<u8> {
        [&self.segment.0[..], &[self.index], &self.generation.to_be_bytes()].concat()
    }

    pub fn from_key(key: &[u8]) -> Option<Self> {
        let (segment, rest) = key.split_first_chunk()?;
        let (&index, generation) = rest.split_first()?;
        let generation = u32::from_be_bytes(generation.try_into().ok()?);
        Some(Self { segment: SegmentId(*segment), index, generation })
    }
}

impl fmt::Display for ColumnId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.segment, self.index, self.generation)
    }
}

impl FromStr for ColumnId {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let parse = || {
            let (segment, rest) = text.split_once('.')?;
            let (index, generation) = rest.split_once('.')?;
            Some(Self {
                segment: segment.parse().ok()?,
                index: index.parse().ok()?,
                generation: generation.parse().ok()?,
            })
        };
        parse().ok_or_else(|| Invalid(format!("{text:?} is not SEGMENT.COLUMN.GENERATION")))
    }
}

/// The authority behind a change on a node.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fence {
    pub cluster: ClusterId,
    /// Rises each time a coordinator takes the lead. Nodes refuse lower ones than they have seen.
    pub epoch: u64,
    /// A catalog revision that is on disk. Nodes keep the highest, which exposes an old catalog.
    pub revision: u64,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_column_id_survives_its_text_and_key_forms() {
        let blob = BlobId::random();
        let id = ColumnId { segment: SegmentId::new(blob, 70_000), index: 13, generation: 300 };
        assert_eq!(id.to_string().parse(), Ok(id));
        assert_eq!(ColumnId::from_key(&id.to_key()), Some(id));
        assert_eq!((id.segment.blob(), id.segment.position()), (blob, 70_000));
    }

    #[test]
    fn malformed_ids_are_refused() {
        for text in ["", "0", "éé", "0123456789abcdeg", "0123456789abcdef00"] {
            assert!(text.parse::<DiskId>().is_err(), "{text}");
        }
    }
}
