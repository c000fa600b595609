//! The contents of a column file, in memory.

use bytes::Bytes;
use regrow_codec::Projection;
use regrow_segment::Stripe;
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

    pub fn stripe(&self, index: usize, projection: Option<&Projection>) -> Stripe {
        let whole = &self.stripes[index];
        let Some(projection) = projection else {
            return Stripe { data: whole.clone(), checksum_table: self.table.as_bytes().to_vec() };
        };
        let size = self.description.geometry.sub_chunk_bytes(index);
        let reads = projection.reads().iter().map(|&read| &whole[read * size..][..size]);
        let mut fragment = vec![0; projection.fragment_sub_chunks() * size];
        projection.apply(&reads.collect::<Vec<_>>().concat(), &mut fragment).unwrap();
        Stripe { data: fragment.into(), checksum_table: Vec::new() }
    }
}
