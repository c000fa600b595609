//! The synthetic files of the simulated nodes. Each is worked out from its number when it is listed.
//!
//! A record has 50 objects in 5 full segments: 49 in one pack, and one of 4 segments.

use std::sync::Arc;

use regrow_catalog::model::{
    Blob, ETAG, Entry, Extent, Record, Slot, Stamp, Summary, Value, Version,
};
use regrow_catalog::rows::{self, Pool};
use regrow_cluster::groups::Groups;
use regrow_segment::Codecs;
use regrow_types::{
    BlobId, ColumnId, Geometry, RecordId, SegmentDescription, SegmentId, VersionId, limits,
};

const OBJECTS_PER_RECORD: u64 = 50;
const SEGMENTS_PER_RECORD: u64 = 5;
const COPIES: usize = 3;
const COLUMNS: usize = 8;
const PARITY_COLUMNS: usize = 2;

pub struct Contents {
    pool: Pool,
    geometry: Geometry,
    /// For each node, in the order of their ids: the numbers of its records, and its columns.
    pub shelves: Vec<(Vec<u64>, Vec<ColumnId>)>,
}

fn id<const BYTES: usize>(kind: u64, number: u64) -> [u8; BYTES] {
    let mut random = fastrand::Rng::with_seed(kind << 56 | number);
    std::array::from_fn(|_| random.u8(..))
}

pub fn record_id(number: u64) -> RecordId {
    RecordId(id(1, number))
}

/// Keys have 40 bytes, and the objects of one record are scattered over all of them.
pub fn key(number: u64) -> String {
    format!("{:016x}/{number:023}", u64::from_le_bytes(id(2, number)))
}

impl Contents {
    /// The segments go to the placement groups of `nodes`.
    pub fn new(pool: Pool, nodes: &[rows::Node], objects: u64) -> Self {
        let geometry =
            Codecs::default().get(&pool.code).unwrap().full_geometry(limits::SEGMENT_BYTES);
        let table = Groups::of(nodes.iter(), |_| true).table(COLUMNS, PARITY_COLUMNS).unwrap();
        let positions: std::collections::HashMap<_, _> =
            nodes.iter().enumerate().map(|(position, node)| (node.disk, position)).collect();
        let mut shelves = vec![(Vec::new(), Vec::new()); nodes.len()];
        let mut random = fastrand::Rng::with_seed(24);
        for record in 0..objects / OBJECTS_PER_RECORD {
            let first = random.usize(..nodes.len());
            (first..first + COPIES).for_each(|node| shelves[node % nodes.len()].0.push(record));
            let pack = SegmentId::new(BlobId(id(3, record)), 0);
            let large = (1..SEGMENTS_PER_RECORD as u32)
                .map(|count| SegmentId::new(BlobId(id(4, record)), count - 1));
            for segment in large.chain([pack]) {
                for (index, disk) in (0..).zip(table.members(random.u32(..table.count()))) {
                    shelves[positions[disk]].1.push(ColumnId { segment, index, generation: 1 });
                }
            }
        }
        for (records, columns) in &mut shelves {
            records.sort_by_cached_key(|&number| record_id(number));
            columns.sort_unstable();
        }
        Self { pool, geometry, shelves }
    }

    pub fn description(&self, segment: SegmentId) -> SegmentDescription {
        let mut random =
            fastrand::Rng::with_seed(u128::from_le_bytes(segment.0).rotate_left(32) as u64);
        let checksums = (0..COLUMNS).map(|_| random.u64(1..)).collect();
        SegmentDescription { code: self.pool.code.clone(), geometry: self.geometry, checksums }
    }

    pub fn record(&self, number: u64) -> Record {
        let segment_bytes = self.geometry.data_bytes();
        let blob = |kind, segments| {
            let (pool, code) = (self.pool.id, self.pool.code.clone());
            let bytes = segments * segment_bytes;
            Arc::new(Blob { id: BlobId(id(kind, number)), pool, code, bytes, segment_bytes })
        };
        let (pack, large) = (blob(3, 1), blob(4, SEGMENTS_PER_RECORD - 1));
        let bound = |count: u64| count * segment_bytes / (OBJECTS_PER_RECORD - 1);
        let packed = (1..OBJECTS_PER_RECORD).map(|it| Extent::new(&pack, bound(it - 1)..bound(it)));
        let extents = packed.chain([Extent::new(&large, 0..large.bytes)]);
        let entry = |(object, extent): (u64, Extent)| {
            let slot = Slot::Object(self.pool.id, key(object).parse().unwrap());
            Entry { slot, stamp: Stamp::at(1), value: Value::Version(version(object, extent)) }
        };
        let entries = (number * OBJECTS_PER_RECORD..).zip(extents).map(entry).collect();
        Record { id: record_id(number), revision: 1, copies: COPIES as u8, entries }
    }
}

/// As S3 stores it, with an ETag.
pub fn version(number: u64, extent: Extent) -> Version {
    let checksum = u64::from_le_bytes(id(5, number));
    Version {
        id: VersionId(id(6, number)),
        summary: Summary { size: extent.length, checksum, stored_unix_ms: 1_700_000_000_000 },
        extents: vec![extent],
        headers: [(ETAG.to_owned(), format!("{:032x}", u128::from_le_bytes(id(7, number))))].into(),
        ..Version::default()
    }
}
