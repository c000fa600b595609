//! Takes changes through the catalog's commit, and brings their records to the nodes.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use regrow_catalog::model::Slot;
use regrow_catalog::rows::{Current, Pool};
use regrow_catalog::{Catalog, Change, Commit, Committed, Outcome, Written};
use regrow_cluster::placement::record_holders;
use regrow_cluster::{Cluster, Error, Result, to_completion};
use regrow_segment::Nodes;
use regrow_types::{DiskId, RecordId};
use tokio::sync::Mutex;

use super::replicator::Replicator;

/// A record must survive as many losses as the data of its pool.
pub fn copies_for(cluster: &Cluster, code: &[u8]) -> Result<u8> {
    Ok(cluster.codecs.get(code)?.code.r() as u8 + 1)
}

/// What some changes have in common.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub copies: u8,
    /// They fail if this pool is gone.
    pub pool: Option<&'a Pool>,
    /// The blob that was written for them.
    pub written: Option<&'a Written>,
}

impl<'a> Scope<'a> {
    pub fn of(cluster: &Cluster, pool: &'a Pool, written: Option<&'a Written>) -> Result<Self> {
        Ok(Self { copies: copies_for(cluster, &pool.code)?, pool: Some(pool), written })
    }

    pub fn without_pool(copies: u8) -> Self {
        Self { copies, pool: None, written: None }
    }
}

#[derive(Clone)]
pub struct Committer {
    pub(crate) cluster: Arc<Cluster>,
    /// The leader's is fenced.
    pub(crate) catalog: Catalog,
    pub(crate) nodes: Arc<dyn Nodes>,
    delete_grace: Duration,
    /// The epoch, the copies and the disks for which the list of members was last found up to date.
    pub(super) members: Arc<Mutex<(u64, u8, BTreeSet<DiskId>)>>,
}

impl Committer {
    pub fn new(
        cluster: Arc<Cluster>,
        catalog: Catalog,
        nodes: Arc<dyn Nodes>,
        delete_grace: Duration,
    ) -> Self {
        Self { cluster, catalog, nodes, delete_grace, members: Arc::default() }
    }

    pub fn replicator(&self) -> Replicator<'_> {
        Replicator::new(&self.cluster, &self.catalog, &*self.nodes)
    }

    pub async fn commit_one(&self, scope: Scope<'_>, change: Change) -> Result<Outcome> {
        self.commit(scope, &[change]).await.remove(0)
    }

    /// Returns an outcome for each change. One that is made is then safe on the nodes.
    pub fn commit<'a>(
        &'a self,
        scope: Scope<'a>,
        changes: &'a [Change],
    ) -> BoxFuture<'a, Vec<Result<Outcome>>> {
        let commit = async move {
            // That may fail on full disks, where deletes must still work. The leader tries again.
            self.keep_members_listed().await.ok();
            self.commit_and_replicate(scope, changes).await
        };
        commit.boxed()
    }

    /// Records that were committed stay if a later one fails.
    pub(super) async fn commit_and_replicate(
        &self,
        scope: Scope<'_>,
        changes: &[Change],
    ) -> Vec<Result<Outcome>> {
        let mut done = 0;
        let mut commits = Vec::new();
        let mut failure = None;
        while done < changes.len() && failure.is_none() {
            match self.commit_next(scope, &changes[done..]).await {
                Ok(committed) => {
                    done += committed.outcomes.len();
                    commits.push(self.clone().make_durable(committed));
                }
                Err(error) => failure = Some(error),
            }
        }
        let mut outcomes = join_all(commits).await.concat();
        failure.inspect(|error| outcomes.resize(changes.len(), Err(error.clone())));
        outcomes
    }

    async fn commit_next(&self, scope: Scope<'_>, changes: &[Change]) -> Result<Committed> {
        let Scope { copies, pool, written } = scope;
        let record = RecordId(self.cluster.new_id());
        let holders = &self.first_holders(record, copies, &changes[0].entries[0].slot).await?;
        let (now, revision) = (self.cluster.now(), self.cluster.metadata().fence.revision);
        let commit = Commit { record, copies, holders, pool, written, changes, now, revision };
        Ok(self.catalog.commit(&commit).await?)
    }

    /// The holders of the slot's current record are preferred, so that a recovery that finds the old
    /// record is likely to find the new one too. A change is refused if it could not be recorded.
    async fn first_holders(&self, id: RecordId, copies: u8, slot: &Slot) -> Result<Vec<DiskId>> {
        let mut preferred = Vec::new();
        if let Some(current) = self.catalog.head(slot).await? {
            let state = self.catalog.record_state(current.place.record).await?;
            preferred.extend(state.into_iter().flat_map(|state| state.holders.into_keys()));
        }
        let holders =
            record_holders(&self.cluster.view().roster, &id.0, &preferred, &[], copies.into());
        let up = holders.len();
        if up < copies.into() {
            return Err(Error::Unavailable(format!(
                "this change must be recorded on {copies} nodes, and only {up} are up. Start more nodes; `regrow status` shows them"
            )));
        }
        Ok(holders)
    }

    /// It goes on if the client leaves, since others can already see the changes.
    async fn make_durable(self, Committed { outcomes, record }: Committed) -> Vec<Result<Outcome>> {
        let mut recorded = Ok(());
        if let Some((record, state)) = record {
            let send = async move {
                self.replicator().make_durable(&record, state, self.delete_grace).await
            };
            recorded = to_completion(send).await;
        }
        let judge = |outcome| match outcome {
            Ok(made @ Outcome::Made(_)) => recorded.clone().map(|()| made),
            other => Ok(other?),
        };
        outcomes.into_iter().map(judge).collect()
    }

    /// For a request that finds `slot` changed already. That may be the work of its own first
    /// attempt, which may have got no further than the catalog.
    pub async fn confirm(&self, slot: &Slot) -> Result<()> {
        if let Slot::Object(pool, key) = slot {
            self.confirm_entry(self.catalog.latest(*pool, key).await?).await?;
        }
        self.confirm_entry(self.catalog.current(slot).await?).await
    }

    async fn confirm_entry(&self, current: Option<Current>) -> Result<()> {
        let Some(current) = current else { return Ok(()) };
        let id = current.place.record;
        if self.catalog.record_state(id).await?.is_some_and(|state| !state.durable)
            && let Some(record) = self.catalog.record(id).await?
        {
            self.replicator().confirm(&record, self.delete_grace).await?;
        }
        Ok(())
    }
}
