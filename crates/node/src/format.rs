//! The node's stored formats. Frozen: a change needs a new version beside these. Version 2 is that
//! of a wide column, and differs from version 1 only in the mark in its geometry.
//!
//! Each kind of file ends in an envelope: a postcard body, its length (u32), the version (u16), a
//! CRC-32C of those three, and eight bytes of magic. Numbers are little-endian. It comes last
//! because a column's size and checksums are known only once the column has streamed past.

use regrow_types::checksum::crc32c;
use regrow_types::{ClusterId, ColumnId, DiskId, Fence, NodeName, RecordId, SegmentDescription};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::{DiskError, Result};

const NEWEST_VERSION: u16 = 2;
/// The part of an envelope after its body.
pub const TAIL_BYTES: usize = 18;
/// Twice the longest record, which is that of an object of 10,000 parts.
pub const MOST_BODY_BYTES: usize = 2 << 20;

pub trait Body: Serialize + DeserializeOwned {
    const MAGIC: &[u8; 8];

    /// The earliest that can hold it.
    fn version(&self) -> u16 {
        1
    }
}

/// Follows a column's stripes and its checksum table.
#[derive(Debug, Serialize, Deserialize)]
pub struct ColumnFooter {
    pub cluster: ClusterId,
    pub id: ColumnId,
    pub segment: SegmentDescription,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RecordFile {
    pub cluster: ClusterId,
    pub id: RecordId,
    pub body: Vec<u8>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct IdentityFile {
    pub name: NodeName,
    pub disk: DiskId,
    pub seen: Option<Fence>,
}

impl Body for ColumnFooter {
    const MAGIC: &[u8; 8] = b"REGROWCO";

    fn version(&self) -> u16 {
        if self.segment.geometry.is_wide() { 2 } else { 1 }
    }
}

impl Body for RecordFile {
    const MAGIC: &[u8; 8] = b"REGROWRE";
}

impl Body for IdentityFile {
    const MAGIC: &[u8; 8] = b"REGROWID";
}

pub fn seal<B: Body>(body: &B) -> Vec<u8> {
    let mut bytes = postcard::to_stdvec(body).expect("plain data serialises");
    bytes.extend((bytes.len() as u32).to_le_bytes());
    bytes.extend(body.version().to_le_bytes());
    bytes.extend(crc32c(&bytes).to_le_bytes());
    bytes.extend(B::MAGIC);
    bytes
}

/// The length of the envelope that ends in `tail`.
pub fn envelope_bytes(tail: &[u8; TAIL_BYTES]) -> Result<usize> {
    let body_bytes = u32::from_le_bytes([tail[0], tail[1], tail[2], tail[3]]) as usize;
    if body_bytes > MOST_BODY_BYTES {
        return Err(DiskError::damaged("its description has an impossible length"));
    }
    Ok(body_bytes + TAIL_BYTES)
}

pub fn unseal<B: Body>(envelope: &[u8]) -> Result<B> {
    let (body, tail) = envelope
        .split_last_chunk::<TAIL_BYTES>()
        .ok_or_else(|| DiskError::damaged("it is too short"))?;
    if !tail.ends_with(B::MAGIC) {
        return Err(DiskError::damaged("it does not end in the magic bytes"));
    }
    if crc32c(&envelope[..body.len() + 6]).to_le_bytes() != tail[6..10] {
        return Err(DiskError::damaged("its description fails its checksum"));
    }
    match u16::from_le_bytes([tail[4], tail[5]]) {
        1..=NEWEST_VERSION => postcard::from_bytes(body)
            .map_err(|_| DiskError::damaged("its description makes no sense")),
        other => Err(DiskError::Newer(other)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_version_is_not_mistaken_for_damage() {
        let mut bytes = seal(&RecordFile {
            cluster: ClusterId::default(),
            id: RecordId::default(),
            body: vec![1],
        });
        let version = bytes.len() - TAIL_BYTES + 4;
        bytes[version] = 3;
        assert!(matches!(unseal::<RecordFile>(&bytes), Err(DiskError::Damaged(_))));
        let checksum = crc32c(&bytes[..version + 2]).to_le_bytes();
        bytes[version + 2..version + 6].copy_from_slice(&checksum);
        assert!(matches!(unseal::<RecordFile>(&bytes), Err(DiskError::Newer(3))));
    }
}
