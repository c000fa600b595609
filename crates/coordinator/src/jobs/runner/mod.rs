//! Runs one job: finds its chores, keeps workers busy with them, and commits what they finish.

mod account;
mod drain;
mod look;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use regrow_catalog::Move;
use regrow_catalog::rows::{Job, JobState, Task};
use regrow_segment::Links;
use regrow_types::{DiskId, SegmentId};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::chores::{self, Item};
use super::progress::Progress;
use super::worker::{Crew, Ending, Setback};
use super::{LARGE_SEGMENT_SLOTS, SLOTS, Shop, slots};
use crate::decide::chore::Chore;
use crate::error::{Error, Result};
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
    let context = &leader.context;
    let task = job.task.clone();
    let automatic = job.automatic;
    let id = job.id;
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
        unexamined: BTreeMap::new(),
        lingering_since: None,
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

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reason {
    Needless,
    OutOfScope,
    /// With the number of columns.
    Failed(Setback, u64),
}

struct GivenUp {
    reason: Reason,
    /// That of the view at the time.
    generation: u64,
    times: u8,
}

impl GivenUp {
    /// Whether to try again, now that the segment is in the job's list once more.
    fn is_due(&self, generation: u64) -> bool {
        self.times < RETRIES
            && match self.reason {
                Reason::Needless => true,
                Reason::OutOfScope => false,
                Reason::Failed(..) => self.generation != generation,
            }
    }
}

struct Runner<'a> {
    crew: Arc<Crew>,
    leader: &'a Leader,
    task: Task,
    automatic: bool,
    written_off: BTreeSet<DiskId>,
    given_up: HashMap<SegmentId, GivenUp>,
    /// The disks whose inventory has failed, and why.
    unexamined: BTreeMap<DiskId, String>,
    lingering_since: Option<Instant>,
}

impl Runner<'_> {
    /// Returns whether nothing is left in the job's scope.
    async fn run(&mut self) -> Result<bool> {
        let cancel = self.crew.cancel.clone();
        let mut complete = cancel.run_until_cancelled(self.look()).await.unwrap_or(Ok(false))?;
        let mut passes = 0;
        let left = loop {
            if cancel.is_cancelled() {
                break Vec::new();
            }
            let (generation, items) = self.find().await?;
            let is_due = |item: &Item| {
                self.given_up.get(&item.segment).is_none_or(|earlier| earlier.is_due(generation))
            };
            let due: VecDeque<Item> = items.iter().copied().filter(is_due).collect();
            if !due.is_empty() && passes < PASSES {
                passes += usize::from(self.work_through(due, generation).await?);
            } else if !self.is_lingering(&items).await? {
                break items;
            }
        };
        if cancel.is_cancelled() {
            self.reopen().await?;
            return Ok(false);
        }
        complete &= self.account_for(left).await?;
        complete &= self.settle_records().await?;
        complete &= self.has_examined_all();
        Ok(complete && self.is_drained().await?)
    }

    async fn find(&mut self) -> Result<(u64, Vec<Item>)> {
        self.written_off = self.write_off().await;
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
        let context = &self.leader.context;
        let progress = &self.crew.clone().progress;
        let totals = due.iter().fold((0, 0), |(bytes, payload), item| {
            (bytes + item.bytes(), payload + item.expected_payload_bytes)
        });
        progress.update(|job| (job.remaining_bytes, job.remaining_payload_bytes) = totals);
        let mut workers = JoinSet::new();
        let mut busy_slots = 0;
        let started = Instant::now();
        let restores = due.iter().any(|item| item.chore == Chore::Rebuild);
        let _right_of_way = restores.then(|| self.crew.shop.right_of_way());
        let mut moves = Vec::<Move>::new();
        let mut claims = Vec::new();
        let mut failure = None;
        loop {
            let outdated = context.members.view().generation != generation
                && started.elapsed() >= SAVE_INTERVAL;
            let stopping = outdated || failure.is_some() || self.crew.cancel.is_cancelled();
            let gives_way = !restores && self.crew.shop.is_repairing();
            while !stopping
                && !gives_way
                && busy_slots < self.slot_limit()
                && let Some(item) = due.pop_front()
            {
                busy_slots += slots(item.column_bytes.into());
                let crew = self.crew.clone();
                let written_off = self.written_off.clone();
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
                let mut give_up = |reason| {
                    self.given_up.insert(item.segment, GivenUp { reason, generation, times });
                };
                match ending {
                    Ok(Ending::Moved(done, claim)) => {
                        moves.push(done);
                        claims.push(claim);
                    }
                    Ok(Ending::Interrupted) => due.push_front(item),
                    Ok(Ending::Needless) => give_up(Reason::Needless),
                    Ok(Ending::OutOfScope) => give_up(Reason::OutOfScope),
                    Ok(Ending::Failed { setback, columns }) => {
                        give_up(Reason::Failed(setback, columns))
                    }
                    Err(error) => failure = Some(error),
                }
                next = workers.try_join_next();
            }
        }
    }
}
