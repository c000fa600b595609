//! A record as bytes: one byte that names its format, and the rest in that format.

use regrow_types::{ObjectKey, PoolName};

use super::{v2, v3};
use crate::model::{Entry, Record, Slot};
use crate::rows::FORMAT;
use crate::{Error, Result, Revision};

fn senseless() -> Error {
    Error::Damaged("a record makes no sense".to_owned())
}

/// Formats 1 and 2 are decoded without a look at their names, and format 3 would refuse a bad one.
fn has_valid_name(entry: &Entry) -> bool {
    match &entry.slot {
        Slot::Pool(name) => name.as_str().parse::<PoolName>().is_ok(),
        slot => slot.object().is_none_or(|(_, key)| key.as_str().parse::<ObjectKey>().is_ok()),
    }
}

impl Record {
    pub fn encode(&self) -> Vec<u8> {
        [&[FORMAT], &v3::encode(self)[..]].concat()
    }

    /// Takes a record of any format from a node.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let record = match bytes.split_first() {
            Some((&FORMAT, body)) => v3::decode(body, None),
            Some((1 | 2, body)) => postcard::from_bytes(body)
                .ok()
                .and_then(v2::Record::upgrade)
                .filter(|record| record.entries.iter().all(has_valid_name)),
            Some((&version, _)) if version > FORMAT => return Err(Error::Newer(version)),
            _ => None,
        };
        record.filter(Self::is_sound).ok_or_else(senseless)
    }

    /// Whether these bytes are from before objects could share blobs.
    pub fn predates_sharing(bytes: &[u8]) -> bool {
        bytes.first().is_some_and(|&version| version < FORMAT)
    }

    /// Takes a record from the catalog, in which its commit has left its `revision` pending.
    pub(crate) fn from_row(bytes: &[u8], revision: Revision) -> Result<Self> {
        v3::decode(body(bytes)?, Some(revision)).ok_or_else(senseless)
    }

    /// The same for one entry alone, which is all that a get needs.
    pub(crate) fn entry_from_row(
        bytes: &[u8],
        revision: Revision,
        index: u16,
    ) -> Result<(Entry, Revision)> {
        v3::decode_entry(body(bytes)?, revision, index).ok_or_else(senseless)
    }
}

impl Entry {
    /// About what it adds to a record.
    pub(crate) fn encoded_bytes(&self) -> usize {
        v3::encoded_bytes(self)
    }
}

fn body(bytes: &[u8]) -> Result<&[u8]> {
    match bytes.split_first() {
        Some((&FORMAT, body)) => Ok(body),
        Some((&version, _)) if version > FORMAT => Err(Error::Newer(version)),
        _ => Err(senseless()),
    }
}
