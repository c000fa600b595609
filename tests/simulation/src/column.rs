//! The contents of a column file, in memory.

use bytes::Bytes;
use regrow_segment::{Part, Share, Stripe};
use regrow_types::checksum::ChecksumTable;
use regrow_types::{ColumnId, SegmentDescription};

pub struct Column {
    pub description: SegmentDescription,
    stripes: Vec<Bytes>,
    table: ChecksumTable,
}

impl Column {
    pub fn new(id: ColumnId, description: SegmentDescription, stripes: Vec<Bytes>) -> Self {
        let mut table = ChecksumTable::default();
        for stripe in &stripes {
            table.push_stripe(stripe, description.geometry.sub_chunks());
        }
        let expected = description.checksums[usize::from(id.index)];
        assert_eq!(table.column_checksum(), expected, "column {id} is sealed with wrong bytes");
        Self { description, stripes, table }
    }

    pub fn stripe(&self, index: usize, part: &Part) -> Stripe {
        let geometry = self.description.geometry;
        let whole = &self.stripes[index];
        let size = geometry.sub_chunk_bytes(index);
        let read = |sub_chunks: &[usize]| {
            sub_chunks
                .iter()
                .map(|&read| &whole[read * size..][..size])
                .collect::<Vec<_>>()
                .concat()
        };
        match part {
            Part::Whole => {
                let checksum_table = self.table.as_bytes().to_vec();
                Stripe { data: whole.clone().into(), checksum_table, ..Stripe::default() }
            }
            Part::Fragments(projection) => {
                let mut share = Share::fragment(geometry, projection.clone());
                let ranges = share.ranges();
                for (stripe, bytes) in self.stripes.iter().enumerate() {
                    share.pick(&ranges, geometry.column_range(stripe).start, bytes);
                }
                let fragment = std::iter::from_fn(|| share.pop()).nth(index).unwrap();
                Stripe { data: fragment.into(), ..Stripe::default() }
            }
            Part::Slice(slice) => {
                slice.check(geometry).unwrap();
                let read = read(&slice.sub_chunks(geometry));
                let (data, proof) = slice.cut(geometry, &self.table, &read).unwrap();
                Stripe { data: Bytes::from(data).into(), proof, ..Stripe::default() }
            }
        }
    }
}
