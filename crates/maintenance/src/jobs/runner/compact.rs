//! What only a compaction does. If an operator has asked for it, its promise is that no byte that
//! was deleted before is left in a pack.

use std::collections::{BTreeSet, HashSet};
use std::future::ready;
use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use regrow_catalog::rows::{PackState, Subject};
use regrow_cluster::{Error, Result, listing};
use regrow_objects::Packer;
use regrow_segment::{Pace, Purpose};
use regrow_types::RecordId;
use tokio::time::Instant;

use super::state::{Runner, SAVE_INTERVAL};
use crate::compaction::backlog::{Backlog, PoolBacklog};
use crate::compaction::groups::Source;
use crate::compaction::rewrite::{Contents, SourceReader};
use crate::jobs::throttle::JobPace;
use crate::survey;

const READS_AT_ONCE: usize = 8;
/// Beyond the grace time of a delete, how long it waits for uploads and gets.
const WAITING_TIME: Duration = Duration::from_secs(60);

struct Compaction<'a> {
    runner: &'a Runner<'a>,
    /// The sources that it has rewritten.
    done: HashSet<RecordId>,
    /// Those that it could not read.
    unread: Vec<RecordId>,
}

impl Runner<'_> {
    /// Returns whether nothing is left in the job's scope.
    pub(super) async fn compact(&self, thorough: bool) -> Result<bool> {
        let mut compaction = Compaction { runner: self, done: HashSet::new(), unread: Vec::new() };
        let outcome = compaction.run(thorough).await;
        self.resources.forecast.invalidate();
        match outcome {
            Err(
                Error::Unavailable(cause) | Error::Exhausted(cause) | Error::Precondition(cause),
            ) => {
                self.worker.progress.conclude(cause);
                Ok(false)
            }
            outcome => outcome,
        }
    }
}

impl Compaction<'_> {
    async fn run(&mut self, thorough: bool) -> Result<bool> {
        let Runner { worker, automatic, .. } = *self.runner;
        if worker.cancel.is_cancelled() {
            return Ok(false);
        }
        let backlog = self.find(thorough).await?;
        let groups = backlog
            .pools
            .values()
            .flat_map(|pool| pool.groups().into_iter().map(move |group| (pool, group)));
        let groups: Vec<_> = groups.collect();
        let mut remaining_bytes = groups.iter().map(|(_, group)| live_bytes(group)).sum();
        let mut failed_pools = BTreeSet::new();
        for (pool, group) in &groups {
            worker.progress.update(|job| {
                job.remaining_bytes = remaining_bytes;
                job.remaining_payload_bytes = remaining_bytes;
            });
            remaining_bytes -= live_bytes(group);
            if failed_pools.contains(&pool.pool.id) {
                continue;
            }
            match self.rewrite_in_any_room(pool, group).await {
                // A pool that is removed had no object left.
                Ok(()) | Err(Error::Catalog(regrow_catalog::Error::NoSuchPool(_))) => {}
                Err(error @ Error::Catalog(_)) => return Err(error),
                Err(error) => {
                    worker
                        .progress
                        .conclude(format!("pool {} is not compacted: {error}", pool.pool.name));
                    failed_pools.insert(pool.pool.id);
                }
            }
        }
        worker.progress.update(|job| job.remaining_bytes = 0);
        let mut complete = self.account_for_unread().await? && failed_pools.is_empty();
        if !automatic {
            if backlog.held_packs > 0 {
                let count = backlog.held_packs;
                worker.progress.conclude(format!(
                    "{count} packs are kept as they are since a recovery. See `regrow status`"
                ));
                complete = false;
            }
            self.await_deletion().await?;
        }
        Ok(complete)
    }

    async fn find(&self, thorough: bool) -> Result<Backlog> {
        let Runner { leader, resources, automatic, .. } = *self.runner;
        let cluster = &leader.cluster;
        cluster.refresh().await?;
        let find = || Backlog::find(cluster, resources.settings.segment_bytes, thorough);
        let mut backlog = find().await?;
        if automatic {
            backlog.keep_possible(cluster).await?;
            return Ok(backlog);
        }
        if !backlog.unfinished.is_empty() {
            let started = Instant::now();
            for &id in &backlog.unfinished {
                while leader
                    .catalog
                    .pack(id)
                    .await?
                    .is_some_and(|pack| pack.state == PackState::Writing)
                {
                    self.wait(started, "a pack with deleted objects is still being written")
                        .await?;
                }
            }
            backlog = find().await?;
        }
        backlog.add_lost(cluster).await?;
        Ok(backlog)
    }

    /// One step of a wait that began at `started`.
    async fn wait(&self, started: Instant, cause: &str) -> Result<()> {
        let longest = self.runner.resources.settings.delete_grace + WAITING_TIME;
        if started.elapsed() >= longest || self.runner.worker.cancel.is_cancelled() {
            return Err(Error::Unavailable(format!("{cause}. Try again")));
        }
        tokio::time::sleep(SAVE_INTERVAL).await;
        Ok(())
    }

    /// On full disks a delete frees nothing until its pack is rewritten. So one pack at a time may
    /// borrow the room that is kept for repair, and gives back more before the next.
    async fn rewrite_in_any_room(&mut self, pool: &PoolBacklog, group: &[Source]) -> Result<()> {
        match self.rewrite(pool, group, Purpose::Put).await {
            Err(Error::Exhausted(_)) => self.await_deletion().await?,
            outcome => return outcome,
        }
        match self.rewrite(pool, group, Purpose::Put).await {
            Err(Error::Exhausted(_)) if group.iter().any(|source| source.dead_bytes() > 0) => {}
            outcome => return outcome,
        }
        for source in group.iter().filter(|source| source.has_deletes()) {
            let alone = std::slice::from_ref(source);
            match self.rewrite(pool, alone, Purpose::Put).await {
                Err(Error::Exhausted(_)) => {
                    self.rewrite(pool, alone, Purpose::Repair).await?;
                    self.await_deletion().await?;
                }
                outcome => outcome?,
            }
        }
        Ok(())
    }

    async fn rewrite(
        &mut self,
        pool: &PoolBacklog,
        group: &[Source],
        purpose: Purpose,
    ) -> Result<()> {
        let Runner { leader, resources, worker, .. } = *self.runner;
        let reads = group.iter().copied().map(|source| self.read(pool, source)).collect::<Vec<_>>();
        let reads: Vec<_> = stream::iter(reads).buffered(READS_AT_ONCE).try_collect().await?;
        if worker.cancel.is_cancelled() {
            return Ok(());
        }
        let mut sources = Vec::new();
        let mut items = Vec::new();
        let mut rescues = false;
        for (source, read) in group.iter().zip(reads) {
            match read.failure {
                None => sources.push(*source),
                Some(error) => {
                    worker.progress.remark(error.to_string());
                    self.unread.push(source.owner);
                    rescues |= !read.items.is_empty();
                }
            }
            items.extend(read.items);
        }
        // A key may have been written again between the reads of two sources.
        items.sort_by(|a, b| {
            let [a, b] = [&a.proposal.entry, &b.proposal.entry];
            a.key.cmp(&b.key).then(b.revision.cmp(&a.revision))
        });
        items.dedup_by(|a, b| a.proposal.entry.key == b.proposal.entry.key);
        let has_deletes = sources.iter().any(Source::has_deletes);
        if !(rescues || has_deletes || pool.rules.is_worthwhile(&sources)) {
            return Ok(());
        }
        let packer = Packer {
            cluster: leader.cluster.clone(),
            catalog: leader.catalog.clone(),
            nodes: worker.progress.nodes.clone(),
            segment_bytes: resources.settings.segment_bytes,
            delete_grace: resources.settings.delete_grace,
            needs_all_columns: true,
            purpose,
        };
        let sizes: Vec<u64> = items.iter().map(|item| item.data.len() as u64).collect();
        let outcomes = packer.write(&pool.pool, items).await;
        for (size, outcome) in sizes.into_iter().zip(outcomes) {
            if outcome?.is_accepted {
                worker.progress.update(|job| {
                    job.compacted.objects += 1;
                    job.compacted.bytes += size;
                });
            }
        }
        let dead_bytes = sources.iter().map(Source::dead_bytes).sum();
        worker.progress.update(|job| job.compacted.reclaimed_bytes += pool.with_parity(dead_bytes));
        self.done.extend(sources.iter().map(|source| source.owner));
        Ok(())
    }

    /// It is empty if the job is cancelled.
    async fn read(&self, pool: &PoolBacklog, source: Source) -> Result<Contents> {
        let Runner { leader, resources, worker, .. } = *self.runner;
        let cluster = &*leader.cluster;
        let pace = &JobPace { throttle: &resources.throttle, cluster, cancel: &worker.cancel };
        let reader =
            SourceReader { cluster, nodes: &worker.progress.nodes, pace, pool: &pool.pool };
        while !worker.cancel.is_cancelled() {
            if resources.repairs.are_running() || pace.admit(0).await.is_err() {
                tokio::time::sleep(SAVE_INTERVAL).await;
                continue;
            }
            if let Some(mut contents) = reader.read(source.owner).await? {
                // It may have been emptied and collected during the read.
                if contents.failure.is_some()
                    && leader.catalog.objects_of(source.owner).await?.is_empty()
                {
                    contents = Contents::default();
                }
                return Ok(contents);
            }
        }
        Ok(Contents::default())
    }

    async fn account_for_unread(&self) -> Result<bool> {
        let unread: BTreeSet<RecordId> = self.unread.iter().copied().collect();
        if unread.is_empty() {
            return Ok(true);
        }
        let lost = survey::lost_versions(&self.runner.leader.cluster).await?;
        self.runner.name_lost(unread.intersection(&lost).copied().collect()).await?;
        let count = unread.len();
        self.runner.worker.progress.conclude(format!(
            "{count} segments could not be read whole, and keep the objects that were not"
        ));
        Ok(false)
    }

    /// Waits until the files of what it has rewritten, and of packs that were emptied, have gone.
    async fn await_deletion(&self) -> Result<()> {
        let Runner { leader, resources, worker, .. } = *self.runner;
        let catalog = &leader.catalog;
        let revision = catalog.revision().await?;
        let started = Instant::now();
        loop {
            let awaited = listing::retired(catalog).try_any(|(id, retired)| {
                let is_a_pack = matches!(retired.row.subject, Some(Subject::Pack(_)));
                ready(retired.revision <= revision && (is_a_pack || self.done.contains(&id)))
            });
            if !awaited.await? {
                break;
            }
            let cause = "old packs are still on the nodes, since a get is reading them or records lack copies";
            self.wait(started, cause).await?;
        }
        let view = leader.cluster.view();
        let passes = view.peers.keys().map(|&disk| resources.trash.examine_all(disk));
        for outcome in join_all(passes.collect::<Vec<_>>()).await {
            outcome.map_err(|error| {
                Error::Unavailable(format!("not all old files were deleted: {error}"))
            })?;
        }
        let away = view
            .roster
            .nodes()
            .filter(|node| !node.state.is_up() && view.rows[&node.disk].is_current());
        for node in away.collect::<Vec<_>>() {
            if catalog.count_trash(node.disk).await? > 0 {
                let problem =
                    format!("{}, and keeps its old files until it is up", view.absence(node));
                if !node.state.given_up {
                    return Err(Error::Unavailable(problem));
                }
                worker.progress.remark(problem);
            }
        }
        Ok(())
    }
}

fn live_bytes(group: &[Source]) -> u64 {
    group.iter().map(|source| source.live_bytes).sum()
}
