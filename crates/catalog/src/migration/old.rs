//! The rows of formats 1 and 2 that format 3 has no more, as far as the migration reads them.

use std::collections::BTreeMap;

use regrow_types::{DiskId, ObjectKey, PoolId, PoolName, RecordId, VersionId};
use serde::Deserialize;

use crate::format::v2::{self, Subject};
use crate::model::{Labels, Slot};
use crate::store::Entry;
use crate::{Result, Revision, keys, rows};

pub const OLD_POOLS: &[u8] = b"pools/";
/// Where the migration keeps those meanwhile.
pub const MOVED_POOLS: &[u8] = b"old-pools/";
pub const OLD_OBJECTS: &[u8] = b"objects.";
pub const OLD_RECORDS: &[u8] = b"records/";
pub const TOMBSTONES: &[u8] = b"tombstones/";
pub const MULTIPARTS: &[u8] = b"multiparts/";
/// By upload and number.
pub const PARTS: &[u8] = b"parts/";
pub const TOUCHED: &[u8] = b"touched/";
pub const ENDED: &[u8] = b"ended/";
/// By part.
pub const OWNERS: &[u8] = b"owners/";
pub const RETIRED: &[u8] = b"retired/";
pub const PACKS: &[u8] = b"packs/";
/// By subject, record and perhaps a disk.
pub const SHADOWS: &[u8] = b"shadows/";
/// By pack and record.
pub const LEAVING: &[u8] = b"leaving/";

#[derive(Deserialize)]
pub struct RecordEntry {
    pub record: v2::Record,
    pub holders: BTreeMap<DiskId, bool>,
    pub durable: bool,
}

#[derive(Deserialize)]
pub struct Pool {
    _record: RecordId,
    pub id: PoolId,
    pub name: PoolName,
    pub code: Vec<u8>,
}

#[derive(Deserialize)]
pub struct Pack {
    _pool: PoolId,
    pub state: PackState,
}

#[derive(Deserialize, PartialEq)]
pub enum PackState {
    Writing,
    Closed,
    Held,
}

#[derive(Deserialize)]
pub struct Multipart {
    pub id: VersionId,
    pub pool: PoolId,
    pub key: ObjectKey,
    pub created_unix_ms: u64,
    pub attributes: Labels,
    pub headers: Labels,
}

#[derive(Deserialize)]
pub struct StagedPart {
    pub part: v2::Part,
    pub checksum: u64,
    pub stored_unix_ms: u64,
    pub headers: Labels,
}

#[derive(Deserialize)]
pub struct Leaving {
    pub pool: PoolId,
    pub keys: Vec<ObjectKey>,
}

/// The key of the row that said what holds for a slot. Each such row starts with the id of a record.
pub fn head_key(slot: &Slot, is_tombstone: bool) -> Option<Vec<u8>> {
    let (head, subject) = match slot.clone() {
        Slot::Object(pool, key) => (
            keys::join(OLD_OBJECTS, format!("{pool}/{}", key.as_str())),
            Subject::Object(pool, key),
        ),
        Slot::Pool(name) => (keys::join(MOVED_POOLS, name.as_str()), Subject::Pool(name)),
        _ => return None,
    };
    if is_tombstone { postcard::to_extend(&subject, TOMBSTONES.to_vec()).ok() } else { Some(head) }
}

/// The value of a row for an export. In that of an old record, the revision 0 stood for the row's.
pub fn dated(entry: &Entry) -> Result<Vec<u8>> {
    if entry.key.starts_with(OLD_RECORDS) {
        let (id, revision): (RecordId, Revision) = rows::decode(&entry.value)?;
        if revision == 0 {
            let rest = &entry.value[rows::encode(&(id, revision)).len()..];
            return Ok(keys::join(&rows::encode(&(id, entry.revision)), rest));
        }
    }
    Ok(entry.value.clone())
}
