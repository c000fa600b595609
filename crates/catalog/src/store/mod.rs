//! The ordered, transactional key-value store under the catalog.

mod breaks;
mod config;
#[cfg(feature = "etcd")]
mod etcd;
mod host;
mod memory;
mod postgres;
mod sled;
mod tls;

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use serde::Serialize;

pub use self::config::{EtcdConfig, PostgresConfig, SharedConfig};
#[cfg(feature = "etcd")]
pub use self::etcd::EtcdStore;
pub use self::memory::MemoryStore;
pub use self::postgres::PostgresStore;
pub use self::sled::SledStore;
pub use crate::revision::Revision;
use crate::{Error, Result, rows};

/// The most guards, and the most writes, in one transaction: etcd's limit, less four that its store
/// adds. Every store enforces it, so that the tests on any of them hold for all.
pub const TRANSACTION_OPERATIONS: usize = 124;

/// Takes the entries of a snapshot.
pub type Visit<'a> = &'a mut (dyn FnMut(Entry) -> Result<()> + Send);

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    /// That of the commit that last wrote it.
    pub revision: Revision,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Guard {
    /// The key was last written at this revision.
    Unchanged(Vec<u8>, Revision),
    Absent(Vec<u8>),
    /// No key has this prefix.
    Empty(Vec<u8>),
}

/// Writes that happen together, and only if every guard holds.
#[derive(Debug, Clone, Default)]
pub struct Transaction {
    pub guards: Vec<Guard>,
    /// `None` deletes.
    pub writes: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
}

impl Transaction {
    pub(crate) fn put(&mut self, key: impl Into<Vec<u8>>, row: &impl Serialize) {
        self.writes.insert(key.into(), Some(rows::encode(row)));
    }

    pub(crate) fn delete(&mut self, key: impl Into<Vec<u8>>) {
        self.writes.insert(key.into(), None);
    }

    /// Writes what turns the rows `old` into the rows `new`.
    pub(crate) fn replace(
        &mut self,
        mut old: BTreeMap<Vec<u8>, Vec<u8>>,
        new: BTreeMap<Vec<u8>, Vec<u8>>,
    ) {
        for (key, value) in new {
            if old.remove(&key).as_ref() != Some(&value) {
                self.writes.insert(key, Some(value));
            }
        }
        self.writes.extend(old.into_keys().map(|key| (key, None)));
    }

    /// How many steps of so many writes each fit one.
    pub(crate) fn most_steps(writes: usize) -> usize {
        TRANSACTION_OPERATIONS / writes
    }

    /// Its guards or its writes, whichever are more.
    pub(crate) fn size(&self) -> usize {
        self.guards.len().max(self.writes.len())
    }

    /// Whether it could take this many more guards, and as many more writes, beside a leader's fence.
    pub(crate) fn has_room_for(&self, operations: usize) -> bool {
        self.size() + operations < TRANSACTION_OPERATIONS
    }

    pub(crate) fn append(&mut self, mut other: Self) {
        self.guards.append(&mut other.guards);
        self.writes.append(&mut other.writes);
    }

    /// Takes as many writes as fit one transaction, with all the guards.
    pub(crate) fn split_off(&mut self) -> Self {
        let writes = std::iter::from_fn(|| self.writes.pop_first()).take(TRANSACTION_OPERATIONS);
        Self { writes: writes.collect(), guards: self.guards.clone() }
    }

    fn check_size(&self) -> Result<()> {
        if self.size() > TRANSACTION_OPERATIONS {
            return Err(Error::Unavailable("a transaction is too large".to_owned()));
        }
        Ok(())
    }
}

/// Reads see every commit that has returned. A key is a space, a slash, and the rest. Keys in the
/// space `sessions` disappear when the handle that wrote them is gone or cut off.
#[async_trait]
pub trait Store: Send + Sync {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>>;

    /// Up to `limit` entries whose keys start with `prefix` and come after `after`, in order.
    async fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Result<Vec<Entry>>;

    /// How many keys a space has, without reading them. `space` ends with its slash.
    async fn count(&self, space: &[u8]) -> Result<u64>;

    /// Returns once the writes are on disk. `None` if a guard failed.
    async fn commit(&self, transaction: Transaction) -> Result<Option<Revision>>;

    /// The latest revision that a power cut cannot undo.
    async fn revision(&self) -> Result<Revision>;

    /// Makes all later revisions higher than `revision`.
    async fn advance_past(&self, revision: Revision) -> Result<()>;

    /// Shows `visit` every entry as it was at one revision, in order, and returns that revision.
    /// It may block the thread, and commits may have to wait for it.
    async fn snapshot(&self, visit: Visit<'_>) -> Result<Revision>;

    /// Whether other processes may be using the same data.
    fn is_shared(&self) -> bool;

    /// Whether `revision` stays as it is while coordinators only come, go and take the lead.
    fn counts_only_changes(&self) -> bool {
        false
    }

    /// Whether it may have gone back in time. Every call then fails, until `resume`.
    fn has_broken(&self) -> bool {
        false
    }

    /// Goes on after a break, once some handle has written what `breaks.rs` calls for.
    async fn resume(&self) -> Result<()> {
        Ok(())
    }

    /// Fails if earlier reads may have come from a server that another has replaced.
    async fn confirm(&self) -> Result<()> {
        Ok(())
    }

    /// False while it may yet find that it was damaged before it was opened.
    fn is_checked(&self) -> bool {
        true
    }

    /// Why it takes no puts, if so. It asks nobody, and so is cheap.
    fn obstacle_to_puts(&self) -> Option<&'static str> {
        None
    }

    /// What an operator should see to, each as a sentence. It asks nobody, and so is cheap.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// Waits before a transaction whose guard failed is built again. A simulation has its own time.
    async fn back_off(&self, attempt: u32) {
        tokio::time::sleep(Duration::from_micros(fastrand::u64(..1000 << attempt.min(7)))).await;
    }
}
