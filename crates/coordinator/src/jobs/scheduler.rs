//! Starts the queued jobs, one of each kind at a time, and queues repairs by itself.

use std::collections::HashMap;
use std::mem::{Discriminant, discriminant};
use std::sync::Arc;
use std::time::{Duration, Instant};

use regrow_catalog::rows::{Job, JobState, Tally, Task};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::{Shop, runner};
use crate::context::unix_ms;
use crate::decide::disk::Intent;
use crate::error::Result;
use crate::leader::Leader;

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const SHORTEST_BACKOFF: Duration = Duration::from_secs(2);
const LONGEST_BACKOFF: Duration = Duration::from_secs(600);

type Lane = Discriminant<Task>;

/// Keeps the coordinator from starting a job again and again when that gets nowhere.
#[derive(Clone, Copy)]
struct Backoff {
    since: Instant,
    length: Duration,
    /// That of the view. Any node that comes or goes ends the wait.
    generation: u64,
}

struct Scheduler {
    shop: Arc<Shop>,
    running: HashMap<u64, (Lane, CancellationToken)>,
    runners: JoinSet<(u64, Result<Job>)>,
    backoffs: HashMap<Lane, Backoff>,
    /// A job was cut short, and may have left moves that nobody will commit or give up.
    loose_moves: bool,
}

pub async fn schedule(leader: Leader) {
    let context = leader.context.clone();
    let mut scheduler = Scheduler {
        shop: Shop::new(leader),
        running: HashMap::new(),
        runners: JoinSet::new(),
        backoffs: HashMap::new(),
        loose_moves: false,
    };
    loop {
        if let Err(error) = scheduler.step().await {
            tracing::warn!(%error, "cannot schedule jobs");
            tokio::time::sleep(SHORTEST_BACKOFF).await;
        }
        tokio::select! {
            Some(ended) = scheduler.runners.join_next() => {
                let (id, outcome) = ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic.into_panic()));
                scheduler.ended(id, outcome).await;
            }
            () = context.queue_changed.notified() => {}
            () = tokio::time::sleep(POLL_INTERVAL) => {}
        }
    }
}

impl Scheduler {
    async fn step(&mut self) -> Result<()> {
        if self.shop.leader.context.should_make_way().await? {
            return Ok(());
        }
        if self.loose_moves && self.running.is_empty() {
            for &disk in self.shop.leader.context.members.view().rows.keys() {
                self.shop.leader.catalog.abandon_moves_to(disk).await?;
            }
            self.loose_moves = false;
        }
        let mut queue = self.shop.leader.catalog.queue().await?;
        if let Some(task) = self.unprompted_task(&queue).await? {
            queue.push((self.shop.leader.catalog.queue_job(&task, true, unix_ms()).await?, false));
        }
        for (job, cancelled) in queue {
            let id = job.id;
            let lane = discriminant(&job.task);
            // A cancelled job is run out of turn, which only ends it.
            if !self.running.contains_key(&id)
                && (cancelled || self.running.values().all(|(busy, _)| *busy != lane))
            {
                let shop = self.shop.clone();
                let cancel = CancellationToken::new();
                self.running.insert(id, (lane, cancel.clone()));
                if cancelled {
                    cancel.cancel();
                }
                self.runners.spawn(async move { (id, runner::run(shop, job, cancel).await) });
            } else if cancelled && let Some((_, cancel)) = self.running.get(&id) {
                cancel.cancel();
            }
        }
        Ok(())
    }

    /// A job that is needed and that nobody has asked for.
    async fn unprompted_task(&self, queue: &[(Job, bool)]) -> Result<Option<Task>> {
        let context = &self.shop.leader.context;
        let view = context.members.view();
        let is_free = |task: &Task| {
            let lane = discriminant(task);
            let resting = self.backoffs.get(&lane).is_some_and(|backoff| {
                backoff.generation == view.generation && backoff.since.elapsed() < backoff.length
            });
            !resting
                && self.running.values().all(|(running, _)| *running != lane)
                && !queue.iter().any(|(job, _)| discriminant(&job.task) == lane)
        };
        let repair = Task::Repair { node: None, pool: None, decode: false };
        if context.config.automatic_repair
            && !view.settling
            && !view.mass_failure
            && is_free(&repair)
        {
            let summary = context.surveyor.summary(context).await?;
            if summary.repairable + summary.spreadable > 0 {
                return Ok(Some(repair));
            }
        }
        // A drain that was asked for goes on until the node is empty.
        for node in view
            .roster
            .nodes()
            .filter(|node| node.state.intent == Intent::Drain && node.state.serves())
        {
            let drain = Task::Drain(node.name.clone());
            if is_free(&drain) && context.catalog.count_columns(node.disk).await? > 0 {
                return Ok(Some(drain));
            }
        }
        Ok(None)
    }

    async fn ended(&mut self, id: u64, outcome: Result<Job>) {
        let Some((lane, _)) = self.running.remove(&id) else { return };
        let earlier = self.backoffs.remove(&lane).map_or(Duration::ZERO, |backoff| backoff.length);
        let length = match outcome {
            Ok(job) if job.state == JobState::Cancelled && job.automatic => LONGEST_BACKOFF,
            Ok(job) if job.automatic && job.tally == Tally::default() => {
                (earlier * 2).clamp(SHORTEST_BACKOFF, LONGEST_BACKOFF)
            }
            Ok(job) if job.state == JobState::Failed => SHORTEST_BACKOFF,
            Ok(_) => return,
            Err(error) => {
                tracing::warn!(job = id, %error, "a job was interrupted, and will resume");
                self.loose_moves = true;
                return tokio::time::sleep(SHORTEST_BACKOFF).await;
            }
        };
        self.backoffs.insert(
            lane,
            Backoff {
                since: Instant::now(),
                length,
                generation: self.shop.leader.context.members.view().generation,
            },
        );
    }
}
