//! The database, for as long as it can be trusted.
//!
//! When sled fails to write a large page, as on a full disk, that write keeps its place in the log.
//! Every later flush then waits for ever, and so does closing the database.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::{Error, Result};

const LONGEST_FLUSH: Duration = Duration::from_secs(60);

pub struct Guarded {
    db: sled::Db,
    flushing_since: Mutex<Option<Instant>>,
    /// After a failed write, memory may be ahead of the disk, and nothing more is answered.
    failure: Mutex<Option<String>>,
}

impl Guarded {
    pub fn new(db: sled::Db) -> Self {
        Self { db, flushing_since: Mutex::default(), failure: Mutex::default() }
    }

    pub fn get(&self) -> Result<&sled::Db> {
        if self.flushing_since.lock().is_some_and(|since| since.elapsed() > LONGEST_FLUSH) {
            self.fail(format!("a write has not ended in {} s", LONGEST_FLUSH.as_secs()));
        }
        self.failure.lock().clone().map_or(Ok(&self.db), |cause| Err(Error::Failed(cause)))
    }

    /// For the writer, which stops by itself at its first failure.
    pub fn unchecked(&self) -> &sled::Db {
        &self.db
    }

    pub fn flush(&self) -> sled::Result<()> {
        *self.flushing_since.lock() = Some(Instant::now());
        let outcome = self.db.flush();
        *self.flushing_since.lock() = None;
        outcome.map(drop)
    }

    /// From now on the database is neither used nor closed.
    pub fn fail(&self, cause: String) {
        self.failure.lock().get_or_insert_with(|| {
            std::mem::forget(self.db.clone());
            cause
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flush_that_does_not_end_fails_the_store() {
        let directory = tempfile::tempdir().unwrap();
        let guarded = Guarded::new(sled::open(&directory).unwrap());
        guarded.flush().unwrap();
        *guarded.flushing_since.lock() = Some(Instant::now());
        assert!(guarded.get().is_ok());
        *guarded.flushing_since.lock() =
            Some(Instant::now() - LONGEST_FLUSH - Duration::from_secs(1));
        assert!(matches!(guarded.get(), Err(Error::Failed(cause)) if cause.contains("not ended")));
    }
}
