//! The three checksums: of a sub-chunk, of a column and of an object.

use crc_fast::{CrcAlgorithm, Digest};

/// CRC-32C, which guards each sub-chunk and each piece of metadata.
pub fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::checksum(CrcAlgorithm::Crc32Iscsi, bytes) as u32
}

/// A running CRC-64/NVME, the checksum of a whole object.
#[derive(Debug, Clone)]
pub struct Crc64(Digest);

impl Default for Crc64 {
    fn default() -> Self {
        Self(Digest::new(CrcAlgorithm::Crc64Nvme))
    }
}

impl Crc64 {
    pub fn of(bytes: &[u8]) -> u64 {
        crc_fast::checksum(CrcAlgorithm::Crc64Nvme, bytes)
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn value(&self) -> u64 {
        self.0.finalize()
    }
}

/// The CRC-32C of each sub-chunk of a column, in order, little-endian.
///
/// A column's checksum is the CRC-64 of this table. So one pass over the data yields both, and
/// whoever knows the column's checksum can verify any part of it without trusting its node.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ChecksumTable(Vec<u8>);

impl ChecksumTable {
    pub const ENTRY_BYTES: usize = 4;

    pub fn from_bytes(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Adds the `sub_chunks` equal parts of `stripe`, which must not be empty.
    pub fn push_stripe(&mut self, stripe: &[u8], sub_chunks: usize) {
        for sub_chunk in stripe.chunks(stripe.len().div_ceil(sub_chunks)) {
            self.0.extend_from_slice(&crc32c(sub_chunk).to_le_bytes());
        }
    }

    /// Whether `sub_chunk` is the one recorded at `position`, counted from the column's start.
    pub fn matches(&self, position: usize, sub_chunk: &[u8]) -> bool {
        let start = position * Self::ENTRY_BYTES;
        self.0.get(start..start + Self::ENTRY_BYTES) == Some(&crc32c(sub_chunk).to_le_bytes())
    }

    pub fn column_checksum(&self) -> u64 {
        Crc64::of(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_algorithms_give_their_published_check_values() {
        assert_eq!(crc32c(b"123456789"), 0xe306_9283);
        let mut running = Crc64::default();
        running.update(b"1234");
        running.update(b"56789");
        assert_eq!(running.value(), 0xae8b_1486_0a79_9888);
    }

    #[test]
    fn a_table_knows_each_sub_chunk_by_position() {
        let mut table = ChecksumTable::default();
        table.push_stripe(b"aabb", 2);
        table.push_stripe(b"cd", 2);
        assert!(table.matches(1, b"bb") && table.matches(3, b"d"));
        assert!(!table.matches(0, b"bb") && !table.matches(4, b""));
    }
}
