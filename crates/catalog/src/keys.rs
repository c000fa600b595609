//! The catalog's keys: a space, a slash, and the rest. Part of the stored format.

use regrow_types::{BlobId, DiskId, NodeName, PoolId, RecordId, VersionId};

use crate::model::{Place, Rank, Slot};
use crate::{Error, Result};

pub const CLUSTER: &[u8] = b"meta/cluster";
pub const LEADER: &[u8] = b"meta/leader";
pub const BASELINE: &[u8] = b"meta/baseline";
pub const GAPS: &[u8] = b"meta/gaps";
/// It is there from a break of the store until enough of these disks have shown that nothing is lost.
pub const UNHEARD: &[u8] = b"meta/unheard";
pub const STEERING: &[u8] = b"meta/steering";
pub const LAST_JOB: &[u8] = b"meta/last-job";
/// When the last thorough compaction began.
pub const SWEPT: &[u8] = b"meta/swept";
/// It is there while rows of an older format are left.
pub const MIGRATION: &[u8] = b"meta/migration";
/// Rewritten whenever changes of usage are added to a total.
pub const SUMMED: &[u8] = b"meta/summed";
/// The latest time of day that is believed. It is there while a pool has locks or rules.
pub const CLOCK: &[u8] = b"meta/clock";
/// The master keys that a rekey has put out of use.
pub const RETIRED: &[u8] = b"meta/retired";

/// Running coordinators, by session, and whether each hears the nodes. They end with their process.
pub const SESSIONS: &[u8] = b"sessions/";
/// The blobs that each session's gets are reading.
pub const PINS: &[u8] = b"pins/";
pub const NODES: &[u8] = b"nodes/";
/// Rewritten with every row of a node, and of a pool. So coordinators need not read them all again.
pub const NODES_EDITION: &[u8] = b"editions/nodes";
pub const POOLS_EDITION: &[u8] = b"editions/pools";
/// What each disk's node said of its files when its last inventory began.
pub const INVENTORIES: &[u8] = b"inventories/";
/// The current disk of each name.
pub const NAMES: &[u8] = b"names/";
/// Disks that must get no new data.
pub const CLOSED: &[u8] = b"closed/";
/// Disks with files from before a recovery that are not yet explained.
pub const UNEXPLAINED: &[u8] = b"unread/";
/// Those of them that may return, and among whose files there may be records.
pub const STRAY_RECORDS: &[u8] = b"stray-records/";
/// Disks that no recovery has read since the catalog was lost, with the names of their nodes.
pub const AWAITED: &[u8] = b"awaited/";
/// Disks that were given up while they were awaited. The other copies of their records may be unread too.
pub const GIVEN_UP: &[u8] = b"given-up/";

pub const JOBS: &[u8] = b"jobs/";
pub const JOB_DETAILS: &[u8] = b"job-details/";
/// Unfinished jobs, and whether each is to be cancelled.
pub const QUEUE: &[u8] = b"queue/";

// What holds for each slot.
pub const MEMBERS: &[u8] = b"members/list";
pub const POOLS: &[u8] = b"pool-heads/";
/// Starts the space of each pool's objects: the latest version of each key, unless it is a marker.
pub const OBJECTS: &[u8] = b"heads.";
/// All versions of the keys that have a history, by pool and key, and then the newest first.
pub const VERSIONS: &[u8] = b"versions/";
/// One row for each such key, with its null version. It is rewritten with every change of the key,
/// so one guard covers all its versions.
pub const HISTORIES: &[u8] = b"histories/";
/// By pool, key and id.
pub const UPLOADS: &[u8] = b"upload-heads/";
/// By upload and number.
pub const PARTS: &[u8] = b"part-heads/";
pub const TOMBSTONES: &[u8] = b"deleted/";
/// By upload. Each is rewritten with every change of its parts, so one guard covers them all.
pub const PART_CHANGES: &[u8] = b"part-changes/";
/// By pool: a total, and after it the changes that have yet to be added.
pub const USAGE: &[u8] = b"usage/";

// For the rules of pools. `objects/due.rs` says how they work together.
pub const DUE: &[u8] = b"due/";
pub const SCHEDULES: &[u8] = b"schedules/";
pub const SWEEPS: &[u8] = b"sweeps/";

pub const RECORDS: &[u8] = b"bodies/";
pub const RECORD_STATES: &[u8] = b"states/";
/// Records with too few copies.
pub const UNSETTLED: &[u8] = b"unsettled/";
/// Records that a compaction should look at, since they list what has been deleted.
pub const THINNED: &[u8] = b"thinned/";

pub const BLOBS: &[u8] = b"blobs/";
/// By blob and record.
pub const REFERENCES: &[u8] = b"refs/";
/// Blobs that a compaction should look at.
pub const UNTIDY: &[u8] = b"untidy/";
// A blob in one of these three spaces stays whole, whatever refers to it.
pub const WRITING: &[u8] = b"uploads/";
pub const KEPT: &[u8] = b"kept/";
pub const RELOCATIONS: &[u8] = b"relocations/";

pub const SEGMENTS: &[u8] = b"segments/";
pub const LOST: &[u8] = b"lost/";
pub const CROWDED: &[u8] = b"crowded/";

// The collector's queues. `garbage/mod.rs` says how each leads to the next.
pub const ENDED_UPLOADS: &[u8] = b"ended-uploads/";
pub const SUPERSEDED: &[u8] = b"superseded/";
pub const UNLINKED: &[u8] = b"unlinked/";
pub const UNCHECKED: &[u8] = b"unchecked/";
pub const UNUSED: &[u8] = b"unused/";
pub const UNNEEDED: &[u8] = b"unneeded/";
pub const DEPARTING: &[u8] = b"departing/";
pub const SPENT: &[u8] = b"spent/";
/// By record and disk: the copies that are in the trash.
pub const LINGERING: &[u8] = b"lingering/";
/// By slot and record: older entries that some node may still hold.
pub const SHADOWS: &[u8] = b"older/";

pub fn join(prefix: &[u8], rest: impl AsRef<[u8]>) -> Vec<u8> {
    [prefix, rest.as_ref()].concat()
}

/// Reads back the start of the rest of a key, which is an id.
pub fn id<const BYTES: usize>(rest: &[u8]) -> Result<[u8; BYTES]> {
    rest.first_chunk().copied().ok_or_else(malformed)
}

/// The same for its end.
pub fn last<const BYTES: usize>(rest: &[u8]) -> Result<[u8; BYTES]> {
    rest.last_chunk().copied().ok_or_else(malformed)
}

pub fn text<T: std::str::FromStr>(rest: &[u8]) -> Result<T> {
    str::from_utf8(rest).ok().and_then(|text| text.parse().ok()).ok_or_else(malformed)
}

pub fn malformed() -> Error {
    Error::Damaged("a key makes no sense".to_owned())
}

pub fn objects(pool: PoolId) -> Vec<u8> {
    join(OBJECTS, format!("{pool}/"))
}

pub fn upload(pool: PoolId, key: &str, id: VersionId) -> Vec<u8> {
    [UPLOADS, &pool.0, key.as_bytes(), &[0], &id.0].concat()
}

/// The columns that are placed on a disk, by segment.
pub fn held(disk: DiskId) -> Vec<u8> {
    format!("held.{disk}/").into()
}

/// The records that are placed on a disk.
pub fn copies(disk: DiskId) -> Vec<u8> {
    format!("copies.{disk}/").into()
}

/// Starts the space of each disk's trash.
pub const TRASH: &[u8] = b"trash.";

pub fn trash(disk: DiskId) -> Vec<u8> {
    join(TRASH, format!("{disk}/"))
}

pub fn strays(disk: DiskId) -> Vec<u8> {
    format!("strays.{disk}/").into()
}

pub fn name(name: &NodeName) -> Vec<u8> {
    join(NAMES, name.as_str())
}

/// An object's key in a form that sorts as it does, whatever follows: UTF-8 has no byte 255, so each
/// is raised by one, and a zero can end it.
pub fn raised(key: &str) -> Vec<u8> {
    key.bytes().map(|byte| byte + 1).collect()
}

/// The start of the keys of all versions of `key`, after their space and pool.
pub fn ended(key: &str) -> Vec<u8> {
    join(&raised(key), [0])
}

/// Reads back what starts with such a key, and returns the rest too.
pub fn split_ended(form: &[u8]) -> Result<(String, &[u8])> {
    let end = form.iter().position(|&byte| byte == 0).ok_or_else(malformed)?;
    let key = String::from_utf8(form[..end].iter().map(|byte| byte - 1).collect());
    Ok((key.map_err(|_| malformed())?, &form[end + 1..]))
}

pub fn versions(pool: PoolId, key: &str) -> Vec<u8> {
    [VERSIONS, &pool.0, &ended(key)].concat()
}

pub fn version(pool: PoolId, key: &str, Rank { order, salt }: Rank) -> Vec<u8> {
    join(&versions(pool, key), [(!order).to_be_bytes(), (!salt).to_be_bytes()].concat())
}

pub fn history(pool: PoolId, key: &str) -> Vec<u8> {
    [HISTORIES, &pool.0, key.as_bytes()].concat()
}

/// The key of what a slot holds, unless that is a tombstone or the null version of a key that has a
/// history.
pub fn head(slot: &Slot) -> Vec<u8> {
    match slot {
        Slot::Members => MEMBERS.to_vec(),
        Slot::Pool(name) => join(POOLS, name.as_str()),
        Slot::Object(pool, key) => join(&objects(*pool), key.as_str()),
        Slot::Version(pool, key, rank) => version(*pool, key.as_str(), *rank),
        Slot::Upload(name) => upload(name.pool, name.key.as_str(), name.id),
        Slot::Part(upload, number) => [PARTS, &upload.id.0, &number.to_be_bytes()].concat(),
    }
}

/// A slot's form carries its length, so that none is a prefix of another's.
pub fn of_slot(space: &[u8], slot: &Slot) -> Vec<u8> {
    postcard::to_extend(slot, space.to_vec()).expect("plain data serialises")
}

pub fn slot(form: &[u8]) -> Result<Slot> {
    postcard::from_bytes(form).map_err(|_| malformed())
}

pub fn shadow(slot: &Slot, record: RecordId) -> Vec<u8> {
    join(&of_slot(SHADOWS, slot), record.0)
}

pub fn superseded(place: Place) -> Vec<u8> {
    [SUPERSEDED, &place.record.0, &place.index.to_be_bytes()].concat()
}

pub fn reference(blob: BlobId, record: RecordId) -> Vec<u8> {
    [REFERENCES, &blob.0, &record.0].concat()
}

pub fn lingering(record: RecordId, disk: DiskId) -> Vec<u8> {
    [LINGERING, &record.0, &disk.0].concat()
}
