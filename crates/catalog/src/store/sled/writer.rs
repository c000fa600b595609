//! The one thread that writes. It applies whatever has queued up, and syncs once for all of it.

use std::collections::HashSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::check::{Check, Difference};
use super::error::{lacks_descriptors, unreadable};
use super::format::{STATE_KEY, State, digest};
use super::guarded::Guarded;
use super::reserve::Reserve;
use crate::store::{Guard, Revision, Transaction};
use crate::{Result, keys, rows};

/// Commits that wait for the writer, and so the most that share one sync.
pub const QUEUE: usize = 256;
const DESCRIPTOR_PAUSE: Duration = Duration::from_millis(10);

pub struct Request {
    pub transaction: Transaction,
    pub least_revision: Revision,
    pub reply: oneshot::Sender<Result<Option<Revision>>>,
}

/// What the writer shares with the readers.
pub struct Shared {
    pub db: Guarded,
    pub synced: AtomicU64,
    /// Held from a change to its sync. sled has no snapshots, so taking one holds this too.
    pub writing: Mutex<()>,
    pub check: Mutex<Check>,
    pub reserve: Mutex<Reserve>,
}

pub struct Writer {
    shared: Arc<Shared>,
    directory: PathBuf,
    /// sled's log.
    file: File,
    state: State,
    synced_blobs: HashSet<PathBuf>,
}

/// A transaction that is ready to be applied.
struct Change {
    batch: sled::Batch,
    differences: Vec<Difference>,
    state: State,
}

impl Writer {
    /// Ends the sessions of earlier processes, and syncs what they left unsynced.
    pub fn start(shared: Arc<Shared>, directory: &Path, state: State) -> sled::Result<Self> {
        let directory = directory.to_owned();
        let file = File::open(directory.join("db"))?;
        let mut writer = Self { shared, directory, file, state, synced_blobs: HashSet::new() };
        writer.tidy().inspect_err(|error| writer.shared.db.fail(error.to_string()))?;
        Ok(writer)
    }

    fn db(&self) -> &sled::Db {
        self.shared.db.unchecked()
    }

    fn tidy(&mut self) -> sled::Result<()> {
        for key in self.db().scan_prefix(keys::SESSIONS).keys().collect::<sled::Result<Vec<_>>>()? {
            // Not a new revision, or restarts alone would make an old copy look current.
            let end = Transaction { guards: Vec::new(), writes: [(key.to_vec(), None)].into() };
            let change = self.prepare(end, self.state.revision)?;
            self.apply(change.expect("it has no guard"))?;
        }
        self.sync()?;
        let directories =
            [&self.directory.join("conf"), &self.directory, &self.directory.join("..")];
        Ok(directories.iter().try_for_each(|path| File::open(path)?.sync_all())?)
    }

    pub fn run(mut self, mut requests: mpsc::Receiver<Request>) {
        let mut batch = Vec::new();
        let shared = self.shared.clone();
        while requests.blocking_recv_many(&mut batch, QUEUE) > 0 {
            let _writing = shared.writing.lock();
            match self.commit_all(&mut batch) {
                Ok(outcomes) => batch
                    .drain(..)
                    .zip(outcomes)
                    .for_each(|(request, outcome)| drop(request.reply.send(outcome))),
                Err(error) => return self.shared.db.fail(error.to_string()),
            }
        }
    }

    /// The outer error leaves the store in doubt. An inner one has changed nothing.
    fn commit_all(&mut self, batch: &mut [Request]) -> sled::Result<Vec<Result<Option<Revision>>>> {
        let mut outcomes = Vec::new();
        for Request { transaction, least_revision, .. } in batch {
            if let Err(refusal) = self.shared.reserve.lock().admit(transaction) {
                outcomes.push(Err(refusal));
                continue;
            }
            let revision = self.state.revision.max(*least_revision) + 1;
            outcomes.push(match self.prepare(std::mem::take(transaction), revision) {
                Ok(Some(change)) => self.apply(change).map(|()| Ok(Some(revision)))?,
                Ok(None) => Ok(None),
                Err(error) if lacks_descriptors(&error) => Err(unreadable(error)),
                Err(error) => return Err(error),
            });
        }
        if outcomes.iter().any(|outcome| matches!(outcome, Ok(Some(_)))) {
            self.sync()?;
        }
        Ok(outcomes)
    }

    fn holds(&self, guards: &[Guard]) -> sled::Result<bool> {
        let db = self.db();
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

    /// Reads all that a commit needs. `None` if a guard fails.
    fn prepare(
        &self,
        transaction: Transaction,
        revision: Revision,
    ) -> sled::Result<Option<Change>> {
        if !self.holds(&transaction.guards)? {
            return Ok(None);
        }
        let mut batch = sled::Batch::default();
        let mut differences = Vec::new();
        let mut sum = self.state.sum;
        for (key, value) in transaction.writes {
            let old = self.db().get(&key)?;
            let new = value.map(|value| [&revision.to_le_bytes()[..], &value].concat());
            let digest = |stored: Option<&[u8]>| stored.map_or(0, |stored| digest(&key, stored));
            let bytes =
                |stored: Option<&[u8]>| stored.map_or(0, |it| (key.len() + it.len()) as i64);
            let difference = Difference {
                key: key.clone(),
                count: i64::from(new.is_some()) - i64::from(old.is_some()),
                bytes: bytes(new.as_deref()) - bytes(old.as_deref()),
                sum: digest(new.as_deref()).wrapping_sub(digest(old.as_deref())),
            };
            sum = sum.wrapping_add(difference.sum);
            differences.push(difference);
            match new {
                Some(stored) => batch.insert(key, stored),
                None => batch.remove(key),
            }
        }
        let state = State { revision, sum };
        batch.insert(STATE_KEY, rows::encode(&state));
        // sled cannot go on once it has failed to create a file, so make sure that it could.
        File::open(&self.directory)?;
        Ok(Some(Change { batch, differences, state }))
    }

    fn apply(&mut self, change: Change) -> sled::Result<()> {
        self.db().apply_batch(change.batch)?;
        self.state = change.state;
        let mut check = self.shared.check.lock();
        change.differences.into_iter().for_each(|difference| check.note(difference));
        self.shared.reserve.lock().entry_bytes = check.entry_bytes;
        Ok(())
    }

    fn sync(&mut self) -> sled::Result<()> {
        self.shared.db.flush()?;
        // Readers may have seen the changes, so they cannot be given up.
        while let Err(error) = self.sync_blobs() {
            if !lacks_descriptors(&error) {
                return Err(error);
            }
            std::thread::sleep(DESCRIPTOR_PAUSE);
        }
        self.file.sync_data()?;
        self.shared.synced.store(self.state.revision, Ordering::Release);
        Ok(())
    }

    /// sled moves a page that has grown large to a file of its own, which it never syncs.
    fn sync_blobs(&mut self) -> sled::Result<()> {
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
        Ok(())
    }
}
