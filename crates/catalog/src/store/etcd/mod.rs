//! The store of several coordinators, on etcd. docs/formats.md has the layout of its keys.

mod address;
mod answer;
mod changes;
mod commit;
mod handle;
mod jumps;
mod login;
mod members;
mod quota;
mod receipts;
mod upkeep;

use std::sync::Arc;

use address::Address;
use async_trait::async_trait;
use etcd_client::GetOptions;
use handle::Etcd;
use jumps::MARKER;
use members::{CALL_TIMEOUT, Members, RANGE_TIMEOUT};
use tokio::task::JoinSet;

use super::{Entry, EtcdConfig, Revision, Store, Transaction, Visit};
use crate::Result;

/// Large, because etcd's time for a page follows the keys that are left and not those in the page.
/// A page of the longest records of packs must still fit a reply.
const SNAPSHOT_PAGE: usize = 4000;

pub struct EtcdStore {
    etcd: Arc<Etcd>,
    _upkeep: JoinSet<()>,
}

impl EtcdStore {
    /// Returns once a member has answered.
    pub async fn open(config: &EtcdConfig) -> Result<Self> {
        let Address { members, name } = Address::parse(&config.address)?;
        let etcd = Arc::new(Etcd::new(Members::new(members.clone(), config), &name));
        etcd.last_change(&etcd.read_jumps().await?).await?;
        let mut upkeep = JoinSet::new();
        upkeep.spawn(upkeep::keep_lease(etcd.clone()));
        upkeep.spawn(upkeep::keep_compact(etcd.clone(), config.history));
        upkeep.spawn(upkeep::keep_watch(etcd.clone(), members, config.clone()));
        Ok(Self { etcd, _upkeep: upkeep })
    }
}

impl Etcd {
    async fn read_snapshot(&self, visit: Visit<'_>) -> Result<Revision> {
        // An etcd at its quota takes no hold, and must be readable all the same.
        self.hold_history().await.ok();
        let jumps = self.read_jumps().await?;
        let revision = jumps.apply(self.last_change(&jumps).await?);
        let mut after = None;
        loop {
            let page = self.page(b"", after.as_deref(), SNAPSHOT_PAGE, jumps.through).await?;
            let Some(last) = page.last() else { return Ok(revision) };
            after = Some(last.key.clone());
            page.into_iter().try_for_each(&mut *visit)?;
            self.hold_history().await.ok();
        }
    }
}

#[async_trait]
impl Store for EtcdStore {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>> {
        let (found, _) =
            self.etcd.range(CALL_TIMEOUT, self.etcd.row(key), GetOptions::new()).await?;
        Ok(self.etcd.entries(found).await?.pop())
    }

    async fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Result<Vec<Entry>> {
        self.etcd.page(prefix, after, limit, 0).await
    }

    async fn count(&self, space: &[u8]) -> Result<u64> {
        let options = GetOptions::new().with_prefix().with_count_only();
        Ok(self.etcd.range(RANGE_TIMEOUT, self.etcd.row(space), options).await?.0.count() as u64)
    }

    async fn commit(&self, transaction: Transaction) -> Result<Option<Revision>> {
        transaction.check_size()?;
        self.etcd.commit(&transaction).await
    }

    async fn revision(&self) -> Result<Revision> {
        let jumps = self.etcd.read_jumps().await?;
        Ok(jumps.apply(self.etcd.last_change(&jumps).await?))
    }

    async fn advance_past(&self, revision: Revision) -> Result<()> {
        if self.revision().await? < revision {
            let jump = self.etcd.touch(&revision.to_be_bytes());
            self.etcd.write_own(vec![jump, self.etcd.touch(MARKER)]).await?;
        }
        Ok(())
    }

    async fn snapshot(&self, visit: Visit<'_>) -> Result<Revision> {
        let outcome = self.etcd.read_snapshot(visit).await;
        self.etcd.release_history().await.ok();
        outcome
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn counts_only_changes(&self) -> bool {
        self.etcd.jumps.lock().stamped.is_some()
    }

    fn warnings(&self) -> Vec<String> {
        self.etcd.warnings.lock().values().cloned().collect()
    }
}
