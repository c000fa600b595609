//! The rows by which the leader finds what a pool's rules make due.

use serde::{Deserialize, Serialize};

use crate::model::Rank;

/// When a version is to be looked at again.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schedule {
    pub at_unix_ms: Option<u64>,
    /// And once its key has this many newer versions.
    pub after_newer: Option<u32>,
}

/// How far the versions of a pool have been scheduled, since its rules last changed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sweep {
    pub rules_edition: u64,
    pub day_ms: u64,
    /// The last version that has been, unless none has.
    pub after: Option<(String, Rank)>,
    pub is_done: bool,
}

impl Sweep {
    /// One with a day of no length is never the leader's own, which then starts again.
    pub fn new(rules_edition: u64, day_ms: u64) -> Self {
        Self { rules_edition, day_ms, after: None, is_done: false }
    }
}
