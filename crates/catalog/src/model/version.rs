//! One version of an object. An upload in parts, and each of its parts, has the same form.

use std::collections::BTreeMap;

use regrow_types::VersionId;
use serde::{Deserialize, Serialize};

use super::blob::Extent;
use super::cipher::Cipher;
use super::lock::Lock;

/// Names with their values.
pub type Labels = BTreeMap<String, String>;

/// The one header that the catalog looks at, for listings and conditions.
pub const ETAG: &str = "etag";

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Version {
    pub id: VersionId,
    pub summary: Summary,
    /// Its bytes, in order. A rewrite changes nothing else.
    pub extents: Vec<Extent>,
    /// Empty unless it was uploaded in parts.
    pub parts: Vec<Part>,
    /// A part that was copied without being read has this in place of a checksum.
    pub origin: Option<Origin>,
    pub attributes: Labels,
    /// What another protocol keeps with it, such as an ETag or a content type.
    pub headers: Labels,
    pub tags: Labels,
    /// A delete marker has no bytes. While it is the latest version, its key has no object.
    pub is_marker: bool,
    /// The order of its rank, if it is a null version. The commit sets it.
    pub null_order: u64,
    pub lock: Lock,
    /// Whether anyone may read it.
    pub is_public: bool,
    pub cipher: Option<Cipher>,
}

/// What a listing shows.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub size: u64,
    /// The CRC-64/NVME of the contents.
    pub checksum: u64,
    pub stored_unix_ms: u64,
}

/// A part as its client knows it, wherever its bytes are now.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Part {
    pub size: u64,
    /// What another protocol keeps with it, such as a checksum.
    pub label: String,
}

/// The version that a part was copied from. Parts that add up to all of it have its checksum.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Origin {
    pub version: VersionId,
    pub size: u64,
    pub checksum: u64,
    /// Where the part starts in it.
    pub offset: u64,
}

impl Summary {
    /// For an object that was stored without an ETag. The dash says that it is no MD5.
    pub fn substitute_etag(&self) -> String {
        format!("{:016x}{:016x}-1", self.checksum, self.size)
    }
}

impl Version {
    /// Committed to the slot of a key's null version, it deletes that key as its pool sees fit.
    pub fn marker(id: VersionId, stored_unix_ms: u64) -> Self {
        let summary = Summary { stored_unix_ms, ..Summary::default() };
        Self { id, summary, is_marker: true, ..Self::default() }
    }

    pub fn etag(&self) -> String {
        self.headers.get(ETAG).cloned().unwrap_or_else(|| self.summary.substitute_etag())
    }
}
