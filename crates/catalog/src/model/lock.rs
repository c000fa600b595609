//! Locks, which keep a version from being deleted.

use std::fmt;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// The end of the year 9999, after which a time cannot be written.
pub const LAST_UNIX_MS: u64 = 253_402_300_799_999;

/// It stays with its version when it has run out, so a clock that comes back finds it again.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    pub retention: Option<Retention>,
    /// A legal hold lasts until it is lifted.
    pub has_hold: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    pub mode: Mode,
    pub until_unix_ms: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    /// An administrator may bypass it.
    Governance,
    /// Nobody may.
    Compliance,
}

/// The time of day, which is in doubt after a clock has jumped.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Now {
    /// Whatever destroys goes by this.
    pub earliest_unix_ms: u64,
    /// Whatever starts a period goes by this.
    pub latest_unix_ms: u64,
}

impl Lock {
    /// The retention, unless it has run out or is bypassed.
    pub fn binding(self, now: Now, bypasses_governance: bool) -> Option<Retention> {
        let is_bypassed = |mode| mode == Mode::Governance && bypasses_governance;
        self.retention.filter(|it| it.until_unix_ms > now.earliest_unix_ms && !is_bypassed(it.mode))
    }
}

impl Retention {
    /// Whether it protects as `other` does, and for at least as long.
    pub fn covers(self, other: Self) -> bool {
        self.mode == other.mode && self.until_unix_ms >= other.until_unix_ms
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Governance => "governance",
            Self::Compliance => "compliance",
        })
    }
}

impl fmt::Display for Retention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let until = UNIX_EPOCH + Duration::from_millis(self.until_unix_ms.min(LAST_UNIX_MS));
        write!(f, "{} until {}", self.mode, humantime::format_rfc3339_seconds(until))
    }
}
