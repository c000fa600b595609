//! Compares all entries with their sum after a start, a step at a time, while commits go on.

use std::collections::HashMap;
use std::ops::Bound;

use super::format::{STATE_KEY, digest, space};

const STEP_ENTRIES: usize = 2000;

/// How one write changes a key.
pub struct Difference {
    pub key: Vec<u8>,
    pub count: i64,
    pub bytes: i64,
    /// It wraps.
    pub sum: u64,
}

pub struct Check {
    /// The last key that has been read. `None` once all have.
    last: Option<Vec<u8>>,
    /// What the digests of the entries behind it must add up to.
    unread_sum: u64,
    /// For each space, the keys up to it.
    counts: HashMap<Vec<u8>, u64>,
    pub entry_bytes: u64,
}

impl Check {
    pub fn new(sum: u64) -> Self {
        Self { last: Some(Vec::new()), unread_sum: sum, counts: HashMap::new(), entry_bytes: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.last.is_none()
    }

    /// Whether it has found all entries to be what was written.
    pub fn has_passed(&self) -> bool {
        self.is_done() && self.unread_sum == 0
    }

    /// `None` until it is done.
    pub fn count(&self, space: &[u8]) -> Option<u64> {
        self.is_done().then(|| self.counts.get(space).copied().unwrap_or(0))
    }

    pub fn note(&mut self, Difference { key, count, bytes, sum }: Difference) {
        if self.last.as_ref().is_some_and(|last| key > *last) {
            self.unread_sum = self.unread_sum.wrapping_add(sum);
        } else {
            let total = self.counts.entry(space(&key).to_vec()).or_default();
            *total = total.saturating_add_signed(count);
            self.entry_bytes = self.entry_bytes.saturating_add_signed(bytes);
        }
    }

    /// No commit may be under way.
    pub fn step(&mut self, db: &sled::Db) -> sled::Result<()> {
        let Some(last) = self.last.clone() else { return Ok(()) };
        let mut pairs = db.range::<&[u8], _>((Bound::Excluded(&last[..]), Bound::Unbounded));
        for _ in 0..STEP_ENTRIES {
            let pair = pairs.next().transpose()?;
            self.last = pair.as_ref().map(|(key, _)| key.to_vec());
            let Some((key, value)) = pair else { break };
            if key != STATE_KEY {
                self.unread_sum = self.unread_sum.wrapping_sub(digest(&key, &value));
                let bytes = (key.len() + value.len()) as i64;
                self.note(Difference { key: key.to_vec(), count: 1, bytes, sum: 0 });
            }
        }
        Ok(())
    }
}
