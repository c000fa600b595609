//! The handle to the catalog: reads of rows, and guarded transactions that a term can fence.
//! The other modules build their operations on these.

use std::sync::Arc;

use regrow_types::SessionId;
use serde::de::DeserializeOwned;

use crate::rows::{self, Leader};
use crate::store::{Entry, Guard, Store, Transaction};
use crate::{Error, Result, Revision, Stored, keys};

/// How many rows one read of a long range returns.
pub const PAGE: usize = 500;
const ATTEMPTS: u32 = 40;

/// One coordinator's time as the leader.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Term {
    pub session: SessionId,
    pub epoch: u64,
    revision: Revision,
}

impl From<Stored<Leader>> for Term {
    fn from(Stored { row: Leader { session, epoch }, revision }: Stored<Leader>) -> Self {
        Self { session, epoch, revision }
    }
}

#[derive(Clone)]
pub struct Catalog {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) term: Option<Term>,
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
        if self.is_shared() && self.is_deposed().await? {
            return Err(Error::Deposed);
        }
        Ok(revision)
    }

    /// Whether one read shows that no row has changed since `revision`. It is not worth a try on a
    /// store in this process.
    pub async fn is_still_at(&self, revision: Revision) -> Result<bool> {
        Ok(self.is_shared()
            && !self.store.counts_only_changes()
            && self.revision().await? == revision)
    }

    /// Whether other coordinators may be using the same store.
    pub fn is_shared(&self) -> bool {
        self.store.is_shared()
    }

    /// Until it is, a missing row proves nothing.
    pub fn is_checked(&self) -> bool {
        self.store.is_checked()
    }

    pub fn obstacle_to_puts(&self) -> Option<&'static str> {
        self.store.obstacle_to_puts()
    }

    /// Whether this handle is fenced by a term that has ended.
    async fn is_deposed(&self) -> Result<bool> {
        Ok(self.term.is_some() && self.term != self.current_term().await?)
    }

    pub(crate) async fn current_term(&self) -> Result<Option<Term>> {
        Ok(self.get::<Leader>(keys::LEADER).await?.map(Term::from))
    }

    pub(crate) async fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<Stored<T>>> {
        self.store.get(key).await?.as_ref().map(decode).transpose()
    }

    /// Reads a row, and makes `transaction` depend on its staying as it is.
    pub(crate) async fn watch<T: DeserializeOwned>(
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
    pub(crate) async fn scan<T: DeserializeOwned>(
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
    pub(crate) async fn scan_all<T: DeserializeOwned>(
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
    pub(crate) async fn transact<T, F>(&self, build: impl Fn() -> F) -> Result<Stored<T>>
    where
        F: Future<Output = Result<(Transaction, T)>>,
    {
        for attempt in 0..ATTEMPTS {
            let (transaction, row) = build().await?;
            if let Some(revision) = self.try_write(transaction).await? {
                return Ok(Stored { row, revision });
            }
            self.store.back_off(attempt).await;
        }
        Err(Error::Contended)
    }

    /// `None` if a guard has failed. A transaction without writes gives the revision 0.
    pub(crate) async fn try_write(&self, mut transaction: Transaction) -> Result<Option<Revision>> {
        if transaction.writes.is_empty() {
            return Ok(Some(0));
        }
        let fence = self.term.map(|term| Guard::Unchanged(keys::LEADER.to_vec(), term.revision));
        transaction.guards.extend(fence);
        match self.store.commit(transaction).await? {
            None if self.is_deposed().await? => Err(Error::Deposed),
            outcome => Ok(outcome),
        }
    }

    /// Commits writes that depend on no reads. If they are too many, it takes several transactions.
    pub(crate) async fn write(&self, mut transaction: Transaction) -> Result<()> {
        while !transaction.writes.is_empty() {
            self.try_write(transaction.split_off()).await?.ok_or(Error::Contended)?;
        }
        Ok(())
    }

    /// The same for several, side by side.
    pub(crate) async fn write_each(&self, transactions: Vec<Transaction>) -> Result<()> {
        let writes = Vec::from_iter(transactions.into_iter().map(|it| self.write(it)));
        futures::future::try_join_all(writes).await.map(drop)
    }

    pub(crate) async fn has(&self, key: &[u8]) -> Result<bool> {
        Ok(self.store.get(key).await?.is_some())
    }

    pub(crate) async fn has_any(&self, prefix: &[u8]) -> Result<bool> {
        Ok(!self.store.scan(prefix, None, 1).await?.is_empty())
    }

    /// Whether no key has `prefix`. If so, `transaction` depends on that.
    pub(crate) async fn watch_empty(
        &self,
        transaction: &mut Transaction,
        prefix: &[u8],
    ) -> Result<bool> {
        let is_empty = !self.has_any(prefix).await?;
        transaction.guards.extend(is_empty.then(|| Guard::Empty(prefix.to_vec())));
        Ok(is_empty)
    }

    /// A page of the ids that start the keys of a space.
    pub(crate) async fn ids<const BYTES: usize>(
        &self,
        space: &[u8],
        after: Option<[u8; BYTES]>,
    ) -> Result<Vec<Stored<[u8; BYTES]>>> {
        let page = self.scan::<()>(space, after.as_ref().map(|id| &id[..]), PAGE).await?;
        page.iter()
            .map(|(rest, row)| Ok(Stored { row: keys::id(rest)?, revision: row.revision }))
            .collect()
    }
}

pub(crate) fn decode<T: DeserializeOwned>(entry: &Entry) -> Result<Stored<T>> {
    Ok(Stored { row: rows::decode(&entry.value)?, revision: entry.revision })
}
