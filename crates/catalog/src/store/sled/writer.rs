//! The one thread that writes. It applies whatever has queued up, and syncs once for all of it.

use std::collections::HashSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::sync::mpsc;

use super::{QUEUE, Request, STATE_KEY, Shared, State, digest, space};
use crate::store::{Guard, Revision, Transaction};
use crate::{keys, rows};

pub(super) struct Writer {
    shared: Arc<Shared>,
    directory: PathBuf,
    state: State,
    synced_blobs: HashSet<PathBuf>,
}

impl Writer {
    /// Ends the sessions of earlier processes, and syncs what they left unsynced.
    pub fn start(shared: Arc<Shared>, directory: &Path, state: State) -> sled::Result<Self> {
        let directory = directory.to_owned();
        let mut writer = Self { shared, directory, state, synced_blobs: HashSet::new() };
        writer.tidy().map(|()| writer)
    }

    fn tidy(&mut self) -> sled::Result<()> {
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

    pub fn run(mut self, mut requests: mpsc::Receiver<Request>) {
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
