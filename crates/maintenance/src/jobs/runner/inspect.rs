//! A scrub, and a repair that an operator asks for, look at the nodes and trust nothing older.

use std::collections::BTreeSet;

use futures::future::join_all;
use futures::{StreamExt, stream};
use regrow_catalog::rows::Task;
use regrow_cluster::{Error, Result, probe};
use regrow_types::DiskId;

use super::state::Runner;
use crate::files::inventory;
use crate::jobs::{backlog, scrub};

const AT_ONCE: usize = 16;

impl Runner<'_> {
    /// The current disks that an operator's repair is about. `None` for other jobs.
    fn requested_disks(&self) -> Option<Vec<DiskId>> {
        let Task::Repair { node, .. } = &self.task else { return None };
        let view = self.leader.cluster.view();
        let disks = backlog::scope(&view, node.as_ref()).into_iter();
        (!self.automatic).then(|| disks.filter(|disk| !view.rows[disk].replaced).collect())
    }

    /// Has the nodes in scope say what they have. Returns false if a scrub was not complete.
    pub(super) async fn inspect(&mut self) -> Result<bool> {
        let leader = self.leader;
        // So that the roster shows the nodes that have just come or gone.
        self.write_off().await;
        let mut complete = true;
        if self.task == Task::Scrub {
            complete = scrub::scrub_nodes(self.worker).await;
        } else if let Some(disks) = self.requested_disks() {
            let take = |disk| async move {
                let disks = leader.disks();
                let roster = disks.roster();
                if !roster.state(disk).serves() {
                    return (
                        disk,
                        Err(Error::Unavailable(format!(
                            "node {} was away or failing",
                            roster.name(disk)
                        ))),
                    );
                }
                (disk, inventory::take(&leader.catalog, disks, disk).await)
            };
            let outcomes: Vec<_> =
                stream::iter(disks).map(take).buffer_unordered(AT_ONCE).collect().await;
            self.unexamined = outcomes
                .into_iter()
                .filter_map(|(disk, outcome)| Some((disk, outcome.err()?.to_string())))
                .collect();
        } else {
            return Ok(true);
        }

        // What is missing may be in the trash, and is taken back before it is called lost.
        leader.cluster.refresh().await?;
        self.resources.survey.invalidate();
        if self.resources.survey.has_unavailable().await? {
            let disks: Vec<DiskId> = leader.cluster.view().peers.keys().copied().collect();
            let trash = &self.resources.trash;
            let examine = |disk| async move {
                if let Err(error) = trash.examine_all(disk).await {
                    tracing::warn!(%error, "cannot examine all of the trash");
                }
            };
            stream::iter(disks).for_each_concurrent(AT_ONCE, examine).await;
        }
        Ok(complete)
    }

    /// The disks in scope that do not work now. An operator's repair does not wait for them.
    pub(super) async fn write_off(&self) -> BTreeSet<DiskId> {
        let cluster = &self.leader.cluster;
        let disks = self.requested_disks().unwrap_or_default();
        let verdicts = join_all(
            disks
                .iter()
                .map(|&disk| probe::works(cluster, &*self.resources.network, disk))
                .collect::<Vec<_>>(),
        )
        .await;
        disks.into_iter().zip(verdicts).filter(|(_, works)| !works).map(|(disk, _)| disk).collect()
    }

    /// Whether every disk that still counts has said what it has.
    pub(super) fn has_examined_all(&self) -> bool {
        let mut complete = true;
        for (disk, cause) in &self.unexamined {
            if !self.written_off.contains(disk) {
                self.worker
                    .progress
                    .conclude(format!("not all files were looked for: {cause}. Try again"));
                complete = false;
            }
        }
        complete
    }
}
