//! A store in memory, for tests and simulations. Its calls never wait.

use std::collections::BTreeMap;
use std::ops::Bound;

use async_trait::async_trait;
use parking_lot::Mutex;

use super::{Entry, Guard, Revision, Store, Transaction, Visit};
use crate::Result;

#[derive(Default)]
pub struct MemoryStore(Mutex<State>);

#[derive(Default)]
struct State {
    entries: BTreeMap<Vec<u8>, Entry>,
    revision: Revision,
    rows_read: u64,
}

impl MemoryStore {
    /// How many entries gets and scans have returned.
    pub fn rows_read(&self) -> u64 {
        self.0.lock().rows_read
    }
}

impl State {
    fn under(&self, prefix: &[u8], after: Option<&[u8]>) -> impl Iterator<Item = &Entry> {
        let start =
            after.filter(|after| *after >= prefix).map_or(Bound::Included(prefix), Bound::Excluded);
        let entries = self.entries.range::<[u8], _>((start, Bound::Unbounded));
        entries.map(|(_, entry)| entry).take_while(move |entry| entry.key.starts_with(prefix))
    }

    fn holds(&self, guard: &Guard) -> bool {
        match guard {
            Guard::Unchanged(key, revision) => {
                self.entries.get(key).is_some_and(|entry| entry.revision == *revision)
            }
            Guard::Absent(key) => !self.entries.contains_key(key),
            Guard::Empty(prefix) => self.under(prefix, None).next().is_none(),
        }
    }
}

#[async_trait]
impl Store for MemoryStore {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>> {
        let mut state = self.0.lock();
        let found = state.entries.get(key).cloned();
        state.rows_read += u64::from(found.is_some());
        Ok(found)
    }

    async fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Result<Vec<Entry>> {
        let mut state = self.0.lock();
        let found: Vec<Entry> = state.under(prefix, after).take(limit).cloned().collect();
        state.rows_read += found.len() as u64;
        Ok(found)
    }

    async fn count(&self, space: &[u8]) -> Result<u64> {
        Ok(self.0.lock().under(space, None).count() as u64)
    }

    async fn commit(&self, transaction: Transaction) -> Result<Option<Revision>> {
        transaction.check_size()?;
        let mut state = self.0.lock();
        if !transaction.guards.iter().all(|guard| state.holds(guard)) {
            return Ok(None);
        }
        state.revision += 1;
        let revision = state.revision;
        for (key, value) in transaction.writes {
            match value {
                Some(value) => state.entries.insert(key.clone(), Entry { key, value, revision }),
                None => state.entries.remove(&key),
            };
        }
        Ok(Some(revision))
    }

    async fn revision(&self) -> Result<Revision> {
        Ok(self.0.lock().revision)
    }

    async fn advance_past(&self, revision: Revision) -> Result<()> {
        let mut state = self.0.lock();
        state.revision = state.revision.max(revision);
        Ok(())
    }

    async fn snapshot(&self, visit: Visit<'_>) -> Result<Revision> {
        let state = self.0.lock();
        state.entries.values().cloned().try_for_each(visit)?;
        Ok(state.revision)
    }

    fn is_shared(&self) -> bool {
        false
    }
}
