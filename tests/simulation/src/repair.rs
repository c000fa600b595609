//! Rebuilds and moves columns, as the leader's jobs do.

use regrow_catalog::rows::Segment;
use regrow_catalog::{File, Move};
use regrow_coordinator::decide::chore::{Chore, Doubts, Verdict, Work, decide};
use regrow_coordinator::decide::disk::Intent;
use regrow_coordinator::files::recheck::recheck;
use regrow_types::{ColumnId, DiskId};

use crate::duties::{Leader, Result};
use crate::world::Flaw;

impl Leader {
    pub async fn repair(&self, loose_moves: &mut bool) -> Result<()> {
        let process = &self.process;
        let world = &self.process.world;
        if *loose_moves && world.flaw != Some(Flaw::LooseMoves) {
            for node in process.roster().nodes() {
                self.catalog.abandon_moves_to(node.disk).await?;
            }
            *loose_moves = false;
        }
        if process.detector.borrow().is_cut_off() || process.detector.borrow().is_settling() {
            return Ok(());
        }
        for segment in self.catalog.segments(None).await?.into_iter().filter(Segment::is_sealed) {
            let roster = process.roster();
            let draining = roster.nodes().filter(|node| node.state.intent == Intent::Drain);
            let mut chores = vec![Chore::Rebuild];
            chores.extend(draining.map(|node| Chore::Move { from: node.disk, to: None }));
            chores.extend(segment.crowded.then_some(Chore::Spread));
            if !world.time.is_calm() && world.time.below(5) == 0 {
                let from = world.time.pick(&segment.columns).disk;
                chores.push(world.time.pick(&[Chore::Move { from, to: None }, Chore::Drill(from)]));
            }
            let verdict = decide(&segment, Chore::Rebuild, &roster, &Doubts::default());
            let is_stuck =
                matches!(verdict, Verdict::BeyondRepair { .. } | Verdict::NoTarget { .. });
            if is_stuck && world.flaw != Some(Flaw::LossIsFinal) {
                recheck(&self.catalog, &self.nodes(), &segment).await?;
            }
            let is_due = |chore: &Chore| {
                matches!(decide(&segment, *chore, &roster, &Doubts::default()), Verdict::Do(_))
            };
            if let Some(chore) = chores.into_iter().find(is_due) {
                self.work(&segment, chore).await.inspect_err(|_| *loose_moves = true)?;
            }
        }
        Ok(())
    }

    async fn work(&self, segment: &Segment, chore: Chore) -> Result<()> {
        let catalog = &self.catalog;
        let world = &self.process.world;
        let id = segment.id;
        let mut doubts = Doubts::default();
        while !catalog.is_retired(id.version()).await?
            && let Some(segment) = catalog.segment(id).await?
            && let Verdict::Do(work) = decide(&segment, chore, &self.process.roster(), &doubts)
            && let Some(begun) = catalog.begin_move(id, &work.targets, self.epoch).await?
        {
            let column = |index| ColumnId { generation: begun.row, ..segment.column_id(index) };
            let targets: Vec<_> =
                work.targets.iter().map(|&(index, disk)| (column(index), disk)).collect();
            if self.read(&segment, &work, &mut doubts).await?
                && self.write(&targets, begun.revision, &mut doubts).await
            {
                world
                    .note(if work.is_copy() { "column moved" } else { "column rebuilt" }, &targets);
                let done =
                    Move { segment: id, targets, crowded: work.crowded, tally: Default::default() };
                catalog.commit_moves(&[done], &world.job, None).await?;
                return Ok(());
            }
            catalog.abandon_move(&targets).await?;
        }
        Ok(())
    }

    async fn read(&self, segment: &Segment, work: &Work, doubts: &mut Doubts) -> Result<bool> {
        let needed = if work.is_copy() { 1 } else { segment.geometry.data_columns() };
        for &index in &work.sources[..needed] {
            let column = segment.column_id(index);
            let disk = segment.columns[index].disk;
            let file = File::Column(column);
            let found = self.process.wire.call(disk, move |disk| Some(disk.read(file))).await;
            if found == Some(false) {
                self.catalog.set_lost(column, disk, true).await?;
            }
            if found != Some(true) {
                doubts.failed_sources.insert(disk);
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn write(
        &self,
        targets: &[(ColumnId, DiskId)],
        revision: u64,
        doubts: &mut Doubts,
    ) -> bool {
        let process = &self.process;
        let fence = self.fence(revision);
        for &(column, disk) in targets {
            let stream = async {
                let run = process.wire.call(disk, move |disk| disk.open(fence)).await?;
                // A whole column takes a while.
                process.world.time.sleep(crate::time::ms(process.world.time.below(300))).await;
                process.wire.call(disk, move |disk| disk.seal(column, fence, run)).await
            };
            if stream.await.is_none() {
                doubts.failed_targets.insert(disk);
                return false;
            }
        }
        true
    }
}
