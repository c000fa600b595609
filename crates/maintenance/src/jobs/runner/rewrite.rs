//! Runs a compaction or a change of code, and checks its promise.
//!
//! If an operator has asked for a compaction, no byte that was deleted before is left on the nodes.
//! After a change of code, none of the pool's bytes is left in another code.

use std::collections::BTreeSet;
use std::future::ready;
use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt};
use regrow_catalog::rows::{RecordState, Task};
use regrow_cluster::listing::paged;
use regrow_cluster::{Error, Result};
use regrow_objects::records::copies_for;
use regrow_types::{BlobId, PoolId, RecordId};
use tokio::time::Instant;

use super::copying::Copier;
use super::state::{Runner, SAVE_INTERVAL};
use crate::rewrite::backlog::{Backlog, Goal};

/// Beyond the grace time of a delete, how long it waits for gets.
const WAITING_TIME: Duration = Duration::from_secs(60);
/// Records whose entries are read, and committed anew, together.
const RECORDS_AT_ONCE: usize = 64;
/// So many are sorted by their pools at a time.
const MOST_RECORDS: usize = 10_000;
const RECODE_PASSES: usize = 8;
/// Together they outlast the time until a dead node is noticed.
const FUTILE_ATTEMPTS: usize = 5;
const RETRY_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Pass {
    /// How many blobs it would have taken, but for a recovery that keeps them whole.
    kept: u64,
    had_work: bool,
}

impl Runner<'_> {
    /// Returns whether nothing is left in the job's scope.
    pub(super) async fn rewrite(&self) -> Result<bool> {
        let outcome = self.rewrite_and_account().await;
        self.resources.forecast.invalidate();
        self.own_up(outcome)
    }

    /// A job fails on an error that the operator can mend. After any other it is run again.
    pub(super) fn own_up(&self, outcome: Result<bool>) -> Result<bool> {
        match outcome {
            Err(
                Error::Unavailable(cause)
                | Error::Exhausted(cause)
                | Error::Precondition(cause)
                | Error::MasterKey(cause),
            ) => {
                self.worker.progress.conclude(cause);
                Ok(false)
            }
            outcome => outcome,
        }
    }

    async fn rewrite_and_account(&self) -> Result<bool> {
        if self.worker.cancel.is_cancelled() {
            return Ok(false);
        }
        let goal = match self.task {
            Task::Recode { pool } => Goal::Recode(pool),
            Task::Compact { thorough } if self.automatic => {
                Goal::upkeep(self.resources.settings, thorough)
            }
            _ => Goal::Compaction,
        };
        let mut copier = Copier::new(self);
        let mut passes = 0;
        let kept = loop {
            let pass = self.pass(&mut copier, goal).await?;
            let Goal::Recode(pool) = goal else { break pass.kept };
            if !copier.is_complete() || self.worker.cancel.is_cancelled() {
                break pass.kept;
            }
            // Objects that were put, copied or completed meanwhile may still be in the old code.
            if passes == 0 {
                self.await_old_puts(pool).await?;
            } else if !pass.had_work {
                break pass.kept;
            }
            passes += 1;
            if passes == RECODE_PASSES {
                return Err(Error::Unavailable(
                    "objects in the old code keep appearing. Try again".to_owned(),
                ));
            }
        };
        if !self.worker.cancel.is_cancelled() {
            self.vacate_records(&mut copier, goal).await?;
        }
        let complete = copier.account().await?;
        if self.automatic || !complete {
            return Ok(complete);
        }
        // Any blob may hold deleted bytes, but a change of code is only about those in another code.
        let kept = match goal {
            Goal::Recode(_) => kept,
            _ => self.leader.catalog.count_kept().await?,
        };
        if kept > 0 {
            let problem =
                format!("{kept} blobs are kept as they are since a recovery. See `regrow status`");
            self.worker.progress.conclude(problem);
        }
        match self.await_deletion().await {
            // The code has changed all the same, and the collector sees to the rest.
            Err(Error::Unavailable(cause)) if matches!(goal, Goal::Recode(_)) => {
                self.worker.progress.remark(cause.trim_end_matches(". Try again").to_owned())
            }
            outcome => outcome?,
        }
        Ok(kept == 0 && !self.worker.cancel.is_cancelled())
    }

    /// Rewrites what there is to do now. A node that dies on the way costs only the blob in hand.
    async fn pass(&self, copier: &mut Copier<'_>, goal: Goal) -> Result<Pass> {
        let rewritten_bytes = || self.worker.progress.update(|job| job.compacted.bytes);
        let (mut futile_attempts, mut forgiven) = (0, BTreeSet::new());
        loop {
            if let Goal::Recode(pool) = goal {
                self.await_nodes(pool).await?;
            }
            let before = rewritten_bytes();
            copier.finish_relocations().await?;
            let (mut pass, mut after) = (Pass::default(), None);
            loop {
                let mut backlog = self.find_backlog(goal, after).await?;
                // New work in the other pools must not pass for progress in those that have failed.
                backlog
                    .pools
                    .retain(|_, it| forgiven.is_empty() || forgiven.contains(&it.pool.name));
                pass.had_work |= backlog.has_work();
                if copier.work_through(&backlog).await? {
                    continue;
                }
                pass.kept += backlog.kept;
                after = backlog.bounds.1;
                if after.is_none() || self.worker.cancel.is_cancelled() {
                    break;
                }
            }
            futile_attempts = if rewritten_bytes() > before { 0 } else { futile_attempts + 1 };
            if futile_attempts == FUTILE_ATTEMPTS {
                return Ok(pass);
            }
            forgiven = copier.forgive_outages();
            if forgiven.is_empty() {
                return Ok(pass);
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    /// A change of code may take days, so it outlasts the reboots of nodes.
    async fn await_nodes(&self, pool: PoolId) -> Result<()> {
        let cluster = &self.leader.cluster;
        while !self.worker.cancel.is_cancelled()
            && let Some(pool) = cluster.pool_by_id(pool).await?
            && let needed = cluster.codecs.get(&pool.code)?.code.n()
            && cluster.view().roster.open().count() < needed
        {
            self.worker.progress.remark(format!("it has had to wait until {needed} nodes are up"));
            tokio::time::sleep(RETRY_PAUSE).await;
        }
        Ok(())
    }

    async fn find_backlog(&self, goal: Goal, after: Option<BlobId>) -> Result<Backlog> {
        let cluster = &self.leader.cluster;
        cluster.refresh().await?;
        // What was deleted a moment ago then counts as deleted.
        self.resources.collector.settle().await?;
        let mut backlog = Backlog::find(cluster, self.resources.settings, goal, after).await?;
        self.leader.catalog.set_tidy(&backlog.tidy).await?;
        if self.automatic {
            backlog.keep_possible(cluster);
        }
        Ok(backlog)
    }

    /// The keys and attributes of deleted objects go with their records. And after a change of code,
    /// every record must survive as many losses as the new code does.
    pub(super) async fn vacate_records(&self, copier: &mut Copier<'_>, goal: Goal) -> Result<()> {
        let (cluster, catalog) = (&self.leader.cluster, &self.leader.catalog);
        self.resources.collector.settle().await?;
        let thinned = paged(|after| catalog.thinned_records(after), |(id, _)| *id);
        let mut states = thinned
            .try_filter_map(move |(id, is_much)| async move {
                let is_due = is_much || !matches!(goal, Goal::Upkeep { thorough: false, .. });
                Ok(if is_due { catalog.record_state(id).await? } else { None })
            })
            .boxed();
        if let Goal::Recode(id) = goal {
            let Some(pool) = cluster.pool_by_id(id).await? else { return Ok(()) };
            let copies = copies_for(cluster, &pool.code)?;
            let all = paged(|after| catalog.record_states(after), |state| state.id);
            let too_few = all.try_filter(move |state| ready(state.copies < copies));
            states = states.chain(too_few).try_filter(move |it| ready(it.pool == Some(id))).boxed();
        }
        let mut batches = states.try_chunks(MOST_RECORDS);
        while !self.worker.cancel.is_cancelled()
            && let Some(states) = batches.try_next().await.map_err(|error| error.1)?
        {
            self.vacate_some(copier, states).await?;
        }
        Ok(())
    }

    async fn vacate_some(
        &self,
        copier: &mut Copier<'_>,
        mut states: Vec<RecordState>,
    ) -> Result<()> {
        let cluster = &self.leader.cluster;
        states.sort_by_key(|state| (state.pool, state.id));
        states.dedup();
        for states in Vec::from_iter(
            states.chunk_by(|a, b| a.pool == b.pool).flat_map(|it| it.chunks(RECORDS_AT_ONCE)),
        ) {
            let pool = match states[0].pool {
                Some(id) => cluster.pool_by_id(id).await?,
                None => None,
            };
            let copies =
                pool.map_or(Ok(states[0].copies), |pool| copies_for(cluster, &pool.code))?;
            copier
                .vacate(&Vec::<RecordId>::from_iter(states.iter().map(|state| state.id)), copies)
                .await?;
        }
        Ok(())
    }

    /// One step of a wait that began at `started`.
    async fn wait(&self, started: Instant, cause: &str) -> Result<()> {
        let longest = self.resources.settings.delete_grace + WAITING_TIME;
        if started.elapsed() >= longest || self.worker.cancel.is_cancelled() {
            return Err(Error::Unavailable(format!("{cause}. Try again")));
        }
        tokio::time::sleep(SAVE_INTERVAL).await;
        Ok(())
    }

    /// Waits for the puts that are being written in another code than the pool's.
    async fn await_old_puts(&self, pool: PoolId) -> Result<()> {
        let (cluster, catalog) = (&self.leader.cluster, &self.leader.catalog);
        while !self.worker.cancel.is_cancelled()
            && let Some(pool) = cluster.pool_by_id(pool).await?
        {
            let mut is_awaited = false;
            for (id, _) in catalog.blobs_being_written().await? {
                let blob = catalog.blob(id).await?;
                is_awaited |=
                    blob.is_some_and(|blob| blob.pool == pool.id && blob.code != pool.code);
            }
            if !is_awaited {
                break;
            }
            self.worker.progress.remark("it has had to wait for a put in the old code".to_owned());
            tokio::time::sleep(RETRY_PAUSE).await;
        }
        Ok(())
    }

    /// Waits until the entries that have been superseded so far no longer keep their bytes.
    async fn await_release(&self) -> Result<()> {
        let revision = self.leader.catalog.revision().await?;
        let started = Instant::now();
        loop {
            self.resources.collector.settle().await?;
            if !self.leader.catalog.has_superseded(revision).await? {
                return Ok(());
            }
            let cause = "old data is still on the nodes, since what has replaced it lacks copies or cannot be read";
            self.wait(started, cause).await?;
        }
    }

    /// Waits until the files of all that has been rewritten or deleted so far have gone.
    pub(super) async fn await_deletion(&self) -> Result<()> {
        let Runner { leader, resources, worker, .. } = *self;
        let catalog = &leader.catalog;
        self.await_release().await?;
        resources.collector.settle().await?;
        let revision = catalog.revision().await?;
        let started = Instant::now();
        while catalog.has_unused(revision).await? {
            self.wait(started, "old data is still on the nodes, since a get is reading it").await?;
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
