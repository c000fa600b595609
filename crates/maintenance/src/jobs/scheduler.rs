//! Starts the queued jobs, one of each kind at a time, and queues repairs by itself.

use std::collections::HashMap;
use std::mem::{Discriminant, discriminant};
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use regrow_catalog::rows::{Job, JobState, Tally, Task};
use regrow_cluster::disk::Intent;
use regrow_cluster::{Result, unix_ms};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::resources::Resources;
use super::runner;

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const SHORTEST_BACKOFF: Duration = Duration::from_secs(2);
const LONGEST_BACKOFF: Duration = Duration::from_secs(600);

type Kind = Discriminant<Task>;

/// Two rewrites at once could each move one of two copies, so they count as one kind.
/// A rekey moves entries too.
fn kind_of(task: &Task) -> Kind {
    match task {
        Task::Recode { .. } | Task::Rekey => discriminant(&Task::Compact { thorough: true }),
        task => discriminant(task),
    }
}

/// Keeps the coordinator from starting a job again and again when that gets nowhere.
#[derive(Clone, Copy)]
struct Backoff {
    since: Instant,
    length: Duration,
    /// That of the view. Any node that comes or goes ends the wait.
    generation: u64,
}

struct Scheduler {
    resources: Arc<Resources>,
    running: HashMap<u64, (Kind, CancellationToken)>,
    runners: JoinSet<(u64, Result<Job>)>,
    backoffs: HashMap<Kind, Backoff>,
    /// A job was cut short, and may have left moves that nobody will commit or give up.
    loose_moves: bool,
    /// The generation of the view when it last looked for obvious repairs.
    glanced_at: Option<u64>,
}

pub async fn schedule(resources: Arc<Resources>, queue_changed: Arc<Notify>) {
    let cluster = resources.leader.cluster.clone();
    let mut scheduler = Scheduler {
        resources,
        running: HashMap::new(),
        runners: JoinSet::new(),
        backoffs: HashMap::new(),
        loose_moves: false,
        glanced_at: None,
    };
    loop {
        if let Err(error) = scheduler.step().await {
            tracing::warn!(%error, "cannot schedule jobs");
            tokio::time::sleep(SHORTEST_BACKOFF).await;
        }
        tokio::select! {
            biased;
            Some(ended) = scheduler.runners.join_next() => {
                let (id, outcome) = ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic.into_panic()));
                scheduler.ended(id, outcome).await;
            }
            () = queue_changed.notified() => {}
            () = tokio::time::sleep(POLL_INTERVAL).then(|()| cluster.doze()) => {}
        }
    }
}

impl Scheduler {
    async fn step(&mut self) -> Result<()> {
        if self.resources.leader.cluster.should_make_way().await? {
            return Ok(());
        }
        if self.loose_moves && self.running.is_empty() {
            for disk in self.resources.leader.catalog.disks_with_trash().await? {
                self.resources.leader.catalog.abandon_moves_to(disk).await?;
            }
            self.loose_moves = false;
        }
        let mut queue = self.resources.leader.catalog.queue().await?;
        if let Some(task) = self.automatic_task(&queue).await? {
            queue.push((
                self.resources.leader.catalog.queue_job(&task, true, unix_ms()).await?,
                false,
            ));
        }
        for (job, cancelled) in queue {
            let id = job.id;
            let kind = kind_of(&job.task);
            // A cancelled job is run out of turn, which only ends it.
            let may_start = cancelled || self.running.values().all(|(busy, _)| *busy != kind);
            if may_start && !self.running.contains_key(&id) {
                let resources = self.resources.clone();
                let cancel = CancellationToken::new();
                self.running.insert(id, (kind, cancel.clone()));
                if cancelled {
                    cancel.cancel();
                }
                self.runners.spawn(async move { (id, runner::run(resources, job, cancel).await) });
            } else if cancelled && let Some((_, cancel)) = self.running.get(&id) {
                cancel.cancel();
            }
        }
        Ok(())
    }

    /// A job that is needed and that nobody has asked for.
    async fn automatic_task(&mut self, queue: &[(Job, bool)]) -> Result<Option<Task>> {
        let cluster = &self.resources.leader.cluster;
        let view = cluster.view();
        let is_free = |task: &Task| {
            let kind = kind_of(task);
            let resting = self.backoffs.get(&kind).is_some_and(|backoff| {
                backoff.generation == view.generation && backoff.since.elapsed() < backoff.length
            });
            !resting
                && self.running.values().all(|(running, _)| *running != kind)
                && !queue.iter().any(|(job, _)| kind_of(&job.task) == kind)
        };
        let repair = Task::Repair { node: None, pool: None, decode: false };
        let is_calm = !view.settling && !view.mass_failure;
        if self.resources.settings.automatic_repair && is_calm && is_free(&repair) {
            // A survey of a large disk takes seconds, for which its repair need not wait.
            let is_new = self.glanced_at.replace(view.generation) != Some(view.generation);
            if is_new && self.resources.survey.has_obvious_work().await? {
                return Ok(Some(repair));
            }
            let summary = self.resources.survey.summary().await?;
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
            if is_free(&drain) && cluster.catalog.count_columns(node.disk).await? > 0 {
                return Ok(Some(drain));
            }
        }
        Ok(None)
    }

    async fn ended(&mut self, id: u64, outcome: Result<Job>) {
        let Some((kind, _)) = self.running.remove(&id) else { return };
        let earlier = self.backoffs.remove(&kind).map_or(Duration::ZERO, |backoff| backoff.length);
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
            kind,
            Backoff {
                since: Instant::now(),
                length,
                generation: self.resources.leader.cluster.view().generation,
            },
        );
    }
}
