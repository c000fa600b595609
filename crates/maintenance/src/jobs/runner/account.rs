//! The end of a job: what it has left undone, and why.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use regrow_catalog::Placed;
use regrow_catalog::model::Slot;
use regrow_catalog::rows::Task;
use regrow_cluster::{Result, some_of};
use regrow_types::SegmentId;

use super::state::{Reason, Runner};
use crate::jobs::backlog::Item;
use crate::jobs::worker::Cause;
use crate::leader::Leader;
use crate::lost::{self, Names};
use crate::plan::Action;

/// Puts and deletes go on during a rebalance, so it may leave this fraction of what it has moved.
const UNBALANCED_DIVISOR: u64 = 20;
const RECORD_ATTEMPTS: u32 = 4;

impl Runner<'_> {
    /// Reports what is left, and returns whether that is nothing.
    pub(super) async fn account_for(&self, left: Vec<Item>) -> Result<bool> {
        let moved_bytes = self.worker.progress.update(|job| job.tally.moved_bytes);
        let left_bytes: u64 = left.iter().map(Item::bytes).sum();
        let is_balanced =
            self.task == Task::Rebalance && left_bytes <= moved_bytes / UNBALANCED_DIVISOR;
        let mut counts = BTreeMap::<Cause, u64>::new();
        let mut lost = BTreeSet::new();
        for item in left.iter().filter(|item| item.required) {
            let (cause, columns) =
                match self.given_up.get(&item.segment).map(|given_up| given_up.reason) {
                    // A share is planned in columns alone, so a node can be full a little before it has it.
                    Some(Reason::Failed(Cause::NoSpace, _))
                        if is_balanced && item.action != Action::Spread =>
                    {
                        continue;
                    }
                    Some(Reason::Failed(cause, columns)) => (cause, columns),
                    Some(Reason::OutOfScope) => continue,
                    // It came up after the last pass. The scheduler starts another job for it.
                    _ if self.automatic || is_balanced => continue,
                    _ => (Cause::Faults, item.columns.into()),
                };
            *counts.entry(cause).or_default() += columns;
            if cause == Cause::BeyondRepair {
                lost.insert(item.segment);
            }
        }
        self.name_lost(lost).await?;
        for (cause, columns) in counts.iter().rev() {
            let why = match cause {
                Cause::BeyondRepair => {
                    "too few other columns of their segments can be read. They return if enough of the lost nodes do"
                }
                Cause::NoNode => {
                    "every node that is up holds a column of their segments. Start one more node"
                }
                Cause::NoSpace => {
                    "the nodes that could take them are full. Free some space or add a node"
                }
                Cause::Refused => {
                    "the nodes that could take them have refused. The report says why. Mend that, or start one more node"
                }
                Cause::Degraded => {
                    "their segments are degraded, and a drill needs whole ones. Repair them first"
                }
                Cause::Faults => "nodes kept failing, or the cluster kept changing. Try again",
            };
            self.worker.progress.conclude(format!(
                "{columns} {} left undone: {why}",
                if *columns == 1 { "column was" } else { "columns were" }
            ));
        }
        self.worker.progress.update(|job| job.columns_failed = counts.values().sum());
        Ok(self.has_met_all_members() && counts.is_empty())
    }

    /// A rebalance plans only among the nodes that are up.
    fn has_met_all_members(&self) -> bool {
        let view = self.leader.cluster.view();
        let awaited = view.roster.nodes().filter(|node| node.state.is_awaited());
        let shared_cause = view.cut_off.then(|| "most nodes are silent".to_owned());
        let absences: Vec<_> =
            shared_cause.into_iter().chain(awaited.map(|node| view.absence(node))).collect();
        let complete = self.task != Task::Rebalance || absences.is_empty();
        if !complete {
            self.worker.progress.conclude(format!(
                "not all nodes have their share: {}. Try again",
                some_of(absences, "; ")
            ));
        }
        complete
    }

    /// Puts the objects of lost segments in the report.
    pub(super) async fn name_lost(&self, segments: BTreeSet<SegmentId>) -> Result<()> {
        let Leader { cluster, catalog, .. } = self.leader;
        let progress = &self.worker.progress;
        let mut names = Names::default();
        let mut uploads = BTreeSet::new();
        let note = |placed: Placed| {
            match placed.entry.slot {
                Slot::Object(pool, key) | Slot::Version(pool, key, _) => names.insert(pool, key),
                Slot::Part(upload, _) => drop(uploads.insert(upload)),
                _ => {}
            }
            !names.is_full()
        };
        lost::visit(catalog, &segments, note).await?;
        let mut named = Vec::new();
        for upload in uploads {
            let pool = cluster.pool_by_id(upload.pool).await?;
            named.extend(
                pool.map(|pool| format!("{} of \"{}\" in {}", upload.id, upload.key, pool.name)),
            );
        }
        if !named.is_empty() {
            progress.conclude(format!(
                "unfinished S3 uploads have lost parts: {}. Abort them, or let them expire",
                some_of(named, "; ")
            ));
        }
        let (count, first) = (names.count(), names.first());
        if count > first.len() as u64 {
            progress.conclude(
                "more objects are lost than this report names. `regrow ls --lost` lists all"
                    .to_owned(),
            );
        }
        let mut named = Vec::new();
        for (pool, key) in first {
            named.extend(cluster.pool_by_id(pool).await?.map(|pool| (pool.name, key)));
        }
        progress.name_lost(named);
        Ok(())
    }

    /// A node's records are as much a part of it as its columns.
    pub(super) async fn replicate_records(&self) -> Result<bool> {
        let replicator = self.leader.replicator().without(&self.written_off);
        let Leader { cluster, catalog, .. } = self.leader;
        let mut left = 0;
        for attempt in 1..=RECORD_ATTEMPTS {
            left = replicator.replicate_all(catalog.revision().await?).await?;
            let has_nodes = cluster.view().roster.open().count() > cluster.metadata().most_parity();
            if left == 0 || !has_nodes || attempt == RECORD_ATTEMPTS {
                break;
            }
            // The leader still counts the nodes that this job has written off, and may have dropped
            // the copies that were to replace theirs. Those disks can take them again once they are deleted.
            tokio::time::sleep(Duration::from_secs(1)).await;
        }

        if left > 0 {
            self.worker
                .progress
                .conclude(format!("{left} records still lack a copy, since too few nodes are up"));
        }
        Ok(left == 0)
    }
}
