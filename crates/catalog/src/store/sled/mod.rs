//! The store of a single coordinator, on sled.
//!
//! sled can lose keys without a word, and its flush does not survive a power cut. So each commit
//! also updates a sum over all entries, which is checked at every start, and ends with an fsync.

mod check;
mod error;
mod format;
mod guarded;
mod reserve;
mod writer;

use std::ops::Bound;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{mpsc, oneshot};

use self::check::Check;
use self::error::{failed, lacks_descriptors, unreadable};
use self::format::{STATE_KEY, State, entry};
use self::guarded::Guarded;
use self::reserve::Reserve;
use self::writer::{QUEUE, Request, Shared, Writer};
use super::{Entry, Revision, Store, Transaction, Visit};
use crate::{Error, PAGE, Result, rows};

const CACHE_BYTES: u64 = 32 << 20;
/// This file says that a check has failed after the start, so the next start waits for its own.
const SUSPECT: &str = "suspect";
const MISMATCH: &str = "some of its entries are missing or changed";

pub struct SledStore {
    shared: Arc<Shared>,
    writer: Option<(mpsc::Sender<Request>, JoinHandle<()>)>,
}

/// Damage can make sled panic.
fn reading<T>(read: impl FnOnce() -> sled::Result<T>) -> Result<T> {
    let outcome = catch_unwind(AssertUnwindSafe(read))
        .map_err(|_| Error::Damaged("sled panicked on it".to_owned()))?;
    outcome.map_err(|error| match error {
        error if lacks_descriptors(&error) => unreadable(error),
        sled::Error::Io(error)
            if error.raw_os_error().is_some() || error.to_string().contains("acquire lock") =>
        {
            Error::Failed(error.to_string())
        }
        other => Error::Damaged(other.to_string()),
    })
}

fn finish_check(shared: &Weak<Shared>, suspect: &Path) {
    while let Some(shared) = shared.upgrade().filter(|shared| shared.db.get().is_ok()) {
        let writing = shared.writing.lock();
        let mut check = shared.check.lock();
        let damage = match reading(|| check.step(shared.db.unchecked())) {
            Ok(()) if check.has_passed() => return,
            Ok(()) if check.is_done() => Some(MISMATCH.to_owned()),
            Ok(()) | Err(Error::Unavailable(_)) => None,
            Err(error) => Some(error.to_string()),
        };
        if let Some(damage) = damage {
            std::fs::write(suspect, "").ok();
            return shared.db.fail(format!("its check has failed: {damage}"));
        }
        MutexGuard::unlock_fair(check);
        MutexGuard::unlock_fair(writing);
    }
}

impl SledStore {
    /// Reads every entry once. [`Error::Damaged`] if they are not what was written.
    pub fn open(directory: &Path) -> Result<Self> {
        Self::open_within(directory, Duration::MAX)
    }

    /// After `patience` it leaves the rest of that check to the background, where damage fails the
    /// store.
    pub fn open_within(directory: &Path, patience: Duration) -> Result<Self> {
        Reserve::give_up(directory);
        let config = sled::Config::new().path(directory).cache_capacity(CACHE_BYTES);
        let db = Guarded::new(reading(|| config.flush_every_ms(None).open())?);
        // Reading can write, so after a failure closing may never end.
        let fail = |error: &Error| db.fail(error.to_string());
        let state = reading(|| db.unchecked().get(STATE_KEY)).inspect_err(fail)?;
        let state: State = state.map(|value| rows::decode(&value)).transpose()?.unwrap_or_default();
        let (suspect, started) = (directory.join(SUSPECT), Instant::now());
        let patience = if suspect.exists() { Duration::MAX } else { patience };
        let mut check = Check::new(state.sum);
        while !check.is_done() && started.elapsed() < patience {
            reading(|| check.step(db.unchecked())).inspect_err(fail)?;
        }
        let is_checked = check.is_done();
        if is_checked && !check.has_passed() {
            return Err(Error::Damaged(MISMATCH.to_owned()));
        }
        std::fs::remove_file(&suspect).ok();

        let shared = Arc::new(Shared {
            db,
            synced: state.revision.into(),
            writing: Mutex::default(),
            reserve: Mutex::new(Reserve::new(directory, check.entry_bytes)),
            check: Mutex::new(check),
        });
        let writer = Writer::start(shared.clone(), directory, state).map_err(failed)?;
        shared.reserve.lock().adjust().ok();
        if !is_checked {
            let shared = Arc::downgrade(&shared);
            std::thread::spawn(move || finish_check(&shared, &suspect));
        }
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
        if let Some(count) = self.shared.check.lock().count(space) {
            return Ok(count);
        }
        let (mut count, mut after) = (0, None);
        while let Some(last) = self
            .scan(space, after.as_deref(), PAGE)
            .await
            .inspect(|page| count += page.len())?
            .pop()
        {
            after = Some(last.key);
        }
        Ok(count as u64)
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

    fn is_checked(&self) -> bool {
        self.shared.check.lock().has_passed()
    }

    fn obstacle_to_puts(&self) -> Option<&'static str> {
        self.shared.reserve.lock().is_full().then_some("the coordinator's disk is full")
    }

    fn warnings(&self) -> Vec<String> {
        let mut warnings = self.shared.reserve.lock().warnings();
        let checking = "the catalog is still being checked after the start. Gets are served, and all else waits";
        warnings.extend((!self.is_checked()).then(|| checking.to_owned()));
        warnings
    }
}
