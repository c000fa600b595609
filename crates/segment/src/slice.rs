//! Some bytes of one stripe of a column, and the proof that they are the bytes that were written.
//!
//! CRCs combine. The node cuts the sub-chunks at the ends of the ranges, and sends the CRC of every
//! piece and of the checksum table before and after them. The reader joins these into the column's
//! write-time checksum, and compares the bytes with their pieces' CRCs.

use std::ops::Range;

use regrow_codec::Projection;
use regrow_types::checksum::{self, ChecksumTable, Crc64, crc32c};
use regrow_types::{Geometry, Invalid};

#[derive(Debug, Clone)]
pub struct Slice {
    pub stripe: usize,
    /// Ascending, and counted from the column's start in that stripe.
    pub ranges: Vec<Range<usize>>,
    /// If there is one, the ranges are the same bytes of each sub-chunk that it reads, and their
    /// projection is sent. It must be [provable](Slice::can_prove).
    pub projection: Option<Projection>,
}

#[derive(Debug, Clone, Default)]
pub struct Proof {
    pub table_before: u64,
    /// From the first sub-chunk that a range touches to the last.
    pub pieces: Vec<u32>,
    pub table_after: u64,
}

/// A part of one sub-chunk that lies wholly inside a range, or wholly outside all.
struct Piece {
    sub_chunk: usize,
    /// Within the sub-chunk.
    bytes: Range<usize>,
    is_wanted: bool,
}

/// The length and the CRC of some bytes.
#[derive(Clone, Copy, Default)]
struct Digest {
    bytes: usize,
    crc: u32,
}

impl Digest {
    fn append(&mut self, bytes: usize, crc: u32) {
        self.crc = checksum::join_crc32c(self.crc, crc, bytes);
        self.bytes += bytes;
    }
}

impl Slice {
    /// A CRC follows sums of bytes, but not their multiples.
    pub fn can_prove(projection: &Projection) -> bool {
        projection.rows().iter().all(|&coefficient| coefficient <= 1)
    }

    /// A slice from a peer must pass this before anything else is done with it.
    pub fn check(&self, geometry: Geometry) -> Result<(), Invalid> {
        let mut end = 0;
        let are_ascending = self.ranges.iter().all(|range| {
            let follows = end <= range.start && range.start < range.end;
            end = range.end;
            follows
        });
        let are_few = (1..=4 * geometry.sub_chunks()).contains(&self.ranges.len());
        let are_inside =
            self.stripe < geometry.stripes() && end <= geometry.column_stripe_bytes(self.stripe);
        if are_ascending && are_few && are_inside {
            Ok(())
        } else {
            Err(Invalid("the ranges do not fit the column".to_owned()))
        }
    }

    /// How many bytes the node sends.
    pub fn sent_bytes(&self) -> usize {
        let bytes: usize = self.ranges.iter().map(Range::len).sum();
        match &self.projection {
            Some(projection) => bytes / projection.reads().len() * projection.fragment_sub_chunks(),
            None => bytes,
        }
    }

    /// The sub-chunks that the node must read, ascending.
    pub fn sub_chunks(&self, geometry: Geometry) -> Vec<usize> {
        let size = geometry.sub_chunk_bytes(self.stripe);
        let touched = |range: &Range<usize>| range.start / size..range.end.div_ceil(size);
        let mut sub_chunks: Vec<usize> = self.ranges.iter().flat_map(touched).collect();
        sub_chunks.dedup();
        sub_chunks
    }

    /// The node's part. `read` is its [`sub_chunks`](Self::sub_chunks), one after the other.
    pub fn cut(
        &self,
        geometry: Geometry,
        table: &ChecksumTable,
        read: &[u8],
    ) -> Result<(Vec<u8>, Proof), Invalid> {
        let size = geometry.sub_chunk_bytes(self.stripe);
        let first_position = self.stripe * geometry.sub_chunks();
        let sub_chunks = self.sub_chunks(geometry);
        let mut data = Vec::with_capacity(self.ranges.iter().map(Range::len).sum());
        let mut crcs = Vec::new();
        for Piece { sub_chunk, bytes, is_wanted } in self.pieces(size) {
            let start = sub_chunks.partition_point(|&read| read < sub_chunk) * size;
            let contents = || &read[start..][bytes.clone()];
            let is_whole = bytes.len() == size;
            crcs.push(if is_whole {
                table.entry(first_position + sub_chunk)
            } else {
                crc32c(contents())
            });
            if is_wanted {
                data.extend_from_slice(contents());
            }
        }
        if let Some(projection) = &self.projection {
            let mut fragment = vec![0; self.sent_bytes()];
            projection.apply(&data, &mut fragment).map_err(|error| Invalid(error.to_string()))?;
            data = fragment;
        }
        let entries = self.table_range(geometry);
        let proof = Proof {
            table_before: Crc64::of(&table.as_bytes()[..entries.start]),
            pieces: crcs,
            table_after: Crc64::of(&table.as_bytes()[entries.end..]),
        };
        Ok((data, proof))
    }

    /// The reader's part: whether `data` is this slice of the column with `column_checksum`.
    pub fn verify(
        &self,
        geometry: Geometry,
        column_checksum: u64,
        data: &[u8],
        proof: &Proof,
    ) -> bool {
        let pieces = self.pieces(geometry.sub_chunk_bytes(self.stripe));
        if pieces.len() != proof.pieces.len() || data.len() != self.sent_bytes() {
            return false;
        }
        let pieces: Vec<_> = pieces.iter().zip(&proof.pieces).collect();
        let mut entries = Vec::new();
        let mut wanted_parts = Vec::new();
        for of_one_sub_chunk in pieces.chunk_by(|a, b| a.0.sub_chunk == b.0.sub_chunk) {
            let mut whole = Digest::default();
            let mut wanted = Digest::default();
            for &(piece, &crc) in of_one_sub_chunk {
                whole.append(piece.bytes.len(), crc);
                if piece.is_wanted {
                    wanted.append(piece.bytes.len(), crc);
                }
            }
            entries.extend(whole.crc.to_le_bytes());
            wanted_parts.extend((wanted.bytes > 0).then_some(wanted));
        }
        let after_bytes = ChecksumTable::bytes_for(geometry) - self.table_range(geometry).end;
        let so_far = Crc64::join(proof.table_before, Crc64::of(&entries), entries.len());
        if Crc64::join(so_far, proof.table_after, after_bytes) != column_checksum {
            return false;
        }
        let sent_parts = match &self.projection {
            Some(projection) => project(projection, &wanted_parts),
            None => wanted_parts,
        };
        let mut rest = data;
        sent_parts.iter().all(|part| rest.split_off(..part.bytes).map(crc32c) == Some(part.crc))
    }

    /// The bytes of the checksum table that the pieces cover.
    fn table_range(&self, geometry: Geometry) -> Range<usize> {
        let size = geometry.sub_chunk_bytes(self.stripe);
        let span = self.span(size);
        let offset = |byte: usize| {
            (self.stripe * geometry.sub_chunks() + byte / size) * ChecksumTable::ENTRY_BYTES
        };
        offset(span.start)..offset(span.end)
    }

    /// From the start of the first sub-chunk that is touched to the end of the last.
    fn span(&self, size: usize) -> Range<usize> {
        let end = self.ranges[self.ranges.len() - 1].end;
        self.ranges[0].start / size * size..end.next_multiple_of(size)
    }

    fn pieces(&self, size: usize) -> Vec<Piece> {
        let span = self.span(size);
        let borders =
            self.ranges.iter().flat_map(|range| [(range.start, false), (range.end, true)]);
        let mut pieces = Vec::new();
        let mut at = span.start;
        for (border, is_wanted) in borders.chain([(span.end, false)]) {
            while at < border {
                let length = (size - at % size).min(border - at);
                let bytes = at % size..at % size + length;
                pieces.push(Piece { sub_chunk: at / size, bytes, is_wanted });
                at += length;
            }
        }
        pieces
    }
}

/// The digests of a fragment's sub-chunks, from those of the sub-chunks that were added up for it.
fn project(projection: &Projection, parts: &[Digest]) -> Vec<Digest> {
    let bytes = parts[0].bytes;
    // Less that of as many zeros, a CRC is linear.
    let of_zeros = checksum::crc32c_of_zeros(bytes);
    let linear: Vec<u8> =
        parts.iter().flat_map(|part| (part.crc ^ of_zeros).to_le_bytes()).collect();
    let mut sums = vec![0; projection.fragment_sub_chunks() * size_of::<u32>()];
    projection.apply(&linear, &mut sums).expect("there is a part for each sub-chunk that it reads");
    let digest = |sum: &[u8; 4]| Digest { bytes, crc: u32::from_le_bytes(*sum) ^ of_zeros };
    sums.as_chunks().0.iter().map(digest).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Three stripes of four sub-chunks, the last of them short.
    fn column() -> (Geometry, Vec<Vec<u8>>, ChecksumTable) {
        let geometry = Geometry::full(4, 2, 4, 0);
        let stripe_bytes = geometry.full_stripe_data_bytes() as u64;
        let geometry = Geometry::try_from((2 * stripe_bytes + 80, 2, 4, 4096)).unwrap();
        let mut table = ChecksumTable::default();
        let mut stripes = Vec::new();
        for stripe in 0..3 {
            let bytes = 0..geometry.column_stripe_bytes(stripe);
            stripes.push(
                bytes.map(|at| crc32c(&(at + stripe).to_le_bytes()) as u8).collect::<Vec<_>>(),
            );
            table.push_stripe(&stripes[stripe], 4);
        }
        (geometry, stripes, table)
    }

    fn slices() -> Vec<Slice> {
        let plain = |stripe, ranges: &[(usize, usize)]| Slice {
            stripe,
            ranges: ranges.iter().map(|&(start, end)| start..end).collect(),
            projection: None,
        };
        let summed = |slice| Slice { projection: Projection::new(4, 2, 2, &[1, 1]).ok(), ..slice };
        vec![
            plain(0, &[(0, 1)]),
            plain(1, &[(4090, 4100)]),
            plain(1, &[(5, 9), (9, 12), (3 * 4096, 3 * 4096 + 7)]),
            plain(2, &[(0, 40)]),
            plain(2, &[(39, 40)]),
            summed(plain(2, &[(0, 40)])),
            summed(plain(2, &[(0, 2), (7, 12), (17, 22), (27, 32), (37, 40)])),
        ]
    }

    #[test]
    fn a_slice_is_proved_and_no_changed_bit_of_it_or_its_proof_is() {
        let (geometry, stripes, table) = column();
        for slice in slices() {
            slice.check(geometry).unwrap();
            let size = geometry.sub_chunk_bytes(slice.stripe);
            let stripe = &stripes[slice.stripe];
            let read =
                slice.sub_chunks(geometry).into_iter().map(|it| &stripe[it * size..][..size]);
            let (data, proof) =
                slice.cut(geometry, &table, &read.collect::<Vec<_>>().concat()).unwrap();
            let holds = |data: &[u8], proof: &Proof| {
                slice.verify(geometry, table.column_checksum(), data, proof)
            };
            assert!(holds(&data, &proof), "{slice:?}");
            if slice.projection.is_none() {
                assert!(
                    data.iter().eq(slice.ranges.iter().flat_map(|range| &stripe[range.clone()]))
                );
            }

            for position in 0..data.len() {
                let mut wrong = data.clone();
                wrong[position] ^= 1;
                assert!(!holds(&wrong, &proof), "byte {position} of {slice:?}");
            }
            for position in 0..proof.pieces.len() {
                let mut wrong = proof.clone();
                wrong.pieces[position] ^= 1;
                assert!(!holds(&data, &wrong), "piece {position} of {slice:?}");
            }
            assert!(!holds(&data[1..], &proof));
            assert!(!holds(&data, &Proof { table_before: !proof.table_before, ..proof.clone() }));
            assert!(!holds(&data, &Proof { table_after: !proof.table_after, ..proof.clone() }));
            assert!(!holds(&data, &Proof::default()));
        }
    }

    #[test]
    fn the_right_answer_for_another_place_is_refused() {
        let (geometry, stripes, table) = column();
        let at = |stripe, range| Slice { stripe, ranges: vec![range], projection: None };
        let (data, proof) = at(0, 10..20).cut(geometry, &table, &stripes[0][..4096]).unwrap();
        for other in [at(1, 10..20), at(0, 11..21), at(0, 4106..4116)] {
            assert!(!other.verify(geometry, table.column_checksum(), &data, &proof), "{other:?}");
        }
    }

    #[test]
    fn ranges_that_do_not_fit_the_column_are_refused() {
        let (geometry, ..) = column();
        for (stripe, ends) in [
            (3, &[(0, 1)][..]),
            (usize::MAX, &[(0, 1)]),
            (2, &[(0, 41)]),
            (0, &[]),
            (0, &[(4, 4)]),
            (0, &[(5, 4)]),
            (0, &[(0, 5), (4, 6)]),
        ] {
            let ranges = ends.iter().map(|&(start, end)| start..end).collect();
            assert!(
                Slice { stripe, ranges, projection: None }.check(geometry).is_err(),
                "{ends:?}"
            );
        }
    }
}
