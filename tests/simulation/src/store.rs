//! One coordinator's link to the shared store: slow, sometimes cut, and apt to lose an answer.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use regrow_catalog::store::{Entry, MemoryStore, Store, Transaction, Visit};
use regrow_catalog::{Error, Result, Revision};

use crate::time::Time;

pub struct Link {
    pub store: Arc<MemoryStore>,
    pub time: Time,
    pub cut_until: Mutex<Duration>,
}

impl Link {
    async fn reach(&self) -> Result<&MemoryStore> {
        self.time.travel().await;
        if self.time.now() < *self.cut_until.lock() {
            return Err(Error::Unavailable("cut off".to_owned()));
        }
        Ok(&self.store)
    }
}

#[async_trait]
impl Store for Link {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>> {
        self.reach().await?.get(key).await
    }

    async fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Result<Vec<Entry>> {
        self.reach().await?.scan(prefix, after, limit).await
    }

    async fn count(&self, space: &[u8]) -> Result<u64> {
        self.reach().await?.count(space).await
    }

    async fn commit(&self, transaction: Transaction) -> Result<Option<Revision>> {
        let outcome = self.reach().await?.commit(transaction).await;
        assert!(outcome.is_ok(), "{outcome:?}");
        self.reach().await?;
        if self.time.mishap(2) { Err(Error::Unavailable("no answer".to_owned())) } else { outcome }
    }

    async fn revision(&self) -> Result<Revision> {
        self.reach().await?.revision().await
    }

    async fn advance_past(&self, revision: Revision) -> Result<()> {
        self.reach().await?.advance_past(revision).await
    }

    async fn snapshot(&self, visit: Visit<'_>) -> Result<Revision> {
        self.reach().await?.snapshot(visit).await
    }

    fn is_shared(&self) -> bool {
        true
    }

    async fn back_off(&self, _: u32) {
        self.time.travel().await
    }
}
