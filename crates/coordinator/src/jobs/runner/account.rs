//! The end of a job: what it has left undone, and why.

use std::collections::BTreeMap;

use regrow_catalog::rows::{Subject, Task};
use regrow_types::SegmentId;

use super::{GivenUp, Runner};
use crate::error::Result;
use crate::jobs::chores::Item;
use crate::jobs::worker::Setback;
use crate::records::Settler;

impl Runner<'_> {
    /// Reports what is left, and returns whether that is nothing.
    pub(super) async fn account_for(&self, left: Vec<Item>) -> Result<bool> {
        // It plans only among the nodes that are up, and so has found nothing to move.
        if self.task == Task::Rebalance && self.leader.context.members.view().cut_off {
            self.crew.progress.conclude("most nodes are silent. Try again".to_owned());
            return Ok(false);
        }
        let (mut counts, mut naming) = (BTreeMap::<Setback, u64>::new(), true);
        for item in left.iter().filter(|item| item.required) {
            let (setback, columns) = match self.given_up.get(&item.segment) {
                Some(GivenUp { setback: Some(setback), .. }) => *setback,
                Some(_) => continue,
                // It came up after the last pass.
                None if self.automatic || self.task == Task::Rebalance => continue,
                None => (Setback::Faults, item.columns.into()),
            };
            *counts.entry(setback).or_default() += columns;
            if setback == Setback::BeyondRepair && naming {
                naming = self.name_lost(item.segment).await?;
            }
        }
        for (setback, columns) in counts.iter().rev() {
            let why = match setback {
                Setback::BeyondRepair => {
                    "too few other columns of their segments can be read. They return if enough of the lost nodes do"
                }
                Setback::NoNode => {
                    "every node that is up holds a column of their segments. Start one more node"
                }
                Setback::NoSpace => {
                    "the nodes that could take them are full. Free some space or add a node"
                }
                Setback::Faults => "nodes kept failing. Try again",
            };
            self.crew.progress.conclude(format!(
                "{columns} {} left undone: {why}",
                if *columns == 1 { "column was" } else { "columns were" }
            ));
        }
        self.crew.progress.update(|job| job.columns_failed = counts.values().sum());
        Ok(counts.is_empty())
    }

    async fn name_lost(&self, segment: SegmentId) -> Result<bool> {
        let subject = self
            .leader
            .catalog
            .record(segment.version())
            .await?
            .map(|entry| entry.row.record.subject);
        let Some(Subject::Object(pool, key)) = subject else { return Ok(true) };
        Ok(self
            .leader
            .context
            .pool_by_id(pool)
            .await?
            .is_none_or(|pool| self.crew.progress.name_lost(pool.name, key)))
    }

    /// A node's records are as much a part of it as its columns.
    pub(super) async fn settle_records(&self) -> Result<bool> {
        let (context, catalog) = (&self.leader.context, &self.leader.catalog);
        let left = Settler { context, catalog, written_off: &self.written_off }
            .settle_all(catalog.revision().await?)
            .await?;
        if left > 0 {
            self.crew.progress.conclude(format!(
                "{left} manifests and other records still lack a copy, since too few nodes are up"
            ));
        }
        Ok(left == 0)
    }
}
