//! A scrub, and a repair that an operator asks for, look at the nodes and trust nothing older.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use futures::future::join_all;
use futures::{StreamExt, stream};
use regrow_catalog::rows::Task;
use regrow_types::DiskId;

use super::Runner;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::files::{Nodes, inventory};
use crate::jobs::{chores, scrub};
use crate::reach::Line;

const AT_ONCE: usize = 16;

impl Runner<'_> {
    /// The current disks that an operator's repair is about. `None` for other jobs.
    fn requested_disks(&self) -> Option<Vec<DiskId>> {
        let Task::Repair { node, .. } = &self.task else { return None };
        let view = self.leader.context.members.view();
        let disks = chores::scope(&view, node.as_ref()).into_iter();
        (!self.automatic).then(|| disks.filter(|disk| !view.rows[disk].replaced).collect())
    }

    /// Has the nodes in scope say what they have. Returns false if a scrub was not complete.
    pub(super) async fn look(&mut self) -> Result<bool> {
        let leader = self.leader;
        // So that the roster shows the nodes that have just come or gone.
        self.write_off().await;
        let mut complete = true;
        if self.task == Task::Scrub {
            complete = scrub::scrub_nodes(&self.crew).await;
        } else if let Some(disks) = self.requested_disks() {
            let take = |disk| async move {
                let nodes = leader.nodes();
                let roster = nodes.roster();
                if !roster.state(disk).serves() {
                    return (
                        disk,
                        Err(Error::Unavailable(format!(
                            "node {} was away or failing",
                            roster.name(disk)
                        ))),
                    );
                }
                (disk, inventory::take(&leader.catalog, &nodes, disk).await)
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
        leader.context.refresh().await?;
        leader.context.surveyor.invalidate();
        if leader.context.surveyor.summary(&leader.context).await?.has_unavailable() {
            let disks: Vec<DiskId> = leader.context.members.view().peers.keys().copied().collect();
            let examine = |disk| async move {
                if let Err(error) = leader.examine_trash(disk, true).await {
                    tracing::warn!(%error, "cannot examine all of the trash");
                }
            };
            stream::iter(disks).for_each_concurrent(AT_ONCE, examine).await;
        }
        Ok(complete)
    }

    /// The disks in scope that do not work now. An operator's repair does not wait for them.
    pub(super) async fn write_off(&self) -> BTreeSet<DiskId> {
        let context = &self.leader.context;
        let disks = self.requested_disks().unwrap_or_default();
        let verdicts =
            join_all(disks.iter().map(|&disk| works(context, disk)).collect::<Vec<_>>()).await;
        disks.into_iter().zip(verdicts).filter(|(_, works)| !works).map(|(disk, _)| disk).collect()
    }

    /// Whether every disk that still counts has said what it has.
    pub(super) fn has_examined_all(&self) -> bool {
        let mut complete = true;
        for (disk, cause) in &self.unexamined {
            if !self.written_off.contains(disk) {
                self.crew
                    .progress
                    .conclude(format!("not all files were looked for: {cause}. Try again"));
                complete = false;
            }
        }
        complete
    }
}

/// Calls the disk's node, and has it try the disk.
async fn works(context: &Context, disk: DiskId) -> bool {
    let members = &context.members;
    let probe = async {
        let url = members.view().rows.get(&disk)?.url.parse().ok()?;
        Line::open(&context.dialer, &url)
            .ok()?
            .probe()
            .await
            .ok()
            .filter(|answer| answer.disk == disk)
    };
    let Some(answer) = probe.await else {
        // One that is known to be failing keeps its state, and the cause with it.
        if members.view().roster.state(disk).is_up() {
            members.doubt(disk);
        }
        return false;
    };
    // The next heartbeat brings the roster in line with the answer.
    let deadline = Instant::now() + members.timing.suspect_after();
    let is_up = || members.view().roster.state(disk).is_up();
    while is_up() != answer.problem.is_none() && Instant::now() < deadline {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    answer.problem.is_none() && is_up()
}
