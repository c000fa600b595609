//! Pools, objects, nodes and jobs, over a small transactional store.
//!
//! Each operation is one guarded transaction that keeps the indexes in step, so any number of
//! coordinators can share a catalog. This crate makes no decisions and talks to no node.
//!
//! Internal to Regrow: this crate's API may change in any release.

mod archive;
mod cluster;
mod gaps;
mod garbage;
mod jobs;
mod keys;
mod nodes;
mod objects;
mod records;
mod restore;
pub mod rows;
mod segments;
pub mod store;
mod strays;
mod transfer;
mod unplaced;

use std::sync::Arc;

pub use cluster::Term;
pub use garbage::{File, TrashEntry};
pub use records::Commit;
use regrow_types::{NodeName, PoolName};
pub use restore::Rank;
pub use segments::Move;
use serde::de::DeserializeOwned;
pub use store::Revision;
use store::{Entry, Guard, Store, Transaction};
pub use transfer::Export;

/// How many rows one read of a long range returns.
pub const PAGE: usize = 500;
const ATTEMPTS: u32 = 40;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The store cannot be reached now. A change may or may not have been made.
    #[error("the catalog is unavailable: {0}")]
    Unavailable(String),
    /// The store will not work again in this process.
    #[error("the catalog has failed: {0}")]
    Failed(String),
    #[error("the catalog is damaged: {0}")]
    Damaged(String),
    #[error("the catalog has format version {0}, which only a newer release reads")]
    Newer(u8),
    /// An address, a file or a store is not fit for what was asked.
    #[error("{0}")]
    Invalid(String),
    #[error("too many changes to the same thing at once; try again")]
    Contended,
    #[error("another coordinator has taken the lead")]
    Deposed,
    #[error(
        "the upload was given up, because its coordinator lost touch with the catalog; try again"
    )]
    UploadAbandoned,
    #[error("a chosen node was closed to new data just now; try again")]
    NodeClosed,
    #[error("there is no pool {0}; `regrow pool list` shows the pools")]
    NoSuchPool(PoolName),
    #[error("pool {0} exists already")]
    PoolExists(PoolName),
    #[error("pool {0} still holds objects; remove them first")]
    PoolNotEmpty(PoolName),
    #[error("node {0} still holds data that the cluster needs")]
    NodeNotEmpty(NodeName),
    #[error("there are {0} {1} already, which is the limit")]
    TooMany(u64, &'static str),
}

pub type Result<T> = std::result::Result<T, Error>;

/// A row, and the revision at which it was last written.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stored<T> {
    pub row: T,
    pub revision: Revision,
}

#[derive(Clone)]
pub struct Catalog {
    store: Arc<dyn Store>,
    term: Option<Term>,
}

impl Catalog {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store, term: None }
    }

    /// A handle whose every change fails with [`Error::Deposed`] once `term` has ended.
    pub fn fenced(&self, term: Term) -> Self {
        Self { store: self.store.clone(), term: Some(term) }
    }

    /// The latest revision that a power cut cannot undo. A fenced handle never gets one from after
    /// its term, since a node that had heard of it in that epoch would seem to expose a gap.
    pub async fn revision(&self) -> Result<Revision> {
        let revision = self.store.revision().await?;
        let must_check = self.term.is_some() && self.store.counts_only_changes();
        if must_check && self.term != self.current_term().await? {
            return Err(Error::Deposed);
        }
        Ok(revision)
    }

    /// Whether other coordinators may be using the same store.
    pub fn is_shared(&self) -> bool {
        self.store.is_shared()
    }

    async fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<Stored<T>>> {
        self.store.get(key).await?.as_ref().map(decode).transpose()
    }

    /// Reads a row, and makes `transaction` depend on its staying as it is.
    async fn watch<T: DeserializeOwned>(
        &self,
        transaction: &mut Transaction,
        key: &[u8],
    ) -> Result<Option<Stored<T>>> {
        let stored = self.get(key).await?;
        transaction.guards.push(match &stored {
            Some(Stored { revision, .. }) => Guard::Unchanged(key.to_vec(), *revision),
            None => Guard::Absent(key.to_vec()),
        });
        Ok(stored)
    }

    /// Rows under `prefix`, each with the rest of its key. `after` is such a rest.
    async fn scan<T: DeserializeOwned>(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, Stored<T>)>> {
        let after = after.map(|rest| [prefix, rest].concat());
        let entries = self.store.scan(prefix, after.as_deref(), limit).await?;
        entries
            .iter()
            .map(|entry| Ok((entry.key[prefix.len()..].to_vec(), decode(entry)?)))
            .collect()
    }

    /// All rows under `prefix`, for tables that stay small.
    async fn scan_all<T: DeserializeOwned>(
        &self,
        prefix: &[u8],
    ) -> Result<Vec<(Vec<u8>, Stored<T>)>> {
        let mut rows: Vec<(Vec<u8>, Stored<T>)> = Vec::new();
        loop {
            let page = self.scan(prefix, rows.last().map(|(rest, _)| &rest[..]), PAGE).await?;
            let last = page.len() < PAGE;
            rows.extend(page);
            if last {
                return Ok(rows);
            }
        }
    }

    /// Commits what `build` makes, and builds again while others get in between. A transaction
    /// without writes counts as done.
    async fn transact<T, F>(&self, build: impl Fn() -> F) -> Result<Stored<T>>
    where
        F: Future<Output = Result<(Transaction, T)>>,
    {
        for attempt in 0..ATTEMPTS {
            let (mut transaction, row) = build().await?;
            if transaction.writes.is_empty() {
                return Ok(Stored { row, revision: 0 });
            }
            transaction.guards.extend(
                self.term.map(|term| Guard::Unchanged(keys::LEADER.to_vec(), term.revision)),
            );
            if let Some(revision) = self.store.commit(transaction).await? {
                return Ok(Stored { row, revision });
            }
            if self.term.is_some() && self.term != self.current_term().await? {
                return Err(Error::Deposed);
            }
            self.store.back_off(attempt).await;
        }
        Err(Error::Contended)
    }

    /// Commits a transaction that depends on no reads.
    async fn write(&self, transaction: Transaction) -> Result<Revision> {
        Ok(self.transact(|| async { Ok((transaction.clone(), ())) }).await?.revision)
    }
}

fn decode<T: DeserializeOwned>(entry: &Entry) -> Result<Stored<T>> {
    Ok(Stored { row: rows::decode(&entry.value)?, revision: entry.revision })
}
