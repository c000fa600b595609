//! The store of a single coordinator, on sled.
//!
//! sled can lose keys without a word, and its flush does not survive a power cut. So each commit
//! also updates a sum over all entries, which is checked at every start, and ends with an fsync.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::ops::Bound;
use std::panic::catch_unwind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::JoinHandle;

use async_trait::async_trait;
use parking_lot::Mutex;
use regrow_types::checksum::Crc64;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use super::{Entry, Guard, Revision, Store, Transaction, Visit};
use crate::{Error, Result, keys, rows};

const CACHE_BYTES: u64 = 32 << 20;
/// Commits that wait for the writer, and so the most that share one sync.
const QUEUE: usize = 256;
/// Sorts before every space.
const STATE_KEY: &[u8] = b"\0state";

#[derive(Default, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct State {
    revision: Revision,
    /// The wrapping sum of every entry's digest.
    sum: u64,
}

struct Request {
    transaction: Transaction,
    least_revision: Revision,
    reply: oneshot::Sender<Result<Option<Revision>>>,
}

struct Shared {
    db: sled::Db,
    synced: AtomicU64,
    /// Held from a change to its sync. sled has no snapshots, so taking one holds this too.
    writing: Mutex<()>,
    counts: Mutex<HashMap<Vec<u8>, u64>>,
    /// After a failed write, memory may be ahead of the disk, and nothing more is answered.
    failure: Mutex<Option<String>>,
}

pub struct SledStore {
    shared: Arc<Shared>,
    writer: Option<(mpsc::Sender<Request>, JoinHandle<()>)>,
}

impl SledStore {
    /// Reads every entry once. [`Error::Damaged`] if they are not what was written.
    pub fn open(directory: &Path) -> Result<Self> {
        let load = || {
            let db = sled::Config::new()
                .path(directory)
                .cache_capacity(CACHE_BYTES)
                .flush_every_ms(None)
                .open()?;
            let (mut state, mut sum, mut counts) = (None, 0u64, HashMap::new());
            for pair in db.iter() {
                let (key, value) = pair?;
                if key == STATE_KEY {
                    state = Some(value);
                } else {
                    sum = sum.wrapping_add(digest(&key, &value));
                    *counts.entry(space(&key).to_vec()).or_default() += 1;
                }
            }
            Ok((db, state, sum, counts))
        };
        let loaded =
            catch_unwind(load).map_err(|_| Error::Damaged("sled panicked on it".to_owned()))?;
        let (db, state, sum, counts) = loaded.map_err(|error| match error {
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
            db,
            synced: state.revision.into(),
            writing: Mutex::default(),
            counts: Mutex::new(counts),
            failure: Mutex::default(),
        });
        let mut writer = Writer {
            shared: shared.clone(),
            directory: directory.to_owned(),
            state,
            synced_blobs: HashSet::new(),
        };
        writer.start().map_err(|error| Error::Failed(error.to_string()))?;
        let (requests, receiver) = mpsc::channel(QUEUE);
        Ok(Self {
            shared,
            writer: Some((requests, std::thread::spawn(move || writer.run(receiver)))),
        })
    }

    fn db(&self) -> Result<&sled::Db> {
        self.shared
            .failure
            .lock()
            .clone()
            .map_or(Ok(&self.shared.db), |cause| Err(Error::Failed(cause)))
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
            thread.join().ok();
        }
    }
}

fn space(key: &[u8]) -> &[u8] {
    key.split_inclusive(|&byte| byte == b'/').next().unwrap_or_default()
}

fn digest(key: &[u8], value: &[u8]) -> u64 {
    let mut digest = Crc64::default();
    [&(key.len() as u32).to_le_bytes(), key, value].iter().for_each(|part| digest.update(part));
    digest.value()
}

/// A stored value is its revision and then the row.
fn entry(key: &[u8], stored: &[u8]) -> Result<Entry> {
    let (revision, value) = stored
        .split_first_chunk()
        .ok_or_else(|| Error::Damaged("an entry has no revision".to_owned()))?;
    Ok(Entry {
        key: key.to_vec(),
        value: value.to_vec(),
        revision: Revision::from_le_bytes(*revision),
    })
}

fn failed(error: sled::Error) -> Error {
    Error::Failed(error.to_string())
}

#[async_trait]
impl Store for SledStore {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>> {
        tokio::task::coop::consume_budget().await;
        self.db()?.get(key).map_err(failed)?.map(|stored| entry(key, &stored)).transpose()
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
            .map(|pair| pair.map_err(failed).and_then(|(key, stored)| entry(&key, &stored)))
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
            let (key, stored) = pair.map_err(failed)?;
            visit(entry(&key, &stored)?)?;
        }
        Ok(self.shared.synced.load(Ordering::Acquire))
    }

    fn is_shared(&self) -> bool {
        false
    }
}

/// The one thread that writes. It applies whatever has queued up, and syncs once for all of it.
struct Writer {
    shared: Arc<Shared>,
    directory: PathBuf,
    state: State,
    synced_blobs: HashSet<PathBuf>,
}

impl Writer {
    /// Ends the sessions of earlier processes, and syncs what they left unsynced.
    fn start(&mut self) -> sled::Result<()> {
        for key in
            self.shared.db.scan_prefix(keys::SESSIONS).keys().collect::<sled::Result<Vec<_>>>()?
        {
            // Not a new revision, or restarts alone would make an old copy look current.
            self.apply(
                Transaction { guards: Vec::new(), writes: [(key.to_vec(), None)].into() },
                self.state.revision,
            )?;
        }
        self.sync()?;
        let directories =
            [&self.directory.join("conf"), &self.directory, &self.directory.join("..")];
        Ok(directories.iter().try_for_each(|path| File::open(path)?.sync_all())?)
    }

    fn run(mut self, mut requests: mpsc::Receiver<Request>) {
        let (mut batch, shared) = (Vec::new(), self.shared.clone());
        while requests.blocking_recv_many(&mut batch, QUEUE) > 0 {
            let _writing = shared.writing.lock();
            match self.commit_all(&mut batch) {
                Ok(revisions) => batch
                    .drain(..)
                    .zip(revisions)
                    .for_each(|(request, revision)| drop(request.reply.send(Ok(revision)))),
                Err(error) => return *self.shared.failure.lock() = Some(error.to_string()),
            }
        }
    }

    fn commit_all(&mut self, batch: &mut [Request]) -> sled::Result<Vec<Option<Revision>>> {
        let mut revisions = Vec::new();
        for Request { transaction, least_revision, .. } in batch {
            let revision = self.state.revision.max(*least_revision) + 1;
            let allowed = self.holds(&transaction.guards)?;
            if allowed {
                self.apply(std::mem::take(transaction), revision)?;
            }
            revisions.push(allowed.then_some(revision));
        }
        if revisions.iter().any(Option::is_some) {
            self.sync()?;
        }
        Ok(revisions)
    }

    fn holds(&self, guards: &[Guard]) -> sled::Result<bool> {
        let db = &self.shared.db;
        for guard in guards {
            let holds = match guard {
                Guard::Unchanged(key, revision) => {
                    db.get(key)?.is_some_and(|stored| stored.starts_with(&revision.to_le_bytes()))
                }
                Guard::Absent(key) => !db.contains_key(key)?,
                Guard::Empty(prefix) => db.scan_prefix(prefix).next().transpose()?.is_none(),
            };
            if !holds {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn apply(&mut self, transaction: Transaction, revision: Revision) -> sled::Result<()> {
        let (mut batch, mut changes) = (sled::Batch::default(), Vec::new());
        for (key, value) in transaction.writes {
            let old = self.shared.db.get(&key)?;
            let new = value.map(|value| [&revision.to_le_bytes()[..], &value].concat());
            let digest = |stored: Option<&[u8]>| stored.map_or(0, |stored| digest(&key, stored));
            self.state.sum = self
                .state
                .sum
                .wrapping_sub(digest(old.as_deref()))
                .wrapping_add(digest(new.as_deref()));
            changes
                .push((space(&key).to_vec(), i64::from(new.is_some()) - i64::from(old.is_some())));
            match new {
                Some(stored) => batch.insert(key, stored),
                None => batch.remove(key),
            }
        }
        self.state.revision = revision;
        batch.insert(STATE_KEY, rows::encode(&self.state));
        self.shared.db.apply_batch(batch)?;
        let mut counts = self.shared.counts.lock();
        for (space, change) in changes {
            let count = counts.entry(space).or_default();
            *count = count.saturating_add_signed(change);
        }
        Ok(())
    }

    fn sync(&mut self) -> sled::Result<()> {
        self.shared.db.flush()?;
        // sled moves a page that has grown large to a file of its own, which it never syncs.
        let directory = self.directory.join("blobs");
        let blobs: HashSet<PathBuf> =
            fs::read_dir(&directory)?.map(|blob| Ok(blob?.path())).collect::<sled::Result<_>>()?;
        if !blobs.is_subset(&self.synced_blobs) {
            for path in blobs.difference(&self.synced_blobs).chain([&directory]) {
                match File::open(path) {
                    Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
                    file => file?.sync_all()?,
                }
            }
        }
        self.synced_blobs = blobs;
        File::open(self.directory.join("db"))?.sync_data()?;
        self.shared.synced.store(self.state.revision, Ordering::Release);
        Ok(())
    }
}
