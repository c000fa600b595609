//! Brings each record to r + 1 nodes, and keeps it there.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::{join_all, ready};
use futures::{StreamExt, TryStreamExt};
use regrow_catalog::model::Record;
use regrow_catalog::rows::RecordState;
use regrow_catalog::{Catalog, Revision, Stored};
use regrow_cluster::listing::{self, paged};
use regrow_cluster::{Cluster, Error, Result, some_of};
use regrow_segment::{Failure, FaultKind, Level, Nodes};
use regrow_types::{DiskId, RecordId};
use tokio::time::Instant;

use super::copies::Copies;

const PUT_TIMEOUT: Duration = Duration::from_secs(30);
/// Each try goes around the nodes that failed the ones before.
const TRIES: usize = 4;
const AT_ONCE: usize = 16;
/// A node of 0.1.0 takes a longer record, and then cannot read it.
const SHORT_BYTES: usize = 60 << 10;
/// Beyond the grace time of a delete, how long its files may take to go.
const FREEING_TIME: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Failures {
    disks: Vec<DiskId>,
    causes: Vec<String>,
    /// Whether a node had no room.
    full: bool,
}

pub struct Replicator<'a> {
    cluster: &'a Cluster,
    /// The leader's is fenced.
    catalog: &'a Catalog,
    nodes: &'a dyn Nodes,
    written_off: &'a BTreeSet<DiskId>,
}

impl<'a> Replicator<'a> {
    pub fn new(cluster: &'a Cluster, catalog: &'a Catalog, nodes: &'a dyn Nodes) -> Self {
        static NONE: BTreeSet<DiskId> = BTreeSet::new();
        Self { cluster, catalog, nodes, written_off: &NONE }
    }

    /// Does not count the copies on these disks, though they are not yet given up.
    pub fn without(self, written_off: &'a BTreeSet<DiskId>) -> Self {
        Self { written_off, ..self }
    }

    /// Brings a record that was just committed to its holders.
    pub(crate) async fn make_durable(
        &self,
        record: &Record,
        state: Stored<RecordState>,
        delete_grace: Duration,
    ) -> Result<()> {
        let mut failed = Failures::default();
        if self.send(record, &state, &mut failed).await? {
            return Ok(());
        }
        self.insist(record, failed, delete_grace).await
    }

    /// The same for a record that another request has committed.
    pub(crate) async fn confirm(&self, record: &Record, delete_grace: Duration) -> Result<()> {
        self.insist(record, Failures::default(), delete_grace).await
    }

    async fn insist(
        &self,
        record: &Record,
        mut failed: Failures,
        delete_grace: Duration,
    ) -> Result<()> {
        let deadline = Instant::now() + delete_grace + FREEING_TIME;
        while !self.replicate_around(record.id, &mut failed).await? {
            // Earlier deletes have used up the room for tombstones, and are about to free far more.
            let room_is_coming = failed.full && record.only_deletes() && Instant::now() < deadline;
            if !room_is_coming {
                let causes = match failed.causes.is_empty() {
                    true => "too few are up".to_owned(),
                    false => some_of(failed.causes, "; "),
                };
                return Err(Error::Unavailable(format!(
                    "the change was made, but is not yet safe on {} nodes ({causes}). Try again",
                    record.copies
                )));
            }
            failed = Failures::default();
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
        Ok(())
    }

    /// Returns whether the record has all its copies.
    pub(crate) async fn replicate(&self, id: RecordId) -> Result<bool> {
        self.replicate_around(id, &mut Failures::default()).await
    }

    async fn replicate_around(&self, id: RecordId, failed: &mut Failures) -> Result<bool> {
        for _ in 0..TRIES {
            let Some(state) = self.catalog.record_state(id).await? else {
                return Ok(true);
            };
            let roster = &self.cluster.view().roster;
            let copies = Copies { roster, written_off: self.written_off };
            let (needed, candidates) = copies.shortfall(&state, &failed.disks);
            if needed == 0 {
                let counts = |disk| copies.counts(disk);
                let is_up = |disk| roster.state(disk).is_up();
                return Ok(self.catalog.confirm_holders(id, &[], 0, counts, is_up).await?);
            }
            if candidates.is_empty() {
                break;
            }
            let state = self.catalog.add_holders(id, &candidates, needed).await?;
            let Some((state, record)) = state.zip(self.catalog.record(id).await?) else {
                return Ok(true);
            };
            if self.send(&record, &state, failed).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Sends the record to the listed holders that lack it. Returns whether it then has all its copies.
    async fn send(
        &self,
        record: &Record,
        state: &Stored<RecordState>,
        failed: &mut Failures,
    ) -> Result<bool> {
        let view = self.cluster.view();
        let body = &record.encode();
        // The holders were listed at this revision, so any order to delete a copy has a later one.
        let fence = self.cluster.fence_at(self.catalog.epoch().await?, state.revision);
        let lacking = state
            .row
            .holders
            .iter()
            .filter(|(disk, synced)| !**synced && !failed.disks.contains(disk));
        let puts = lacking.filter_map(|(disk, _)| view.peers.get(disk)).map(|peer| async move {
            if body.len() > SHORT_BYTES && peer.level < Level::LONG_RECORDS {
                return (peer, Err(Failure::new(FaultKind::Refused, "it must be upgraded first")));
            }
            let call =
                self.nodes.put_record(peer, fence, record.id, body.clone(), record.only_deletes());
            (peer, peer.wait(PUT_TIMEOUT, call).await)
        });
        let mut synced = Vec::new();
        for (peer, outcome) in join_all(puts.collect::<Vec<_>>()).await {
            match outcome {
                Ok(()) => synced.push(peer.disk),
                Err(failure) => {
                    failed.disks.push(peer.disk);
                    failed.full |= failure.kind == FaultKind::Full;
                    failed.causes.push(format!("node {}: {failure}", peer.name));
                }
            }
        }
        let copies = Copies { roster: &view.roster, written_off: self.written_off };
        let counts = |disk| copies.counts(disk);
        let is_up = |disk| view.roster.state(disk).is_up();
        Ok(self.catalog.confirm_holders(record.id, &synced, state.revision, counts, is_up).await?)
    }

    /// Replicates the records that lacked copies by `revision`, and those with a copy that no longer
    /// counts. Returns how many still lack one.
    pub async fn replicate_all(&self, revision: Revision) -> Result<u64> {
        let view = self.cluster.view();
        let unsettled = paged(|after| self.catalog.unsettled(after), |(id, _)| *id);
        let old_enough = unsettled
            .try_filter_map(move |(id, since)| ready(Ok((since <= revision).then_some(id))));
        let copies = Copies { roster: &view.roster, written_off: self.written_off };
        let leaving: Vec<DiskId> =
            view.rows.keys().copied().filter(|&disk| !copies.counts(disk)).collect();
        let on_leaving = futures::stream::iter(leaving)
            .flat_map(|disk| listing::copies(self.catalog, disk).map_ok(|(id, _)| id));
        let ids = old_enough.chain(on_leaving).boxed();
        ids.map_ok(|id| self.replicate(id))
            .try_buffer_unordered(AT_ONCE)
            .try_fold(0, |left, is_complete| ready(Ok(left + u64::from(!is_complete))))
            .await
    }
}
