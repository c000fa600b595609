//! What the catalog stores. It is frozen, but for new variants and fields that are [`appended`].
//!
//! A value is one byte of version and then postcard, which has no field names: the order of the
//! fields and variants here is the format. A [`Record`] is stored the same way on the nodes.

use std::collections::BTreeMap;

use regrow_types::{
    ClusterId, DiskId, Geometry, NodeName, ObjectKey, PoolId, PoolName, RecordId, SegmentId,
    SessionId, Zone,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

use crate::{Error, Result, Revision};

pub const FIRST_FORMAT: u8 = 1;
/// It adds packs. Only the rows that 0.1.0 would misread are marked with it.
pub const PACK_FORMAT: u8 = 2;

pub fn encode(row: &impl Serialize) -> Vec<u8> {
    encode_as(FIRST_FORMAT, row)
}

pub(crate) fn encode_as(format: u8, row: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(row, vec![format]).expect("plain data serialises")
}

pub fn decode<T: DeserializeOwned>(value: &[u8]) -> Result<T> {
    match value.split_first() {
        Some((&(FIRST_FORMAT | PACK_FORMAT), body)) => postcard::from_bytes(body)
            .map_err(|error| Error::Damaged(format!("a row makes no sense: {error}"))),
        Some((&version, _)) if version > PACK_FORMAT => Err(Error::Newer(version)),
        _ => Err(Error::Damaged("a row has no version".to_owned())),
    }
}

/// Reads a last field that 0.1.0 did not write. That release ignores it in turn.
fn appended<'a, D: Deserializer<'a>, T: Deserialize<'a> + Default>(
    deserializer: D,
) -> std::result::Result<T, D::Error> {
    Ok(T::deserialize(deserializer).unwrap_or_default())
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cluster {
    pub id: ClusterId,
    /// The id that this catalog had before a recovery adopted the nodes'.
    pub former_id: Option<ClusterId>,
    /// Why the catalog cannot be trusted until it has been recovered.
    pub needs_recovery: Option<String>,
    /// Once this is set, the row is of format 2, and so 0.1.0 refuses the catalog.
    #[serde(deserialize_with = "appended")]
    pub has_packs: bool,
}

/// A running coordinator.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    /// Whether it hears the nodes.
    pub in_touch: bool,
    #[serde(deserialize_with = "appended")]
    pub reads_packs: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Leader {
    pub session: SessionId,
    pub epoch: u64,
}

/// How far the catalog had come when a node last heard from it. A node that has seen more proves
/// the catalog to be an old copy.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Baseline {
    pub epoch: u64,
    pub revision: Revision,
}

/// Where history may be cut. A node that has seen something after `last` and before `next_epoch`
/// proves that the cluster went on after this copy was made.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gap {
    pub last: Baseline,
    pub next_epoch: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Steering {
    pub paused: bool,
    /// 0: none.
    pub limit_bytes_per_second: u64,
}

/// A data directory, and the node that serves or served it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    pub disk: DiskId,
    pub name: NodeName,
    pub url: String,
    pub zone: Zone,
    /// Kept so that a new coordinator need not wait out the grace time again.
    pub dead: bool,
    /// Another disk has taken its name.
    pub replaced: bool,
    pub duty: Duty,
    /// As in its latest heartbeat.
    #[serde(deserialize_with = "appended")]
    pub level: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Duty {
    Active,
    /// Closed to new data. It is drained once it holds nothing.
    Draining,
    /// Replaced, and nothing is placed on it. If it returns, all its files go to the trash.
    Released,
    /// Removed by an operator. If it returns it is refused, unless data cannot be read.
    Forgotten,
}

/// What a change is about.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Subject {
    Object(PoolId, ObjectKey),
    Pool(PoolName),
    /// The record is one of those that list the pack's entries.
    Pack(RecordId),
    /// The record replaces the tags of one version of the object.
    Tags(PoolId, ObjectKey),
}

/// One committed change. Of the records of one subject, the highest revision holds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub id: RecordId,
    /// That of the commit. It is not known before, so the catalog first stores 0, which stands for
    /// the revision of the row itself.
    pub revision: Revision,
    /// How many nodes must hold it: r + 1.
    pub copies: u8,
    pub subject: Subject,
    pub change: Change,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    Manifest(Manifest),
    Pool {
        id: PoolId,
        code: Vec<u8>,
    },
    Tombstone,
    Listing(Listing),
    Assembly(Assembly),
    Tags {
        version: RecordId,
        tags: Labels,
    },
    /// A pool in format 2.
    LabelledPool {
        id: PoolId,
        code: Vec<u8>,
        created_unix_ms: u64,
        headers: Labels,
    },
}

/// Names with their values.
pub type Labels = BTreeMap<String, String>;

/// The one header that the catalog looks at, for listings and conditions.
pub const ETAG: &str = "etag";

/// A version of an object in format 2 that has segments of its own.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assembly {
    pub summary: Summary,
    pub attributes: Labels,
    pub headers: Labels,
    /// That of a single put has the record's id, and the number 0.
    pub parts: Vec<Part>,
}

/// Segments that were written in one request. Their ids follow from the part's.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub id: RecordId,
    pub number: u16,
    pub size: u64,
    /// The data in each segment but the last.
    pub segment_bytes: u64,
    /// What another protocol keeps with it, such as a checksum.
    pub label: String,
}

/// An upload in parts that has not ended. The object will have its id.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Multipart {
    pub id: RecordId,
    pub pool: PoolId,
    pub key: ObjectKey,
    pub created_unix_ms: u64,
    pub attributes: Labels,
    pub headers: Labels,
}

/// A part of such an upload.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct StagedPart {
    pub part: Part,
    pub checksum: u64,
    pub stored_unix_ms: u64,
    pub headers: Labels,
}

/// Changes of several keys. Each competes with the other records of its key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    pub pool: PoolId,
    /// The data in each segment of the pack. Their ids follow from the pack's.
    pub segment_bytes: Vec<u64>,
    /// Its share of that data, with the bytes of objects that were overtaken before it was
    /// committed. The shares of all the pack's records add up to the whole.
    pub covered_bytes: u64,
    pub entries: Vec<Entry>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub key: ObjectKey,
    /// That of the put or delete, which a compaction keeps. 0 stands for the record's.
    pub revision: Revision,
    /// `None` is a tombstone.
    pub object: Option<Object>,
}

/// A version of an object in format 2.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    pub version: RecordId,
    pub summary: Summary,
    /// Its bytes, in order.
    pub extents: Vec<Extent>,
    pub attributes: BTreeMap<String, String>,
    /// What another protocol keeps with it, such as an ETag, a checksum, a content type or tags.
    pub headers: BTreeMap<String, String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    /// Which of the pack's segments.
    pub position: u32,
    pub offset: u64,
    pub length: u64,
}

/// Records and segments that live and go together, and how much of them is still current.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pack {
    pub pool: PoolId,
    pub state: PackState,
    pub records: Vec<RecordId>,
    pub bytes: u64,
    pub live_bytes: u64,
    /// How many objects its records list. A pack of tombstones has none.
    pub objects: u32,
    /// The objects or tombstones that still hold for their keys.
    pub live_entries: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum PackState {
    /// Its upload may add more records.
    Writing,
    Closed,
    /// A recovery may have missed some of its records, so no byte of it is taken to be dead.
    Held,
}

/// The keys of a record that is on its way off the nodes. Their tombstones must outlast it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Leaving {
    pub pool: PoolId,
    pub keys: Vec<ObjectKey>,
}

/// A version of an object. Its segments' ids follow from the record's.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    pub summary: Summary,
    /// Object bytes in each segment but the last.
    pub segment_bytes: u64,
    pub attributes: BTreeMap<String, String>,
}

/// What a listing shows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub size: u64,
    pub checksum: u64,
    pub stored_unix_ms: u64,
}

/// The current version of an object.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub record: RecordId,
    pub summary: Summary,
    #[serde(deserialize_with = "appended")]
    pub pack: Option<RecordId>,
    #[serde(deserialize_with = "appended")]
    pub etag: Option<String>,
    /// The record of its tags, if they have been changed since its put.
    #[serde(deserialize_with = "appended")]
    pub tags: Option<RecordId>,
}

/// The delete that holds for a subject.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tombstone {
    pub record: RecordId,
    #[serde(deserialize_with = "appended")]
    pub pack: Option<RecordId>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pool {
    /// First, as in [`Head`], so that the start of either row can be read as a bare id.
    pub record: RecordId,
    pub id: PoolId,
    pub name: PoolName,
    pub code: Vec<u8>,
    /// 0 if its record is of format 1.
    #[serde(deserialize_with = "appended")]
    pub created_unix_ms: u64,
}

/// A record and the nodes that hold it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecordEntry {
    pub record: Record,
    /// Each disk that may have it, and whether it is known to. A disk is listed before it is asked.
    pub holders: BTreeMap<DiskId, bool>,
    /// Whether it has ever had all its copies. Until then, what it supersedes must stay.
    pub durable: bool,
}

/// A version that is being written.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Upload {
    pub session: SessionId,
}

/// A record that was superseded, a pack whose every entry was, or an upload that was abandoned.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retired {
    /// `None` for an upload.
    pub subject: Option<Subject>,
}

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

/// The positive record on which a file is deleted.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Trash {
    /// Also a record that the catalog has never known.
    Column,
    /// A rebuilt column that is on its way. It is trash only once its epoch has ended, after which
    /// it can no longer be committed.
    Pending {
        epoch: u64,
    },
    Record(Subject),
}

/// A file on a node that the catalog cannot explain.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stray {
    /// The first object, if the file is a record of any.
    pub object: Option<(PoolId, ObjectKey)>,
    #[serde(deserialize_with = "appended")]
    pub other_keys: Vec<ObjectKey>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Job {
    pub id: u64,
    pub task: Task,
    pub automatic: bool,
    pub state: JobState,
    pub created_unix_ms: u64,
    pub running_ms: u64,
    pub tally: Tally,
    pub columns_failed: u64,
    pub scrubbed_bytes: u64,
    pub traffic: Traffic,
    pub delivery_wire_bytes: u64,
    pub same_zone_bytes: u64,
    pub cross_zone_bytes: u64,
    pub remaining_bytes: u64,
    /// The helper payload that the rest is expected to take. Only for estimating the time left.
    pub remaining_payload_bytes: u64,
    /// Over the last few seconds.
    pub payload_bytes_per_second: u64,
    /// What helpers that were away have added to the tally's bound.
    #[serde(deserialize_with = "appended")]
    pub absence_bytes: u64,
    #[serde(deserialize_with = "appended")]
    pub compacted: Compacted,
}

/// What a compaction has written to new packs, and the deleted bytes that it has left behind.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Compacted {
    pub objects: u64,
    pub bytes: u64,
    /// With their parity.
    pub reclaimed_bytes: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Task {
    Repair {
        node: Option<NodeName>,
        pool: Option<PoolId>,
        decode: bool,
    },
    Scrub,
    Drain(NodeName),
    Rebalance,
    /// Rebuilds the node's intact columns: those that have not changed after `revision`.
    Drill {
        node: NodeName,
        pool: Option<PoolId>,
        decode: bool,
        revision: Revision,
    },
    /// Unless it is `thorough`, it takes only what is well worth the work.
    Compact {
        thorough: bool,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum JobState {
    Queued,
    Running,
    Done,
    Failed,
    Cancelled,
}

/// Work that was committed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub columns_rebuilt: u64,
    pub columns_decoded: u64,
    pub rebuilt_bytes: u64,
    pub rs_baseline_bytes: u64,
    /// The least that any MDS code could have read.
    pub bound_bytes: u64,
    pub columns_moved: u64,
    pub moved_bytes: u64,
}

/// What was read from one helper, or from all.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub payload_bytes: u64,
    pub wire_bytes: u64,
    pub disk_bytes: u64,
    pub metadata_bytes: u64,
}

/// The parts of a report that can be long.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobDetails {
    pub helpers: BTreeMap<NodeName, Traffic>,
    pub problems: Vec<String>,
    pub lost_objects: Vec<(PoolName, ObjectKey)>,
}
