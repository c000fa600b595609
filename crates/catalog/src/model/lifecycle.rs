//! A pool's rules for what expires, and when they make a version due.

use super::version::Labels;

pub const DAY_MS: u64 = 24 * 3600 * 1000;

/// A rule that is enabled. All of its filters must fit.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Rule {
    pub id: String,
    pub prefix: String,
    pub tags: Labels,
    pub larger_than: Option<u64>,
    pub smaller_than: Option<u64>,
    /// When the latest version is deleted, as if by a client that names no version.
    pub expiry: Option<Expiry>,
    /// Whether a delete marker goes once it is all that is left of its key.
    pub removes_lone_markers: bool,
    /// How long a version stays once another has covered it.
    pub covered_days: Option<u32>,
    /// So many of the newest covered versions stay all the same.
    pub covered_kept: u32,
    /// How long an upload in parts may take.
    pub upload_days: Option<u32>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Expiry {
    Days(u32),
    AtUnixMs(u64),
}

/// What the filters look at.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub key: &'a str,
    pub size: u64,
    pub tags: &'a Labels,
    pub stored_unix_ms: u64,
}

/// As at Amazon, a period ends with the day in which it runs out.
pub fn days_after(unix_ms: u64, days: u32, day_ms: u64) -> u64 {
    unix_ms.div_ceil(day_ms).saturating_add(days.into()).saturating_mul(day_ms)
}

impl Rule {
    pub fn fits(&self, Subject { key, size, tags, .. }: Subject<'_>) -> bool {
        key.starts_with(&self.prefix)
            && self.tags.iter().all(|(name, value)| tags.get(name) == Some(value))
            && self.larger_than.is_none_or(|least| size > least)
            && self.smaller_than.is_none_or(|most| size < most)
    }

    /// When it deletes `subject` as the latest version of its key.
    pub fn expires(&self, subject: Subject<'_>, day_ms: u64) -> Option<u64> {
        Some(match self.expiry.filter(|_| self.fits(subject))? {
            Expiry::Days(days) => days_after(subject.stored_unix_ms, days, day_ms),
            Expiry::AtUnixMs(unix_ms) => unix_ms,
        })
    }

    /// When it aborts an upload that has begun at `unix_ms`.
    pub fn aborts(&self, key: &str, unix_ms: u64, day_ms: u64) -> Option<u64> {
        let days = self.upload_days.filter(|_| key.starts_with(&self.prefix))?;
        Some(days_after(unix_ms, days, day_ms))
    }
}
