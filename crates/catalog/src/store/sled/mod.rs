//! The store of a single coordinator, on sled.
//!
//! sled can lose keys without a word, and its flush does not survive a power cut. So each commit
//! also updates a sum over all entries, which is checked at every start, and ends with an fsync.

mod error;
mod format;
mod guarded;
mod reserve;
mod writer;

use std::collections::HashMap;
use std::ops::Bound;
use std::panic::catch_unwind;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use self::error::{failed, unreadable};
use self::format::{STATE_KEY, State, digest, entry, space};
use self::guarded::Guarded;
use self::reserve::Reserve;
use self::writer::{QUEUE, Request, Shared, Writer};
use super::{Entry, Revision, Store, Transaction, Visit};
use crate::{Error, Result, rows};

const CACHE_BYTES: u64 = 32 << 20;

pub struct SledStore {
    shared: Arc<Shared>,
    writer: Option<(mpsc::Sender<Request>, JoinHandle<()>)>,
}

impl SledStore {
    /// Reads every entry once. [`Error::Damaged`] if they are not what was written.
    pub fn open(directory: &Path) -> Result<Self> {
        Reserve::give_up(directory);
        let load = || {
            let db = sled::Config::new()
                .path(directory)
                .cache_capacity(CACHE_BYTES)
                .flush_every_ms(None)
                .open()?;
            let mut state = None;
            let mut sum = 0u64;
            let mut entry_bytes = 0;
            let mut counts = HashMap::new();
            for pair in db.iter() {
                // Reading can write, so closing may never end. See `Guarded`.
                let (key, value) = pair.inspect_err(|_| std::mem::forget(db.clone()))?;
                if key == STATE_KEY {
                    state = Some(value);
                } else {
                    sum = sum.wrapping_add(digest(&key, &value));
                    entry_bytes += (key.len() + value.len()) as u64;
                    *counts.entry(space(&key).to_vec()).or_default() += 1;
                }
            }
            Ok((db, state, sum, entry_bytes, counts))
        };
        let loaded =
            catch_unwind(load).map_err(|_| Error::Damaged("sled panicked on it".to_owned()))?;
        let (db, state, sum, entry_bytes, counts) = loaded.map_err(|error| match error {
            sled::Error::Io(error)
                if error.raw_os_error().is_some() || error.to_string().contains("acquire lock") =>
            {
                Error::Failed(error.to_string())
            }
            other => Error::Damaged(other.to_string()),
        })?;
        let state: State = state.map(|value| rows::decode(&value)).transpose()?.unwrap_or_default();
        if state.sum != sum {
            return Err(Error::Damaged("some of its entries are missing or changed".to_owned()));
        }

        let shared = Arc::new(Shared {
            db: Guarded::new(db),
            synced: state.revision.into(),
            writing: Mutex::default(),
            counts: Mutex::new(counts),
            reserve: Mutex::new(Reserve::new(directory, entry_bytes)),
        });
        let writer = Writer::start(shared.clone(), directory, state).map_err(failed)?;
        shared.reserve.lock().adjust().ok();
        let (requests, receiver) = mpsc::channel(QUEUE);
        Ok(Self {
            shared,
            writer: Some((requests, std::thread::spawn(move || writer.run(receiver)))),
        })
    }

    fn db(&self) -> Result<&sled::Db> {
        self.shared.db.get()
    }

    async fn submit(
        &self,
        transaction: Transaction,
        least_revision: Revision,
    ) -> Result<Option<Revision>> {
        transaction.check_size()?;
        let (reply, answer) = oneshot::channel();
        let (requests, _) = self.writer.as_ref().expect("the writer lives as long as the store");
        requests.send(Request { transaction, least_revision, reply }).await.ok();
        answer.await.unwrap_or_else(|_| {
            Err(self
                .db()
                .err()
                .unwrap_or_else(|| Error::Failed("its writer has stopped".to_owned())))
        })
    }
}

impl Drop for SledStore {
    fn drop(&mut self) {
        if let Some((requests, thread)) = self.writer.take() {
            drop(requests);
            // The writer of a store that has failed may never end.
            while !thread.is_finished() && self.db().is_ok() {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }
}

#[async_trait]
impl Store for SledStore {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>> {
        tokio::task::coop::consume_budget().await;
        self.db()?.get(key).map_err(unreadable)?.map(|stored| entry(key, &stored)).transpose()
    }

    async fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Result<Vec<Entry>> {
        tokio::task::yield_now().await;
        let start =
            after.filter(|after| *after >= prefix).map_or(Bound::Included(prefix), Bound::Excluded);
        let pairs = self.db()?.range::<&[u8], _>((start, Bound::Unbounded));
        let inside =
            pairs.take_while(|pair| !pair.as_ref().is_ok_and(|(key, _)| !key.starts_with(prefix)));
        inside
            .take(limit)
            .map(|pair| pair.map_err(unreadable).and_then(|(key, stored)| entry(&key, &stored)))
            .collect()
    }

    async fn count(&self, space: &[u8]) -> Result<u64> {
        self.db()?;
        Ok(self.shared.counts.lock().get(space).copied().unwrap_or(0))
    }

    async fn commit(&self, transaction: Transaction) -> Result<Option<Revision>> {
        self.submit(transaction, 0).await
    }

    async fn revision(&self) -> Result<Revision> {
        self.db()?;
        Ok(self.shared.synced.load(Ordering::Acquire))
    }

    async fn advance_past(&self, revision: Revision) -> Result<()> {
        self.submit(Transaction::default(), revision).await.map(drop)
    }

    async fn snapshot(&self, visit: Visit<'_>) -> Result<Revision> {
        let _still = self.shared.writing.lock();
        for pair in self.db()?.range::<&[u8], _>((Bound::Excluded(STATE_KEY), Bound::Unbounded)) {
            let (key, stored) = pair.map_err(unreadable)?;
            visit(entry(&key, &stored)?)?;
        }
        Ok(self.shared.synced.load(Ordering::Acquire))
    }

    fn is_shared(&self) -> bool {
        false
    }

    fn is_full(&self) -> bool {
        self.shared.reserve.lock().is_full()
    }

    fn warnings(&self) -> Vec<String> {
        self.shared.reserve.lock().warnings()
    }
}
