//! What the requests that change a key say, and what they are answered.

use regrow_catalog::model::{Entry, Labels, Lock, Part, Version, VersionName};
use regrow_catalog::rows::Pool;
use regrow_catalog::{Change, Condition, Right};
use regrow_types::{ObjectKey, PoolName};

/// The key that is to change.
#[derive(Clone)]
pub struct Target {
    pub pool: PoolName,
    pub key: ObjectKey,
    pub condition: Condition,
    pub right: Right,
}

/// What a client chooses for a new version, beside its data.
#[derive(Clone, Default)]
pub struct Model {
    pub attributes: Labels,
    /// What another protocol keeps with the object.
    pub headers: Labels,
    pub tags: Labels,
    /// Only a copy has any.
    pub parts: Vec<Part>,
    pub lock: Lock,
    pub is_public: bool,
    /// Otherwise that is left to its pool.
    pub is_encrypted: bool,
}

pub struct Receipt {
    pub pool: Pool,
    pub version: Version,
    /// `None` in a pool without versions.
    pub name: Option<VersionName>,
    /// The columns that no node took. A repair will fill them in.
    pub columns_missing: u64,
}

impl Target {
    pub fn new(pool: PoolName, key: ObjectKey) -> Self {
        Self { pool, key, condition: Condition::None, right: Right::Write }
    }

    pub(crate) fn change(&self, entry: Entry) -> Change {
        Change::new(entry, self.condition.clone()).by(self.right)
    }
}

impl Model {
    /// That of a plain copy, which is neither locked nor public.
    pub fn of(version: &Version) -> Self {
        let Version { attributes, headers, tags, parts, .. } = version.clone();
        Self { attributes, headers, tags, parts, ..Self::default() }
    }

    pub(crate) fn into_version(self) -> Version {
        let Self { attributes, headers, tags, parts, lock, is_public, .. } = self;
        Version { attributes, headers, tags, parts, lock, is_public, ..Version::default() }
    }
}
