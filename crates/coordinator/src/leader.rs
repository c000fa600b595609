//! The duties of the one coordinator that leads. Each of their changes is fenced by its term.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use regrow_catalog::{Catalog, Revision, Term};
use regrow_types::{DiskId, Fence};
use tokio::task::JoinSet;

use crate::collector::Gates;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::files::remote::Remote;
use crate::{audit, collector, jobs, records};

const WATCH_INTERVAL: Duration = Duration::from_millis(100);
const DUTY_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct Leader {
    pub context: Arc<Context>,
    /// Refuses every change once the term has ended.
    pub catalog: Catalog,
    pub term: Term,
    pub gates: Arc<Gates>,
}

impl Leader {
    /// Carries the term's own epoch, so nodes that know of a later one refuse it.
    pub fn fence(&self, revision: Revision) -> Fence {
        Fence { cluster: self.context.standing().cluster.id, epoch: self.term.epoch, revision }
    }

    pub fn nodes(&self) -> Remote<'_> {
        Remote { context: &self.context, epoch: self.term.epoch }
    }
}

/// At most one task for each disk, so that a slow disk holds up no other.
pub struct Errands<T> {
    tasks: JoinSet<(DiskId, T)>,
    busy: HashSet<DiskId>,
}

impl<T: Send + 'static> Errands<T> {
    pub fn new() -> Self {
        Self { tasks: JoinSet::new(), busy: HashSet::new() }
    }

    pub fn running(&self) -> usize {
        self.busy.len()
    }

    pub fn is_busy(&self, disk: DiskId) -> bool {
        self.busy.contains(&disk)
    }

    pub fn start(&mut self, disk: DiskId, errand: impl Future<Output = T> + Send + 'static) {
        if self.busy.insert(disk) {
            self.tasks.spawn(async move { (disk, errand.await) });
        }
    }

    /// The outcomes of those that have ended.
    pub fn reap(&mut self) -> Vec<(DiskId, T)> {
        let ended = std::iter::from_fn(|| self.tasks.try_join_next());
        let outcomes = ended.map(|ended| {
            ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic.into_panic()))
        });
        outcomes.inspect(|(disk, _)| _ = self.busy.remove(disk)).collect()
    }
}

/// Paces a duty that is done in rounds, and logs its failures.
pub struct Rounds {
    name: &'static str,
    started: Instant,
}

impl Rounds {
    pub fn new(name: &'static str) -> Self {
        Self { name, started: Instant::now() }
    }

    /// Rests after a round: at least as long as it took, so that no duty crowds out requests.
    pub async fn rest(&mut self, outcome: Result<()>) {
        let mut pause = DUTY_INTERVAL.max(self.started.elapsed().min(Duration::from_secs(10)));
        if let Err(error) = outcome {
            tracing::warn!(duty = self.name, %error, "a round failed");
            pause = pause.max(Duration::from_secs(2));
        }
        tokio::time::sleep(pause).await;
        self.started = Instant::now();
    }
}

/// Runs the leader's duties whenever this coordinator has the lead. Returns only if one panics.
pub async fn lead_when_chosen(context: Arc<Context>) -> Error {
    // An old copy of the catalog lists files as garbage that have since been committed.
    context.warm_up().await;
    loop {
        if let Some(term) = context.standing().leading() {
            tracing::info!(epoch = term.epoch, "leading");
            let leader = Leader {
                catalog: context.catalog.fenced(term),
                context: context.clone(),
                term,
                gates: Arc::default(),
            };
            let mut duties = JoinSet::new();
            duties.spawn(jobs::schedule(leader.clone()));
            duties.spawn(collector::collect(leader.clone()));
            duties.spawn(audit::take_inventories(leader.clone()));
            duties.spawn(audit::recheck_losses(leader.clone()));
            duties.spawn(records::keep_settled(leader.clone()));
            duties.spawn(remember_deaths(leader));
            while context.standing().leading() == Some(term) {
                if let Ok(Some(Err(panic))) =
                    tokio::time::timeout(WATCH_INTERVAL, duties.join_next()).await
                {
                    return Error::Corrupt(panic.to_string());
                }
            }
            duties.shutdown().await;
            tracing::warn!(epoch = term.epoch, "no longer leading");
        }
        tokio::time::sleep(WATCH_INTERVAL).await;
    }
}

async fn remember_deaths(leader: Leader) {
    let mut rounds = Rounds::new("noting dead nodes");
    loop {
        let round = async {
            let view = leader.context.members.view();
            for row in view.rows.values() {
                let dead = view.roster.state(row.disk).given_up;
                if dead != row.dead {
                    leader.catalog.set_dead(row.disk, dead).await?;
                }
            }
            Ok(())
        };
        rounds.rest(round.await).await;
    }
}
