//! What only a drain does. Its promise is that the node is safe to remove.

use std::time::Duration;

use regrow_catalog::rows::{Duty, Task};
use regrow_cluster::Result;
use regrow_types::DiskId;
use tokio::time::Instant;

use super::state::{Runner, SAVE_INTERVAL};
use crate::garbage::Gate;
use crate::jobs::backlog::{self, Item};

/// Beyond the grace time of a delete, how long a drain waits for what it cannot move.
const WAITING_TIME: Duration = Duration::from_secs(120);

impl Runner<'_> {
    /// A drained node must hold nothing at all, so a drain waits for the uploads and the deleted
    /// objects that still have a column there. And its old files pass the gate, which reads the new.
    pub(super) async fn must_wait_for_drain(&mut self, items: &[Item]) -> Result<bool> {
        let Task::Drain(name) = &self.task else { return Ok(false) };
        if !items.is_empty() {
            return Ok(false);
        }
        let since = *self.waiting_since.get_or_insert_with(Instant::now);
        let mut columns = 0;
        for disk in backlog::draining(&self.leader.cluster.view(), name) {
            let examined = self.worker.cancel.run_until_cancelled(self.examine_twice(disk)).await;
            if let Some(Err(error)) = examined {
                self.worker.progress.remark(format!("not all old files were deleted: {error}"));
            }
            columns += self.leader.catalog.count_columns(disk).await?;
        }
        let must_wait =
            columns > 0 && since.elapsed() < self.resources.settings.delete_grace + WAITING_TIME;
        if must_wait {
            tokio::time::sleep(SAVE_INTERVAL).await;
        }
        Ok(must_wait)
    }

    /// The second pass takes back what the first has found lost in its new place.
    async fn examine_twice(&self, disk: DiskId) -> Result<()> {
        let first = self.resources.trash.examine(disk).await;
        first.and(self.resources.trash.examine(disk).await)
    }

    /// Opens the node of a cancelled drain again, unless another drain wants it closed.
    pub(super) async fn reopen(&self) -> Result<()> {
        let Task::Drain(name) = &self.task else { return Ok(()) };
        let catalog = &self.leader.catalog;
        let queue = catalog.queue().await?;
        if !queue.iter().any(|(job, cancelled)| job.task == self.task && !cancelled) {
            for disk in backlog::scope(&self.leader.cluster.view(), Some(name)) {
                catalog.set_duty(disk, &[Duty::Draining], Duty::Active).await?;
            }
        }
        self.leader.cluster.refresh().await
    }

    /// Checks the promise. True for other jobs.
    pub(super) async fn is_drained(&self) -> Result<bool> {
        let Task::Drain(name) = &self.task else { return Ok(true) };
        let leader = self.leader;
        leader.cluster.refresh().await?;
        let view = leader.cluster.view();
        for disk in backlog::scope(&view, Some(name)) {
            let gate = Gate { catalog: &leader.catalog, disks: leader.disks(), disk };
            let wanted = gate.count_wanted().await?;
            let columns = leader.catalog.count_columns(disk).await?;
            let flaw = if view.roster.state(disk).is_member() {
                format!("it has been opened again, and holds {columns} columns. Drain it again")
            } else if !leader.catalog.holds_nothing(disk).await? {
                format!(
                    "an upload or a get that is under way still needs files on it ({columns} columns). It stays closed, and `regrow status` says when it is drained"
                )
            } else if wanted > 0 {
                format!(
                    "it may still have {wanted} columns that are not safe on any other node now. Drain it again once `regrow status` says healthy"
                )
            } else {
                continue;
            };
            self.worker.progress.conclude(format!("node {name} must not be removed yet: {flaw}"));
            return Ok(false);
        }
        Ok(true)
    }
}
