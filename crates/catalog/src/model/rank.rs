//! The order of a key's versions, and what clients call them.

use std::fmt;
use std::str::FromStr;

use regrow_types::Invalid;
use serde::{Deserialize, Serialize};

/// Of the versions of one key, the highest is the latest.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Rank {
    /// Above that of every version that the key had then, and at most the revision of its commit.
    /// So it also outranks versions that a recovery finds later. 0 in a pool without versions.
    pub order: u64,
    /// Random, so that the name of a deleted version is never used again. 0 for the null version.
    pub salt: u64,
}

/// One of the versions of a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum VersionName {
    /// The one that a put replaces while the pool's versions are not on.
    Null,
    Ranked(Rank),
}

impl Rank {
    pub fn name(self) -> VersionName {
        if self.salt == 0 { VersionName::Null } else { VersionName::Ranked(self) }
    }
}

impl fmt::Display for VersionName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Ranked(Rank { order, salt }) => write!(f, "{order:016x}{salt:016x}"),
        }
    }
}

impl FromStr for VersionName {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text == "null" {
            return Ok(Self::Null);
        }
        let has_form = text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        let number = u128::from_str_radix(text, 16).ok().filter(|_| has_form);
        let rank = number.map(|number| Rank { order: (number >> 64) as u64, salt: number as u64 });
        rank.filter(|rank| rank.salt != 0)
            .map(Self::Ranked)
            .ok_or_else(|| Invalid(format!("{text:.80?} is not the id of a version")))
    }
}
