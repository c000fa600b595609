//! Runs one job: finds its chores, keeps workers busy with them, and commits what they finish.

mod account;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use regrow_catalog::Move;
use regrow_catalog::rows::{Duty, Job, JobState, Task};
use regrow_segment::Links;
use regrow_types::{DiskId, NodeName, SegmentId};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::chores::{self, Item};
use super::progress::Progress;
use super::worker::{Crew, Ending, Setback};
use super::{LARGE_SEGMENT_SLOTS, SLOTS, Shop, scrub, slots};
use crate::error::{Error, Result};
use crate::inventory;
use crate::leader::Leader;

const SAVE_INTERVAL: Duration = Duration::from_millis(250);
/// How often a job goes through its whole list before it leaves the rest to the next job.
const PASSES: usize = 16;
/// How often a segment is tried again because nodes have come or gone.
const RETRIES: u8 = 3;
/// Under a limit, a job runs one slot for each this many bytes a second. More segments at once
/// would only make each take longer.
const RATE_PER_SLOT: u64 = 2 << 20;

/// Runs `job` to its end, and returns its last report. An error leaves it in the queue.
pub async fn run(shop: Arc<Shop>, job: Job, cancel: CancellationToken) -> Result<Job> {
    let leader = shop.leader.clone();
    let (context, task, automatic, id) = (&leader.context, job.task.clone(), job.automatic, job.id);
    tracing::info!(job = id, ?task, automatic, "job started");
    let links = Links::new(context.dialer.clone(), context.config.zone.clone());
    let progress = Progress::new(
        Job { state: JobState::Running, ..job },
        leader.catalog.job_details(id).await?,
        links,
        context.totals.clone(),
    );
    let (decode, pool) =
        if let Task::Repair { decode, pool, .. } | Task::Drill { decode, pool, .. } = task {
            (decode, pool)
        } else {
            (false, None)
        };
    let crew = Arc::new(Crew {
        shop,
        job: id,
        progress,
        cancel,
        decode,
        pool,
        orders: context.links.clone(),
    });
    let mut runner = Runner {
        crew: crew.clone(),
        leader: &leader,
        task,
        automatic,
        written_off: BTreeSet::new(),
        given_up: HashMap::new(),
    };

    let finished = CancellationToken::new();
    let keep_saving = async {
        while !finished.is_cancelled() {
            crew.progress.save(&leader.catalog, &[]).await?;
            finished.run_until_cancelled(tokio::time::sleep(SAVE_INTERVAL)).await;
        }
        Ok::<_, Error>(())
    };
    let work = async {
        let _then_stop_saving = finished.clone().drop_guard();
        runner.run().await
    };
    let (complete, saved) = tokio::join!(work, keep_saving);
    let complete = saved.and(complete)?;

    let state = if crew.cancel.is_cancelled() {
        JobState::Cancelled
    } else if complete {
        JobState::Done
    } else {
        JobState::Failed
    };
    crew.progress.update(|job| {
        (job.state, job.remaining_bytes, job.remaining_payload_bytes) = (state, 0, 0)
    });
    context.surveyor.invalidate();
    crew.progress.save(&leader.catalog, &[]).await?;
    leader.catalog.trim_jobs().await?;
    let job = crew.progress.update(|job| job.clone());
    tracing::info!(
        job = id,
        ?state,
        columns_rebuilt = job.tally.columns_rebuilt,
        columns_failed = job.columns_failed,
        helper_payload_bytes = job.traffic.payload_bytes,
        "job ended"
    );
    Ok(job)
}

struct GivenUp {
    /// `None` if it turned out to need nothing from this job.
    setback: Option<(Setback, u64)>,
    /// That of the view at the time.
    generation: u64,
    times: u8,
}

struct Runner<'a> {
    crew: Arc<Crew>,
    leader: &'a Leader,
    task: Task,
    automatic: bool,
    written_off: BTreeSet<DiskId>,
    given_up: HashMap<SegmentId, GivenUp>,
}

impl Runner<'_> {
    /// Returns whether nothing is left in the job's scope.
    async fn run(&mut self) -> Result<bool> {
        let cancel = self.crew.cancel.clone();
        let mut complete = cancel.run_until_cancelled(self.prepare()).await.unwrap_or(false);
        let mut passes = 0;
        let left = loop {
            if cancel.is_cancelled() {
                break Vec::new();
            }
            let (generation, items) = self.find().await?;
            let is_due = |item: &Item| {
                let retry = |earlier: &GivenUp| {
                    earlier.setback.is_some()
                        && earlier.generation != generation
                        && earlier.times < RETRIES
                };
                self.given_up.get(&item.segment).is_none_or(retry)
            };
            let due: VecDeque<Item> = items.iter().copied().filter(is_due).collect();
            if !due.is_empty() && passes < PASSES {
                passes += usize::from(self.work_through(due, generation).await?);
            } else if !self.is_lingering(&items).await? {
                break items;
            }
        };
        if cancel.is_cancelled() {
            if let Task::Drain(name) = &self.task {
                for disk in chores::scope(&self.leader.context.members.view(), Some(name)) {
                    self.leader.catalog.set_duty(disk, &[Duty::Draining], Duty::Active).await?;
                }
                self.leader.context.refresh().await?;
            }
            return Ok(false);
        }
        complete &= self.account_for(left).await?;
        Ok(self.settle_records().await? && complete)
    }

    /// The node that an operator's repair is about, or `Some(None)` for all. `None` for other jobs.
    fn requested_repair(&self) -> Option<Option<&NodeName>> {
        match &self.task {
            Task::Repair { node, .. } if !self.automatic => Some(node.as_ref()),
            _ => None,
        }
    }

    /// Has the nodes in scope say what they have lost.
    async fn prepare(&self) -> bool {
        if self.task == Task::Scrub {
            return scrub::scrub_nodes(&self.crew).await;
        }
        if let Some(node) = self.requested_repair() {
            let view = self.leader.context.members.view();
            let peers: Vec<_> = chores::scope(&view, node)
                .iter()
                .filter_map(|disk| view.peers.get(disk).cloned())
                .collect();
            // A node that fails here is written off in a moment.
            stream::iter(peers)
                .for_each_concurrent(16, |peer| async move {
                    drop(inventory::take(self.leader, &peer).await)
                })
                .await;
        }
        true
    }

    async fn find(&mut self) -> Result<(u64, Vec<Item>)> {
        if let Some(node) = self.requested_repair() {
            self.written_off = chores::write_off(self.leader, node).await;
        }
        self.leader.context.refresh().await?;
        let view = self.leader.context.members.view();
        if self.leader.context.should_make_way().await? {
            return Err(Error::Unavailable("most nodes are silent here".to_owned()));
        }
        Ok((
            view.generation,
            chores::find(self.leader, &self.task, &view, &self.written_off).await?,
        ))
    }

    /// A drained node must hold nothing at all, so a drain outwaits the uploads and the deleted
    /// objects that still have a column there. Each of those ends by itself.
    async fn is_lingering(&self, items: &[Item]) -> Result<bool> {
        let (Task::Drain(name), true) = (&self.task, items.is_empty()) else { return Ok(false) };
        for disk in chores::draining(&self.leader.context.members.view(), name) {
            if self.leader.catalog.count_columns(disk).await? > 0 {
                tokio::time::sleep(SAVE_INTERVAL).await;
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn slot_limit(&self) -> u32 {
        let context = &self.leader.context;
        let rebuilders = if context.config.rebuild_on_target {
            context.members.view().peers.len().div_ceil(2) as u32
        } else {
            1
        };
        match context.standing().steering {
            steering if steering.paused => 0,
            steering if steering.limit_bytes_per_second == 0 => SLOTS * rebuilders,
            steering => (steering.limit_bytes_per_second / RATE_PER_SLOT)
                .clamp((2 * LARGE_SEGMENT_SLOTS).into(), u64::from(SLOTS * rebuilders.max(1)))
                as u32,
        }
    }

    /// Returns false if it stopped early because nodes came or went, which may change what is urgent.
    async fn work_through(&mut self, mut due: VecDeque<Item>, generation: u64) -> Result<bool> {
        let (context, progress) = (&self.leader.context, &self.crew.clone().progress);
        let totals = due.iter().fold((0, 0), |(bytes, payload), item| {
            (bytes + item.bytes(), payload + item.expected_payload_bytes)
        });
        progress.update(|job| (job.remaining_bytes, job.remaining_payload_bytes) = totals);
        let (mut workers, mut busy_slots, started) = (JoinSet::new(), 0, Instant::now());
        let (mut moves, mut claims, mut failure) = (Vec::<Move>::new(), Vec::new(), None);
        loop {
            let outdated = context.members.view().generation != generation
                && started.elapsed() >= SAVE_INTERVAL;
            let stopping = outdated || failure.is_some() || self.crew.cancel.is_cancelled();
            while !stopping
                && busy_slots < self.slot_limit()
                && let Some(item) = due.pop_front()
            {
                busy_slots += slots(item.column_bytes.into());
                let (crew, written_off) = (self.crew.clone(), self.written_off.clone());
                workers.spawn(async move {
                    (item, crew.work(item.segment, item.chore, written_off).await)
                });
            }
            while !moves.is_empty() {
                let batch: Vec<Move> = moves.drain(..Move::batch(&moves)).collect();
                progress.save(&self.leader.catalog, &batch).await?;
            }
            claims.clear();
            if workers.is_empty() && (stopping || due.is_empty()) {
                return failure.map_or(Ok(due.is_empty()), Err);
            }

            let mut next = tokio::select! {
                Some(ended) = workers.join_next() => Some(ended),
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
                let mut give_up = |setback| {
                    self.given_up.insert(item.segment, GivenUp { setback, generation, times });
                };
                match ending {
                    Ok(Ending::Moved(done, claim)) => {
                        moves.push(done);
                        claims.push(claim);
                    }
                    Ok(Ending::Interrupted) => due.push_front(item),
                    Ok(Ending::Needless) => give_up(None),
                    Ok(Ending::Failed { setback, columns }) => give_up(Some((setback, columns))),
                    Err(error) => failure = Some(error),
                }
                next = workers.try_join_next();
            }
        }
    }
}
