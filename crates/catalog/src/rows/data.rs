//! The rows of blobs and their segments.

use std::collections::BTreeMap;
use std::ops::Range;

use regrow_types::{BlobId, DiskId, Geometry, PoolId, SegmentId, SessionId};
use serde::{Deserialize, Serialize};

use crate::model::{Blob, Master, Ranges};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment {
    pub id: SegmentId,
    pub pool: PoolId,
    pub geometry: Geometry,
    /// Empty while the segment is being written.
    pub checksums: Vec<u64>,
    pub columns: Vec<Placement>,
    /// The highest that has been given out.
    pub generation: u32,
    /// Some zone holds more than r of its columns.
    pub crowded: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    /// All zeros if a recovery found no trace of the column.
    pub disk: DiskId,
    pub generation: u32,
    /// Never written there, gone, or damaged.
    pub lost: bool,
}

/// A column in the indexes by disk and of lost columns: enough to rank and size repairs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Held {
    pub index: u8,
    pub placement: Placement,
    pub data_columns: u8,
    pub parity_columns: u8,
    pub bytes: u32,
    pub sealed: bool,
}

/// A blob that is being written.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Writing {
    pub session: SessionId,
}

/// What the needed entries of one record use of one blob.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reference {
    pub ranges: Ranges,
    /// How many entries they are.
    pub entries: u32,
    /// Whether one of them has further extents.
    pub is_piecewise: bool,
    /// Whether one of them is a part of an unfinished upload.
    pub is_staged: bool,
}

/// Why a recovery keeps a blob whole: records that it has not seen may refer to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kept {
    /// Until too few disks are awaited to hide a record. While any is, or a file is damaged, its
    /// bytes must also be explained.
    ForAwaitedDisks,
    /// Until the entries that were found account for all its bytes. That proves enough only for a
    /// blob that cannot have been shared.
    UntilExplained,
}

/// A blob that a rewrite has made of bytes of others, and to which not all entries have moved yet.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Relocation {
    pub blob: Blob,
    /// What it holds, in order.
    pub sources: Vec<(BlobId, Range<u64>)>,
}

/// What a pool holds, or a change of that.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// The sum of its versions' sizes.
    pub bytes: i64,
    /// With the delete markers.
    pub versions: i64,
    /// The sum of the sizes of the versions that are not encrypted.
    pub plain_bytes: i64,
    /// That of the parts of unfinished uploads.
    pub staged_bytes: i64,
    /// How many keys of versions, uploads and parts each master key has wrapped.
    pub wrapped: BTreeMap<Master, i64>,
    /// The bytes of its columns.
    pub stored_bytes: BTreeMap<Shape, i64>,
}

/// What a segment's row shows of its code. That tells nearly all codes apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Shape {
    pub data_columns: usize,
    pub parity_columns: usize,
    pub sub_chunks: usize,
}

impl Shape {
    pub fn columns(self) -> usize {
        self.data_columns + self.parity_columns
    }
}
