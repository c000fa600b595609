//! Goes through a job's backlog until nothing is left that it can do, and commits what is finished.

use std::future::ready;

use futures::{StreamExt, TryStreamExt};
use regrow_catalog::{Move, PAGE};
use regrow_cluster::listing::Listing;
use regrow_cluster::{Error, Result};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::agenda::Agenda;
use super::state::{GivenUp, Reason, Runner, SAVE_INTERVAL};
use crate::jobs::backlog::{Item, Situation};
use crate::jobs::limits::{LARGE_SEGMENT_SLOTS, SLOTS, slots};
use crate::jobs::worker::Ending;
use crate::plan::Action;

/// How often a job goes through its whole list before it leaves the rest to the next job.
const PASSES: usize = 16;
/// A job starts once it has found this many, which one page of the catalog gives.
const FIRST_ITEMS: usize = PAGE / 2;
/// A pass starts this many segments in its first turn, and twice as many in each further one.
/// Segments that start together wait for each other's planning, which would hold up the first.
const FIRST_BURST: usize = 16;
/// Under a limit, a job runs one slot for each this many bytes a second. More segments at once
/// would only make each take longer.
const RATE_PER_SLOT: u64 = 2 << 20;

impl Runner<'_> {
    /// Returns whether nothing is left in the job's scope.
    pub async fn run(&mut self) -> Result<bool> {
        let cancel = self.worker.cancel.clone();
        let mut complete = cancel.run_until_cancelled(self.inspect()).await.unwrap_or(Ok(false))?;
        let mut passes = 0;
        let left = loop {
            if cancel.is_cancelled() {
                break Vec::new();
            }
            let situation = self.look_around().await?;
            let generation = situation.view.generation;
            let given_up = self.given_up.clone();
            let is_due = |item: &Item| {
                given_up.get(&item.segment).is_none_or(|earlier| earlier.is_due(generation))
            };
            let (mut items, mut left) = (situation.items().fuse(), Vec::new());
            let mut first = Vec::new();
            while first.len() < FIRST_ITEMS
                && let Some(item) = items.try_next().await?
            {
                if passes < PASSES && is_due(&item) { first.push(item) } else { left.push(item) }
            }
            if !first.is_empty() {
                let rest = items.try_filter(|item| ready(is_due(item))).boxed();
                passes += usize::from(self.work_through(first, rest, generation).await?);
            } else if !self.must_wait_for_drain(&left).await? {
                break left;
            }
        };
        if cancel.is_cancelled() {
            self.reopen().await?;
            return Ok(false);
        }
        // The last conclusion heads the report, and lost columns matter more than copies of records.
        complete &= self.replicate_records().await?;
        complete &= self.account_for(left).await?;
        complete &= self.has_examined_all();
        Ok(complete && self.is_drained().await?)
    }

    async fn look_around(&mut self) -> Result<Situation> {
        self.written_off = self.write_off().await;
        self.leader.cluster.refresh().await?;
        if self.leader.cluster.should_make_way().await? {
            return Err(Error::Unavailable("most nodes are silent here".to_owned()));
        }
        Ok(Situation::new(self.leader.clone(), self.task.clone(), self.written_off.clone()))
    }

    fn slot_limit(&self) -> u32 {
        let cluster = &self.leader.cluster;
        let rebuilders = if self.resources.settings.rebuild_on_target {
            // With no node left, a job still needs a slot in which to find that it cannot go on.
            cluster.view().peers.len().div_ceil(2).max(1) as u32
        } else {
            1
        };
        match cluster.metadata().steering {
            steering if steering.paused => 0,
            steering if steering.limit_bytes_per_second == 0 => SLOTS * rebuilders,
            steering => (steering.limit_bytes_per_second / RATE_PER_SLOT)
                .clamp((2 * LARGE_SEGMENT_SLOTS).into(), u64::from(SLOTS * rebuilders))
                as u32,
        }
    }

    /// Starts on the `first` items while it reads the `rest`. Returns false if it has left some to
    /// the next pass: for their number, or because nodes came or went, which may change what is urgent.
    async fn work_through(
        &mut self,
        first: Vec<Item>,
        rest: Listing<'_, Item>,
        generation: u64,
    ) -> Result<bool> {
        let cluster = &self.leader.cluster;
        let progress = &self.worker.progress;
        progress.update(|job| (job.remaining_bytes, job.remaining_payload_bytes) = (0, 0));
        let add = |due: &mut Agenda, item: Item| {
            progress.update(|job| {
                job.remaining_bytes += item.bytes();
                job.remaining_payload_bytes += item.expected_payload_bytes;
            });
            due.push(item);
        };
        // Rebuilds are listed before anything else.
        let restores = first.iter().any(|item| item.action == Action::Rebuild);
        let mut due = Agenda::default();
        first.into_iter().for_each(|item| add(&mut due, item));
        let mut rest = rest.ready_chunks(PAGE);
        let mut is_listed = false;
        let mut workers = JoinSet::new();
        let mut busy_slots = 0;
        let mut burst = FIRST_BURST;
        let started = Instant::now();
        let _priority = restores.then(|| self.resources.repairs.begin());
        let mut moves = Vec::<Move>::new();
        let mut locks = Vec::new();
        let mut failure = None;
        loop {
            let outdated =
                cluster.view().generation != generation && started.elapsed() >= SAVE_INTERVAL;
            let stopping = outdated || failure.is_some() || self.worker.cancel.is_cancelled();
            let gives_way = !restores && self.resources.repairs.are_running();
            let most_workers = workers.len().saturating_add(burst);
            burst = burst.saturating_mul(2);
            while !stopping
                && !gives_way
                && workers.len() < most_workers
                && busy_slots < self.slot_limit()
                && let Some(item) = due.pop()
            {
                busy_slots += slots(item.column_bytes.into());
                let worker = self.worker.clone();
                let written_off = self.written_off.clone();
                workers.spawn(async move {
                    (item, worker.work(item.segment, item.action, written_off).await)
                });
            }
            while !moves.is_empty() {
                let batch: Vec<Move> = moves.drain(..Move::batch(&moves)).collect();
                progress.save(&self.leader.catalog, &batch).await?;
            }
            locks.clear();
            if workers.is_empty() && (stopping || (is_listed && due.is_empty())) {
                return failure.map_or(Ok(is_listed && due.is_empty() && !due.is_cut), Err);
            }

            let mut next = tokio::select! {
                biased;
                Some(ended) = workers.join_next() => Some(ended),
                items = rest.next(), if !is_listed && !stopping => {
                    is_listed = items.is_none();
                    for item in items.into_iter().flatten() {
                        match item {
                            Ok(item) => add(&mut due, item),
                            Err(error) => failure = Some(error),
                        }
                    }
                    None
                }
                () = tokio::time::sleep(SAVE_INTERVAL) => None,
            };
            while let Some(ended) = next {
                let (item, ending) =
                    ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic.into_panic()));
                busy_slots -= slots(item.column_bytes.into());
                if !matches!(ending, Ok(Ending::Interrupted)) {
                    progress.update(|job| {
                        job.remaining_bytes = job.remaining_bytes.saturating_sub(item.bytes())
                    });
                }
                let times = self.given_up.remove(&item.segment).map_or(1, |old| old.times + 1);
                let mut give_up = |reason| {
                    self.given_up.insert(item.segment, GivenUp { reason, generation, times });
                };
                match ending {
                    Ok(Ending::Moved(done, lock)) => {
                        moves.push(done);
                        locks.push(lock);
                    }
                    Ok(Ending::Interrupted) => due.put_back(item),
                    Ok(Ending::Needless) => give_up(Reason::Needless),
                    Ok(Ending::OutOfScope) => give_up(Reason::OutOfScope),
                    Ok(Ending::Failed { cause, columns }) => {
                        give_up(Reason::Failed(cause, columns))
                    }
                    Err(error) => failure = Some(error),
                }
                next = workers.try_join_next();
            }
        }
    }
}
