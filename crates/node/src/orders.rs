//! Keeps the writes and deletes of each record in the catalog's order, however late they arrive.
//!
//! A column's id is used once, but a record can leave a node and come back. A late write would
//! leave a copy that no tombstone waits for, and a late delete would take one that still counts.

use std::collections::HashMap;

use regrow_types::{ClusterId, Fence, RecordId};

/// Between this many records and twice as many are remembered.
const REMEMBERED: usize = 4096;

pub struct RecordOrders {
    cluster: ClusterId,
    /// No order that has been forgotten had a later revision.
    horizon: u64,
    older: HashMap<RecordId, u64>,
    recent: HashMap<RecordId, u64>,
}

impl RecordOrders {
    /// `seen` must cover every order that an earlier process carried out.
    pub fn new(seen: Fence) -> Self {
        Self {
            cluster: seen.cluster,
            horizon: seen.revision,
            older: HashMap::new(),
            recent: HashMap::new(),
        }
    }

    /// Whether an order may be carried out: not if a later one for the same record may have been.
    pub fn admit(&mut self, id: RecordId, fence: Fence) -> bool {
        if fence.cluster != self.cluster {
            *self = Self::new(Fence { revision: 0, ..fence });
        }
        let latest = self.recent.get(&id).or(self.older.get(&id)).unwrap_or(&self.horizon);
        if fence.revision < *latest {
            return false;
        }
        self.recent.insert(id, fence.revision);
        if self.recent.len() >= REMEMBERED {
            let forgotten = std::mem::replace(&mut self.older, std::mem::take(&mut self.recent));
            self.horizon = forgotten.into_values().fold(self.horizon, u64::max);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_order_is_refused_even_after_the_later_one_is_forgotten() {
        let at = |revision| Fence { revision, ..Fence::default() };
        let mut orders = RecordOrders::new(at(5));
        let id = RecordId::random();
        assert!(!orders.admit(id, at(4)));
        assert!(orders.admit(id, at(9)) && orders.admit(id, at(9)) && !orders.admit(id, at(8)));
        assert!(orders.admit(RecordId::random(), at(6)));
        assert!((0..3 * REMEMBERED).all(|_| orders.admit(RecordId::random(), at(10))));
        assert!(!orders.admit(id, at(8)));
        assert!(orders.admit(id, Fence { cluster: ClusterId::random(), ..at(1) }));
    }
}
