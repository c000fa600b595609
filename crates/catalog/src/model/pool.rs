//! The settings of a pool.

use regrow_types::PoolId;
use serde::{Deserialize, Serialize};

use super::lifecycle::{DAY_MS, Rule};
use super::lock::{LAST_UNIX_MS, Mode, Retention};
use super::version::Labels;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct PoolSettings {
    pub id: PoolId,
    /// That of new blobs, as the codec stores it.
    pub code: Vec<u8>,
    /// The code that it was made with, which records of older formats leave unsaid.
    pub first_code: Vec<u8>,
    /// 0 if it is not known.
    pub created_unix_ms: u64,
    pub headers: Labels,
    pub protection: Protection,
    pub rules: Vec<Rule>,
}

/// The settings that every request needs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Protection {
    pub versioning: Versioning,
    /// Whether its versions can be locked.
    pub has_locks: bool,
    /// What a new version gets that asks for none.
    pub default_retention: Option<DefaultRetention>,
    /// Whether all new data is encrypted.
    pub encrypts: bool,
    pub quota_bytes: Option<u64>,
    /// It is there if the pool has rules, and is another number after each change of them.
    pub rules_edition: Option<u64>,
    /// Whether anyone may list it, or read what is under some prefix.
    pub is_public: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Versioning {
    /// It has never been on.
    #[default]
    Off,
    On,
    /// The versions stay, and a put replaces the null version.
    Suspended,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct DefaultRetention {
    pub mode: Mode,
    pub count: u32,
    /// Otherwise it counts days.
    pub counts_years: bool,
}

impl DefaultRetention {
    pub fn days(self) -> u64 {
        let count = u64::from(self.count);
        // No run of years has more leap days than this.
        if self.counts_years { 365 * count + count.div_ceil(4) } else { count }
    }

    pub fn starting(self, unix_ms: u64) -> Retention {
        let until_unix_ms = unix_ms.saturating_add(self.days().saturating_mul(DAY_MS));
        Retention { mode: self.mode, until_unix_ms: until_unix_ms.min(LAST_UNIX_MS) }
    }
}

impl Protection {
    /// Whether the time of day decides what may be deleted.
    pub fn depends_on_time(self) -> bool {
        self.has_locks || self.rules_edition.is_some()
    }

    /// Why a pool that has these settings cannot get those of `next`.
    pub fn obstacle_to(self, next: Self) -> Option<&'static str> {
        if self.has_locks && !next.has_locks {
            Some("its object locks cannot be turned off")
        } else if self.has_locks && next.versioning != Versioning::On {
            Some("it has object locks, so its versioning must stay on")
        } else if next.has_locks && next.versioning != Versioning::On {
            Some("object locks need its versioning to be on")
        } else if self.versioning != Versioning::Off && next.versioning == Versioning::Off {
            Some("its versioning can be suspended, but not turned off")
        } else {
            None
        }
    }
}
