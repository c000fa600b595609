//! The three checksums: of a sub-chunk, of a column and of an object.

use crc_fast::{CrcAlgorithm, Digest};

use crate::Geometry;

/// CRC-32C, which guards each sub-chunk and each piece of metadata.
pub fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::checksum(CrcAlgorithm::Crc32Iscsi, bytes) as u32
}

/// The CRC-32C of two pieces together, from those of each.
pub fn join_crc32c(first: u32, second: u32, second_bytes: usize) -> u32 {
    shift(CrcAlgorithm::Crc32Iscsi, first.into(), second_bytes) as u32 ^ second
}

pub fn crc32c_of_zeros(bytes: usize) -> u32 {
    join_crc32c(!0, !0, bytes)
}

/// What a CRC's register holds after some zeros. At the lengths of sub-chunks, feeding them is
/// faster than `crc_fast::checksum_combine`.
fn shift(algorithm: CrcAlgorithm, register: u64, zeros: usize) -> u64 {
    static ZEROS: [u8; 4096] = [0; 4096];
    if register == 0 {
        return 0;
    }
    let mut digest = Digest::new_with_init_state(algorithm, register);
    for start in (0..zeros).step_by(ZEROS.len()) {
        digest.update(&ZEROS[..ZEROS.len().min(zeros - start)]);
    }
    digest.get_state()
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

    /// The checksum of two pieces together, from those of each.
    pub fn join(first: u64, second: u64, second_bytes: usize) -> u64 {
        shift(CrcAlgorithm::Crc64Nvme, first, second_bytes) ^ second
    }

    /// As [`join`](Self::join), in a time that hardly depends on the length.
    pub fn join_long(first: u64, second: u64, second_bytes: u64) -> u64 {
        crc_fast::checksum_combine(CrcAlgorithm::Crc64Nvme, first, second, second_bytes)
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

    /// The length of a column's table.
    pub fn bytes_for(geometry: Geometry) -> usize {
        geometry.stripes() * geometry.sub_chunks() * Self::ENTRY_BYTES
    }

    pub fn from_bytes(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Adds the `sub_chunks` equal parts of `stripe`, which must not be empty.
    pub fn push_stripe(&mut self, stripe: &[u8], sub_chunks: usize) {
        self.push_pieces([stripe], stripe.len().div_ceil(sub_chunks));
    }

    /// Adds the sub-chunks that `pieces` make up, wherever those are cut.
    pub fn push_pieces<'a>(
        &mut self,
        pieces: impl IntoIterator<Item = &'a [u8]>,
        sub_chunk_bytes: usize,
    ) {
        let mut begun: Option<Digest> = None;
        for mut piece in pieces {
            while !piece.is_empty() {
                let has_bytes = begun.as_ref().map_or(0, |digest| digest.get_amount() as usize);
                let (part, rest) = piece.split_at(piece.len().min(sub_chunk_bytes - has_bytes));
                piece = rest;
                if part.len() == sub_chunk_bytes {
                    self.0.extend(crc32c(part).to_le_bytes());
                    continue;
                }
                begun.get_or_insert_with(|| Digest::new(CrcAlgorithm::Crc32Iscsi)).update(part);
                let ended = begun.take_if(|_| has_bytes + part.len() == sub_chunk_bytes);
                self.0.extend(ended.iter().flat_map(|it| (it.finalize() as u32).to_le_bytes()));
            }
        }
        assert!(begun.is_none(), "the pieces end in the middle of a sub-chunk");
    }

    /// Whether `sub_chunk` is the one recorded at `position`, counted from the column's start.
    pub fn matches(&self, position: usize, sub_chunk: &[u8]) -> bool {
        let start = position * Self::ENTRY_BYTES;
        self.0.get(start..start + Self::ENTRY_BYTES) == Some(&crc32c(sub_chunk).to_le_bytes())
    }

    /// Whether it has the entries of `part`, from `position` on.
    pub fn contains_at(&self, position: usize, part: &Self) -> bool {
        self.0.get(position * Self::ENTRY_BYTES..).is_some_and(|rest| rest.starts_with(&part.0))
    }

    /// The checksum at `position`, which must be in the table.
    pub fn entry(&self, position: usize) -> u32 {
        u32::from_le_bytes(self.0.as_chunks().0[position])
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
    fn the_checksums_of_two_pieces_join_to_that_of_the_whole() {
        let whole: Vec<u8> = (0..10_000u32).map(|at| (at * at / 7) as u8).collect();
        for cut in [0, 1, 1808, 5904, 9999, 10_000] {
            let (first, second) = whole.split_at(cut);
            assert_eq!(join_crc32c(crc32c(first), crc32c(second), second.len()), crc32c(&whole));
            assert_eq!(
                Crc64::join(Crc64::of(first), Crc64::of(second), second.len()),
                Crc64::of(&whole)
            );
            assert_eq!(
                Crc64::join_long(Crc64::of(first), Crc64::of(second), second.len() as u64),
                Crc64::of(&whole)
            );
            assert_eq!(crc32c_of_zeros(cut), crc32c(&vec![0; cut]));
        }
    }

    #[test]
    fn a_table_is_the_same_wherever_the_pieces_are_cut() {
        let stripe = b"aaaabbbbccccdddd";
        let mut whole = ChecksumTable::default();
        whole.push_stripe(stripe, 4);
        for first in 0..=stripe.len() {
            for second in first..=stripe.len() {
                let mut table = ChecksumTable::default();
                table.push_pieces([&stripe[..first], &stripe[first..second], &stripe[second..]], 4);
                assert_eq!(table, whole);
            }
        }
        let mut middle = ChecksumTable::default();
        middle.push_stripe(b"bbbbcccc", 2);
        let found: Vec<usize> = (0..6).filter(|&at| whole.contains_at(at, &middle)).collect();
        assert_eq!(found, [1]);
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
