//! Paces the leader's background tasks.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use regrow_cluster::{Cluster, Result};
use regrow_types::DiskId;
use tokio::task::JoinSet;
use tokio::time::Instant;

const SHORTEST_REST: Duration = Duration::from_millis(500);
pub const LONGEST_REST: Duration = Duration::from_secs(10);
const REST_AFTER_FAILURE: Duration = Duration::from_secs(2);

/// At most one task for each disk, so that a slow disk holds up no other.
pub struct DiskTasks<T> {
    tasks: JoinSet<(DiskId, T)>,
    busy: HashSet<DiskId>,
}

impl<T: Send + 'static> DiskTasks<T> {
    pub fn new() -> Self {
        Self { tasks: JoinSet::new(), busy: HashSet::new() }
    }

    pub fn running(&self) -> usize {
        self.busy.len()
    }

    pub fn is_busy(&self, disk: DiskId) -> bool {
        self.busy.contains(&disk)
    }

    pub fn start(&mut self, disk: DiskId, task: impl Future<Output = T> + Send + 'static) {
        if self.busy.insert(disk) {
            self.tasks.spawn(async move { (disk, task.await) });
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

/// Paces a task that is done in rounds, and logs its failures.
pub struct Rounds {
    name: &'static str,
    started: Instant,
    cluster: Option<Arc<Cluster>>,
}

impl Rounds {
    pub fn new(name: &'static str) -> Self {
        Self { name, started: Instant::now(), cluster: None }
    }

    /// For a task that reads the catalog in every round. It rests longer while nothing happens.
    pub fn polling(name: &'static str, cluster: &Arc<Cluster>) -> Self {
        Self { cluster: Some(cluster.clone()), ..Self::new(name) }
    }

    /// Rests after a round: at least as long as it took, so that no task crowds out requests.
    pub async fn rest(&mut self, outcome: Result<()>) {
        let mut pause = SHORTEST_REST.max(self.started.elapsed().min(LONGEST_REST));
        if let Err(error) = outcome {
            tracing::warn!(duty = self.name, %error, "a round failed");
            pause = pause.max(REST_AFTER_FAILURE);
        }
        tokio::time::sleep(pause).await;
        if let Some(cluster) = &self.cluster {
            cluster.doze().await;
        }
        self.started = Instant::now();
    }
}
