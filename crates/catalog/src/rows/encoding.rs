//! The bytes of a row.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result};

/// That of this release. Records and the cluster's row are marked with it, so that earlier releases
/// refuse them. All other rows are in their first version.
pub const FORMAT: u8 = 3;

pub fn encode(row: &impl Serialize) -> Vec<u8> {
    encode_as(1, row)
}

pub(crate) fn encode_as(version: u8, row: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(row, vec![version]).expect("plain data serialises")
}

/// Bytes after the last field are ignored, so the start of a row can be read alone.
pub fn decode<T: DeserializeOwned>(value: &[u8]) -> Result<T> {
    match value.split_first() {
        Some((1..=FORMAT, body)) => postcard::from_bytes(body)
            .map_err(|error| Error::Damaged(format!("a row makes no sense: {error}"))),
        Some((&version, _)) if version > FORMAT => Err(Error::Newer(version)),
        _ => Err(Error::Damaged("a row has no version".to_owned())),
    }
}
