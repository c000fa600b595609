//! What the store keeps in sled: entries with their revisions, and a sum over them all.

use regrow_types::checksum::Crc64;
use serde::{Deserialize, Serialize};

use crate::store::Entry;
use crate::{Error, Result, Revision};

/// Sorts before every space.
pub const STATE_KEY: &[u8] = b"\0state";

#[derive(Default, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    pub revision: Revision,
    /// The wrapping sum of every entry's digest.
    pub sum: u64,
}

pub fn space(key: &[u8]) -> &[u8] {
    key.split_inclusive(|&byte| byte == b'/').next().unwrap_or_default()
}

pub fn digest(key: &[u8], value: &[u8]) -> u64 {
    let mut digest = Crc64::default();
    [&(key.len() as u32).to_le_bytes(), key, value].iter().for_each(|part| digest.update(part));
    digest.value()
}

/// A stored value is its revision and then the row.
pub fn entry(key: &[u8], stored: &[u8]) -> Result<Entry> {
    let (revision, value) = stored
        .split_first_chunk()
        .ok_or_else(|| Error::Damaged("an entry has no revision".to_owned()))?;
    Ok(Entry {
        key: key.to_vec(),
        value: value.to_vec(),
        revision: Revision::from_le_bytes(*revision),
    })
}
