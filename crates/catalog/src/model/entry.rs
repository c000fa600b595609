//! Entries, and the rule for which of them wins.

use std::collections::BTreeMap;

use regrow_types::{DiskId, NodeName, ObjectKey, PoolId, PoolName, VersionId};
use serde::{Deserialize, Serialize};

use super::blob::Extent;
use super::pool::PoolSettings;
use super::rank::{Rank, VersionName};
use super::version::{Labels, Version};
use crate::Revision;

/// What an entry is about. The order of the variants is part of the catalog's keys.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Slot {
    Members,
    Pool(PoolName),
    /// The null version of a key, which is its only one in a pool without versions.
    Object(PoolId, ObjectKey),
    Upload(UploadName),
    /// By its number. It counts only while its upload does, and so needs no tombstone.
    Part(UploadName, u16),
    /// Any other version of a key.
    Version(PoolId, ObjectKey, Rank),
}

/// An upload in parts.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct UploadName {
    pub pool: PoolId,
    pub key: ObjectKey,
    pub id: VersionId,
}

/// Of the entries of one slot, the highest stamp wins. A rewrite keeps the stamp, and so never
/// outranks a put, a delete or a change of tags.
///
/// A commit does not know its revision beforehand, so it leaves its share of a stamp
/// [`PENDING`](Self::PENDING). That is filled in when the entry is read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    /// The revision of the put or delete.
    pub created: Revision,
    /// That of the last change of its tags, its lock or its wrapped key, or else the same.
    pub edited: Revision,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Value {
    Tombstone,
    Version(Version),
    Pool(PoolSettings),
    Members(Members),
    /// Later tags of a version, without the rest of it. It never wins by itself, and only format 2 has it.
    Tags(VersionId, Labels),
}

/// The disks that may hold records. A recovery learns from this which of them it has not read.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Members {
    pub disks: BTreeMap<DiskId, NodeName>,
    /// A recovery has found no such list, so there may be others.
    pub is_incomplete: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    pub slot: Slot,
    pub stamp: Stamp,
    pub value: Value,
}

impl Slot {
    pub fn of_version(pool: PoolId, key: ObjectKey, name: VersionName) -> Self {
        match name {
            VersionName::Null => Self::Object(pool, key),
            VersionName::Ranked(rank) => Self::Version(pool, key, rank),
        }
    }

    /// The pool, the key and the version, if it is about a version of an object.
    pub fn version(&self) -> Option<(PoolId, &ObjectKey, VersionName)> {
        match self {
            Self::Object(pool, key) => Some((*pool, key, VersionName::Null)),
            Self::Version(pool, key, rank) => Some((*pool, key, VersionName::Ranked(*rank))),
            _ => None,
        }
    }

    /// The pool and the key, if it is about an object or its upload.
    pub fn object(&self) -> Option<(PoolId, &ObjectKey)> {
        match self {
            Self::Members | Self::Pool(_) => None,
            Self::Object(pool, key) | Self::Version(pool, key, _) => Some((*pool, key)),
            Self::Upload(upload) | Self::Part(upload, _) => Some((upload.pool, &upload.key)),
        }
    }
}

impl Stamp {
    /// It outranks every revision, as the commit's own will.
    pub const PENDING: Revision = Revision::MAX;
    pub const NEW: Self = Self::at(Self::PENDING);

    pub const fn at(revision: Revision) -> Self {
        Self { created: revision, edited: revision }
    }

    /// `revision` is that of the commit.
    pub fn dated(self, revision: Revision) -> Self {
        let date = |own| if own == Self::PENDING { revision } else { own };
        Self { created: date(self.created), edited: date(self.edited) }
    }

    /// Of two equal stamps the newcomer wins, since it is another place of the same version.
    pub fn outranks(self, current: Self) -> bool {
        self >= current
    }
}

impl Entry {
    pub fn new(slot: Slot, value: Value) -> Self {
        Self { slot, stamp: Stamp::NEW, value }
    }

    pub fn tombstone(slot: Slot) -> Self {
        Self::new(slot, Value::Tombstone)
    }

    pub fn is_tombstone(&self) -> bool {
        matches!(self.value, Value::Tombstone)
    }

    pub fn version(&self) -> Option<&Version> {
        match &self.value {
            Value::Version(version) => Some(version),
            _ => None,
        }
    }

    /// Whether it is a tombstone or a delete marker.
    pub fn is_delete(&self) -> bool {
        self.is_tombstone() || self.version().is_some_and(|version| version.is_marker)
    }

    /// Its place among the versions of its key.
    pub fn rank(&self) -> Rank {
        match self.slot {
            Slot::Version(_, _, rank) => rank,
            _ => Rank { order: self.version().map_or(0, |version| version.null_order), salt: 0 },
        }
    }

    pub fn extents(&self) -> &[Extent] {
        self.version().map_or(&[], |version| &version.extents)
    }

    /// The same version, with its bytes in another place.
    pub fn with_extents(mut self, extents: Vec<Extent>) -> Self {
        if let Value::Version(version) = &mut self.value {
            version.extents = extents;
        }
        self
    }

    /// Takes the tags of `other`, if those are later ones of the same version. Returns whether they are.
    pub fn take_tags(&mut self, other: &Self) -> bool {
        match (&mut self.value, &other.value) {
            (Value::Version(version), Value::Tags(id, tags))
                if version.id == *id && other.stamp.edited > self.stamp.edited =>
            {
                version.tags = tags.clone();
                self.stamp.edited = other.stamp.edited;
                true
            }
            _ => false,
        }
    }
}
