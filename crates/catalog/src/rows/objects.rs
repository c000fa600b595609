//! The rows that say which entry holds for each slot, and where each record is.

use std::collections::{BTreeMap, BTreeSet};

use regrow_types::{DiskId, PoolId, PoolName, RecordId};
use serde::{Deserialize, Serialize};

use crate::Revision;
use crate::model::{ETAG, Entry, Lock, Master, Place, Protection, Rank, Stamp, Summary};

/// The entry that holds for a slot.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Current {
    pub place: Place,
    #[serde(with = "short_stamp")]
    pub stamp: Stamp,
    pub gist: Gist,
}

/// As much of an entry as listings and conditions need.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Gist {
    Tombstone,
    Version(Head),
    Pool { id: PoolId, code: Vec<u8>, created_unix_ms: u64, protection: Protection },
    Members,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub summary: Summary,
    pub etag: Option<String>,
    pub rank: Rank,
    pub is_marker: bool,
    pub lock: Lock,
    /// It is there if the version is encrypted.
    pub master: Option<Master>,
    /// Whether its key has a history. Otherwise it is the key's only version.
    pub has_history: bool,
    /// Since when it has not been the latest version.
    pub covered_unix_ms: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pool {
    /// That of its settings.
    pub place: Place,
    pub id: PoolId,
    pub name: PoolName,
    pub code: Vec<u8>,
    /// 0 if it is not known.
    pub created_unix_ms: u64,
    pub protection: Protection,
}

/// Which nodes hold a record, and which of its entries are needed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecordState {
    pub id: RecordId,
    pub pool: Option<PoolId>,
    /// How many nodes must hold it.
    pub copies: u8,
    /// Each disk that may have it, and whether it is known to. A disk is listed before it is asked.
    pub holders: BTreeMap<DiskId, bool>,
    /// Whether it has ever had all its copies. Until then, what it supersedes must stay.
    pub durable: bool,
    /// The indexes of the entries that hold, or whose successors are not yet safe.
    pub needed: BTreeSet<u16>,
    /// How many entries, from the last, an interrupted recovery has yet to weigh against their slots.
    pub unweighed: u16,
}

/// An entry that no longer holds, and is still needed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Superseded {
    /// The record that has taken its place. Without one, that is whichever holds for its slot.
    pub by: Option<RecordId>,
    /// Whether that has the same version, in another place.
    pub is_moved: bool,
}

impl Head {
    /// It does not yet know of the other versions of its key.
    pub fn of(entry: &Entry) -> Option<Self> {
        let version = entry.version()?;
        Some(Self {
            summary: version.summary,
            etag: version.headers.get(ETAG).cloned(),
            rank: entry.rank(),
            is_marker: version.is_marker,
            lock: version.lock,
            master: version.cipher.as_ref().map(|cipher| cipher.master.clone()),
            has_history: false,
            covered_unix_ms: None,
        })
    }

    pub fn etag(&self) -> String {
        self.etag.clone().unwrap_or_else(|| self.summary.substitute_etag())
    }
}

impl Current {
    /// `revision` is that of the row that it was read from.
    pub(crate) fn dated(self, revision: Revision) -> Self {
        Self { stamp: self.stamp.dated(revision), ..self }
    }

    /// Whether it is neither a tombstone nor a delete marker.
    pub fn exists(&self) -> bool {
        !self.is_tombstone() && !self.head().is_some_and(|head| head.is_marker)
    }

    pub fn is_tombstone(&self) -> bool {
        self.gist == Gist::Tombstone
    }

    pub fn head(&self) -> Option<&Head> {
        match &self.gist {
            Gist::Version(head) => Some(head),
            _ => None,
        }
    }
}

/// Most stamps are pending, and adding one makes that the number which takes a single byte.
mod short_stamp {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::model::Stamp;

    pub fn serialize<S: Serializer>(stamp: &Stamp, serializer: S) -> Result<S::Ok, S::Error> {
        (stamp.created.wrapping_add(1), stamp.edited.wrapping_sub(stamp.created))
            .serialize(serializer)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Stamp, D::Error> {
        let (next, distance) = <(u64, u64)>::deserialize(deserializer)?;
        let created = next.wrapping_sub(1);
        Ok(Stamp { created, edited: created.wrapping_add(distance) })
    }
}
