//! Brings each record to r + 1 nodes, and keeps it there.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use futures::future::{join_all, ready};
use futures::{StreamExt, TryStreamExt};
use regrow_catalog::rows::{self, Change, Pool, Record, RecordEntry, Subject};
use regrow_catalog::{Catalog, Commit, Revision, Stored};
use regrow_proto::PutRecordRequest;
use regrow_segment::FaultKind;
use regrow_types::{DiskId, Fence, RecordId};

use crate::context::Context;
use crate::decide::copies::Copies;
use crate::decide::garbage::Ages;
use crate::decide::placement::record_holders;
use crate::error::{Error, Result, some_of};
use crate::leader::{Leader, Rounds};
use crate::listing::{self, paged};

const PUT_TIMEOUT: Duration = Duration::from_secs(30);
/// Each try goes around the nodes that failed the ones before.
const TRIES: usize = 4;
/// How long the request that made a record is left to settle it.
const HEAD_START: Duration = Duration::from_secs(2);
const AT_ONCE: usize = 16;
/// Beyond the grace time of a delete, how long its files may take to go.
const FREEING_TIME: Duration = Duration::from_secs(10);

/// A record of a change in `pool`, which must survive as many losses as the pool's data.
pub fn new_record(
    context: &Context,
    pool: &Pool,
    subject: Subject,
    change: Change,
) -> Result<Record> {
    let copies = context.codecs.get(&pool.code)?.code.r() as u8 + 1;
    Ok(Record { id: RecordId::random(), revision: 0, copies, subject, change })
}

/// Chooses the holders of a new record. A change is refused before it is made if it could not be
/// recorded. The holders of what it supersedes come first, so that a recovery that finds the old
/// record is likely to find the new one too.
pub async fn prepare(context: &Context, record: Record) -> Result<Commit> {
    let old = context.catalog.current_record(&record.subject).await?;
    let preferred: Vec<DiskId> = old.into_iter().flat_map(|old| old.holders.into_keys()).collect();
    let holders = record_holders(
        &context.members.view().roster,
        &record.id.0,
        &preferred,
        &[],
        record.copies.into(),
    );
    if holders.len() < record.copies.into() {
        let needed = record.copies;
        let up = holders.len();
        return Err(Error::Unavailable(format!(
            "this change must be recorded on {needed} nodes, and only {up} are up. Start more nodes; `regrow status` shows them"
        )));
    }
    Ok(Commit { record, holders })
}

/// Settles a record that was just committed. Only after this may the client hear of the change.
pub async fn make_durable(context: &Context, entry: Stored<RecordEntry>) -> Result<()> {
    let settler = Settler { context, catalog: &context.catalog, written_off: &BTreeSet::new() };
    let record = &entry.row.record;
    let deadline = Instant::now() + context.config.delete_grace + FREEING_TIME;
    let mut failed = Failures::default();
    if settler.send(&entry, &mut failed).await? {
        return Ok(());
    }
    loop {
        if settler.settle_around(record.id, &mut failed).await? {
            return Ok(());
        }
        // Earlier deletes have used up the room for tombstones, and are about to free far more.
        let room_is_coming =
            failed.full && record.change == Change::Tombstone && Instant::now() < deadline;
        if !room_is_coming {
            break;
        }
        failed = Failures::default();
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    let causes = some_of(failed.causes, "; ");
    Err(Error::Unavailable(format!(
        "the change was made, but is not yet safe on {} nodes ({causes}). Try again",
        entry.row.record.copies
    )))
}

#[derive(Default)]
struct Failures {
    disks: Vec<DiskId>,
    causes: Vec<String>,
    /// Whether a node had no room.
    full: bool,
}

pub struct Settler<'a> {
    pub context: &'a Context,
    pub catalog: &'a Catalog,
    /// Nodes whose copies do not count, though they are not yet dead.
    pub written_off: &'a BTreeSet<DiskId>,
}

impl Settler<'_> {
    /// Returns whether the record has all its copies.
    pub async fn settle(&self, id: RecordId) -> Result<bool> {
        self.settle_around(id, &mut Failures::default()).await
    }

    async fn settle_around(&self, id: RecordId, failed: &mut Failures) -> Result<bool> {
        for _ in 0..TRIES {
            let Some(Stored { row: entry, .. }) = self.catalog.record(id).await? else {
                return Ok(true);
            };
            let roster = &self.context.members.view().roster;
            let copies = Copies { roster, written_off: self.written_off };
            let (needed, candidates) = copies.shortfall(&entry, &failed.disks);
            if needed == 0 {
                let counts = |disk| copies.counts(disk);
                return Ok(self.catalog.confirm_holders(id, &[], 0, counts).await?);
            }
            if candidates.is_empty() {
                break;
            }
            let Some(entry) = self.catalog.add_holders(id, &candidates, needed).await? else {
                return Ok(true);
            };
            if self.send(&entry, failed).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Sends the record to the listed holders that lack it. Returns whether it then has all its copies.
    async fn send(&self, entry: &Stored<RecordEntry>, failed: &mut Failures) -> Result<bool> {
        let view = self.context.members.view();
        let record = &entry.row.record;
        // The holders were listed at this revision, so any order to delete a copy has a later one.
        let fence = Fence {
            cluster: self.context.standing().cluster.id,
            epoch: self.catalog.epoch().await?,
            revision: entry.revision,
        };
        let lacking = entry
            .row
            .holders
            .iter()
            .filter(|(disk, synced)| !**synced && !failed.disks.contains(disk));
        let puts = lacking.filter_map(|(disk, _)| view.peers.get(disk)).map(|peer| async move {
            let request = PutRecordRequest {
                disk: peer.disk.0.to_vec(),
                fence: Some(fence.into()),
                id: record.id.0.to_vec(),
                body: rows::encode(record),
                tombstone: record.change == Change::Tombstone,
            };
            (
                peer,
                peer.wait(PUT_TIMEOUT, async {
                    self.context.links.client(peer)?.put_record(request).await
                })
                .await,
            )
        });
        let mut synced = Vec::new();
        for (peer, outcome) in join_all(puts.collect::<Vec<_>>()).await {
            match outcome {
                Ok(_) => synced.push(peer.disk),
                Err(failure) => {
                    failed.disks.push(peer.disk);
                    failed.full |= failure.kind == FaultKind::Full;
                    failed.causes.push(format!("node {}: {failure}", peer.name));
                }
            }
        }
        let copies = Copies { roster: &view.roster, written_off: self.written_off };
        let counts = |disk| copies.counts(disk);
        Ok(self.catalog.confirm_holders(record.id, &synced, entry.revision, counts).await?)
    }

    /// Settles the records that lacked copies by `revision`, and those with a copy that no longer
    /// counts. Returns how many still lack one.
    pub async fn settle_all(&self, revision: Revision) -> Result<u64> {
        let view = self.context.members.view();
        let unsettled = paged(|after| self.catalog.unsettled(after), |(id, _)| *id);
        let mut ids = unsettled
            .try_filter_map(move |(id, since)| ready(Ok((since <= revision).then_some(id))))
            .boxed();
        let leaving: Vec<DiskId> = view
            .rows
            .keys()
            .copied()
            .filter(|&disk| {
                !view.roster.state(disk).keeps_records() || self.written_off.contains(&disk)
            })
            .collect();
        let on_leaving = futures::stream::iter(leaving)
            .flat_map(|disk| listing::copies(self.catalog, disk).map_ok(|(id, _)| id));
        ids = ids.chain(on_leaving).boxed();
        ids.map_ok(|id| self.settle(id))
            .try_buffer_unordered(AT_ONCE)
            .try_fold(0, |left, settled| ready(Ok(left + u64::from(!settled))))
            .await
    }
}

pub async fn keep_settled(leader: Leader) {
    let mut rounds = Rounds::new("copying records");
    let mut ages = Ages::new(HEAD_START);
    let settler = Settler {
        context: &leader.context,
        catalog: &leader.catalog,
        written_off: &BTreeSet::new(),
    };
    let started = Instant::now();
    loop {
        let round = async {
            let old_enough = ages.ripe(leader.catalog.revision().await?, started.elapsed());
            // A coordinator that may yet adopt another cluster's id must leave nothing on the nodes.
            if leader.context.members.view().rows.len() >= leader.context.standing().widest()
                || !leader.catalog.is_blank().await?
            {
                settler.settle_all(old_enough).await?;
            }
            Ok(())
        };
        rounds.rest(round.await).await;
    }
}
