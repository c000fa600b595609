//! The catalog's keys: a space, a slash, and the rest. Part of the stored format.

use regrow_types::{DiskId, NodeName, PoolId, RecordId};

use crate::rows::Subject;
use crate::{Error, Result};

pub const CLUSTER: &[u8] = b"meta/cluster";
pub const LEADER: &[u8] = b"meta/leader";
pub const BASELINE: &[u8] = b"meta/baseline";
pub const GAPS: &[u8] = b"meta/gaps";
pub const STEERING: &[u8] = b"meta/steering";
pub const LAST_JOB: &[u8] = b"meta/last-job";
/// When the last thorough compaction began.
pub const SWEPT: &[u8] = b"meta/swept";

/// Running coordinators, by session, and whether each hears the nodes. They end with their process.
pub const SESSIONS: &[u8] = b"sessions/";
/// What each session's long gets are reading.
pub const PINS: &[u8] = b"pins/";
pub const NODES: &[u8] = b"nodes/";
/// The current disk of each name.
pub const NAMES: &[u8] = b"names/";
/// Disks that must get no new data.
pub const CLOSED: &[u8] = b"closed/";
/// Disks with files from before a recovery that are not yet explained.
pub const UNREAD: &[u8] = b"unread/";
pub const POOLS: &[u8] = b"pools/";
/// Starts the space of each pool's objects.
pub const OBJECTS: &[u8] = b"objects.";
pub const TOMBSTONES: &[u8] = b"tombstones/";
pub const RECORDS: &[u8] = b"records/";
/// Records with too few copies.
pub const UNSETTLED: &[u8] = b"unsettled/";
pub const UPLOADS: &[u8] = b"uploads/";
/// Uploads in parts, by pool, key and id.
pub const MULTIPARTS: &[u8] = b"multiparts/";
/// By upload and number.
pub const PARTS: &[u8] = b"parts/";
/// When each upload last got a part.
pub const TOUCHED: &[u8] = b"touched/";
/// Uploads that were completed or aborted, and still have rows of parts.
pub const ENDED: &[u8] = b"ended/";
/// The upload, and so the object, of each part.
pub const OWNERS: &[u8] = b"owners/";
pub const RETIRED: &[u8] = b"retired/";
/// By subject: older records that some node may still hold, which a tombstone must outlast.
pub const SHADOWS: &[u8] = b"shadows/";
pub const PACKS: &[u8] = b"packs/";
/// By pack and record.
pub const LEAVING: &[u8] = b"leaving/";
pub const SEGMENTS: &[u8] = b"segments/";
pub const LOST: &[u8] = b"lost/";
pub const CROWDED: &[u8] = b"crowded/";
pub const JOBS: &[u8] = b"jobs/";
pub const JOB_DETAILS: &[u8] = b"job-details/";
/// Unfinished jobs, and whether each is to be cancelled.
pub const QUEUE: &[u8] = b"queue/";

pub fn join(prefix: &[u8], rest: impl AsRef<[u8]>) -> Vec<u8> {
    [prefix, rest.as_ref()].concat()
}

/// Reads back the rest of a key that is an id.
pub fn id<const BYTES: usize>(rest: &[u8]) -> Result<[u8; BYTES]> {
    rest.first_chunk().copied().ok_or_else(malformed)
}

pub fn malformed() -> Error {
    Error::Damaged("a key makes no sense".to_owned())
}

pub fn objects(pool: PoolId) -> Vec<u8> {
    join(OBJECTS, format!("{pool}/"))
}

/// The columns that are placed on a disk, by segment.
pub fn held(disk: DiskId) -> Vec<u8> {
    format!("held.{disk}/").into()
}

/// The records that are placed on a disk.
pub fn copies(disk: DiskId) -> Vec<u8> {
    format!("copies.{disk}/").into()
}

pub fn trash(disk: DiskId) -> Vec<u8> {
    format!("trash.{disk}/").into()
}

pub fn strays(disk: DiskId) -> Vec<u8> {
    format!("strays.{disk}/").into()
}

pub fn name(name: &NodeName) -> Vec<u8> {
    join(NAMES, name.as_str())
}

pub fn head(subject: &Subject) -> Vec<u8> {
    match subject {
        Subject::Object(pool, key) | Subject::Tags(pool, key) => {
            join(&objects(*pool), key.as_str())
        }
        Subject::Pool(name) => join(POOLS, name.as_str()),
        Subject::Pack(id) => join(PACKS, id.0),
    }
}

/// Carries its length, so that no subject's form is a prefix of another's.
fn subject_form(subject: &Subject) -> Vec<u8> {
    postcard::to_stdvec(subject).expect("plain data serialises")
}

pub fn subject(form: &[u8]) -> Result<Subject> {
    postcard::from_bytes(form).map_err(|_| malformed())
}

pub fn tombstone(subject: &Subject) -> Vec<u8> {
    join(TOMBSTONES, subject_form(subject))
}

pub fn shadows(subject: &Subject) -> Vec<u8> {
    join(SHADOWS, subject_form(subject))
}

/// `disk` is `None` while the record is retired and its holders are not yet listed one by one, and
/// where `record` is a pack.
pub fn shadow(subject: &Subject, record: RecordId, disk: Option<DiskId>) -> Vec<u8> {
    [&shadows(subject)[..], &record.0, disk.as_ref().map_or(&[], |disk| &disk.0)].concat()
}
