//! Carries out one chore, trying other plans and targets as nodes fail it.

use std::collections::BTreeSet;
use std::sync::Arc;

use regrow_catalog::Move;
use regrow_catalog::rows::{Segment, Tally};
use regrow_segment::{
    FaultKind, Holder, Layout, Links, Order, Outcome, Purpose, rebuild, rebuild_on_target,
};
use regrow_types::{ColumnId, DiskId, PoolId, SegmentId};
use tokio_util::sync::CancellationToken;

use super::progress::Progress;
use super::throttle::JobPace;
use super::{Claim, Shop};
use crate::decide::chore::{Chore, Doubts, Verdict, Work, decide};
use crate::error::Result;
use crate::files::recheck::recheck;
use crate::members::View;

const ATTEMPTS: usize = 12;

/// What all workers of one job share.
pub struct Crew {
    pub shop: Arc<Shop>,
    pub job: u64,
    pub progress: Progress,
    pub cancel: CancellationToken,
    pub decode: bool,
    /// Only segments of this pool are in scope.
    pub pool: Option<PoolId>,
    /// For orders to targets, which are no part of the job's traffic.
    pub orders: Arc<Links>,
}

/// Why a chore was left undone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Setback {
    BeyondRepair,
    NoNode,
    NoSpace,
    /// A drill met a segment that is not whole.
    Degraded,
    /// Nodes kept failing. The report has their faults.
    Faults,
}

pub enum Ending {
    /// The columns are synced, and wait to be committed.
    Moved(Move, Claim),
    /// There was nothing to do just now.
    Needless,
    /// The segment is deleted, or of another pool.
    OutOfScope,
    /// The job was paused or cancelled.
    Interrupted,
    Failed {
        setback: Setback,
        columns: u64,
    },
}

impl Crew {
    pub async fn work(
        &self,
        id: SegmentId,
        chore: Chore,
        written_off: BTreeSet<DiskId>,
    ) -> Result<Ending> {
        let context = &self.shop.leader.context;
        let catalog = &self.shop.leader.catalog;
        let Some(claim) = self.cancel.run_until_cancelled(self.shop.claim(id)).await else {
            return Ok(Ending::Interrupted);
        };
        let mut doubts = Doubts { written_off, ..Doubts::default() };
        let mut columns = 1;
        let mut refused_for_space = false;
        let mut rechecked = false;
        for _ in 0..ATTEMPTS {
            let Some(segment) = catalog.segment(id).await?.filter(Segment::is_sealed) else {
                return Ok(Ending::OutOfScope);
            };
            let pool = context
                .pool_by_id(segment.pool)
                .await?
                .filter(|pool| self.pool.is_none_or(|wanted| wanted == pool.id));
            let (Some(pool), false) = (pool, catalog.is_retired(id.version()).await?) else {
                return Ok(Ending::OutOfScope);
            };
            let view = context.members.view();
            let failed =
                |setback, columns: usize| Ok(Ending::Failed { setback, columns: columns as u64 });
            let verdict = decide(&segment, chore, &view.roster, &doubts);
            // Before anything is called lost, the columns that are thought to be are read again.
            let is_stuck =
                matches!(verdict, Verdict::BeyondRepair { .. } | Verdict::NoTarget { .. });
            if is_stuck
                && !std::mem::replace(&mut rechecked, true)
                && recheck(catalog, &self.shop.leader.nodes(), &segment).await?
            {
                doubts.failed_sources.clear();
                continue;
            }
            let work = match verdict {
                Verdict::Degraded => return failed(Setback::Degraded, 1),
                Verdict::Do(work) => work,
                Verdict::Nothing => return Ok(Ending::Needless),
                Verdict::BeyondRepair { columns } => return failed(Setback::BeyondRepair, columns),
                Verdict::NoTarget { columns, full } if full || refused_for_space => {
                    return failed(Setback::NoSpace, columns);
                }
                Verdict::NoTarget { columns, .. } => return failed(Setback::NoNode, columns),
            };
            columns = work.targets.len() as u64;
            let layout = context.layout(&pool, &segment)?;
            let Some((outcome, targets)) = self.attempt(&segment, layout, &work, &view).await?
            else {
                return Ok(Ending::OutOfScope);
            };
            if let Outcome::Done { decoded } = outcome {
                return Ok(Ending::Moved(
                    Move {
                        segment: id,
                        targets,
                        crowded: work.crowded,
                        tally: tally(&segment, &work, decoded),
                    },
                    claim,
                ));
            }
            catalog.abandon_move(&targets).await?;
            match outcome {
                Outcome::Done { .. } | Outcome::Stopped => return Ok(Ending::Interrupted),
                Outcome::BadSources(faults) => {
                    for fault in faults {
                        context.note_fault(&fault).await?;
                        self.progress.remark(fault.to_string());
                        // A slow source is now shunned, and is still used if there is no other.
                        if fault.kind != FaultKind::Slow || work.patient {
                            doubts.failed_sources.insert(fault.holder.peer.disk);
                        }
                    }
                    context.members.publish();
                }
                Outcome::BadTarget(fault) => {
                    self.progress.remark(fault.to_string());
                    refused_for_space |= fault.kind == FaultKind::Full;
                    doubts.failed_targets.insert(fault.holder.peer.disk);
                }
                Outcome::Failed(cause) => {
                    self.progress.remark(format!("segment {id}: {cause}"));
                    break;
                }
            }
        }
        Ok(Ending::Failed { setback: Setback::Faults, columns })
    }

    /// Lists the targets in the catalog, and then fills them. `None` if the segment is gone.
    async fn attempt(
        &self,
        segment: &Segment,
        layout: Layout,
        work: &Work,
        view: &View,
    ) -> Result<Option<(Outcome, Vec<(ColumnId, DiskId)>)>> {
        let leader = &self.shop.leader;
        let on_target = leader.context.config.rebuild_on_target;
        let _room = self
            .shop
            .occupy(on_target.then(|| work.targets[0].1), segment.geometry.column_bytes())
            .await;
        let Some(begun) =
            leader.catalog.begin_move(segment.id, &work.targets, leader.term.epoch).await?
        else {
            return Ok(None);
        };
        let targets: Vec<_> = work
            .targets
            .iter()
            .map(|&(index, disk)| {
                (ColumnId { generation: begun.row, ..segment.column_id(index) }, disk)
            })
            .collect();
        let order = Order {
            fence: leader.fence(begun.revision),
            layout,
            sources: work.sources.iter().filter_map(|&index| view.holder(segment, index)).collect(),
            targets: targets
                .iter()
                .map(|&(column, disk)| Holder { peer: view.peers[&disk].clone(), column })
                .collect(),
            decode: self.decode,
            patient: work.patient,
            purpose: if work.elective { Purpose::Put } else { Purpose::Repair },
        };
        let pace = JobPace { shop: &self.shop, cancel: &self.cancel };
        let outcome = if on_target {
            rebuild_on_target(&self.orders, &order, self.job, &pace, &|peer| {
                self.progress.count(peer)
            })
            .await
        } else {
            rebuild(&self.progress.links, &order, None, &pace).await
        };
        Ok(Some((outcome, targets)))
    }
}

fn tally(segment: &Segment, work: &Work, decoded: bool) -> Tally {
    let bytes = segment.geometry.column_bytes();
    if work.is_copy() {
        return Tally { columns_moved: 1, moved_bytes: bytes, ..Tally::default() };
    }
    let [all, data, lost] =
        [segment.columns.len(), segment.geometry.data_columns(), work.targets.len()]
            .map(|count| count as u64);
    Tally {
        columns_rebuilt: lost,
        columns_decoded: if decoded { lost } else { 0 },
        rebuilt_bytes: lost * bytes,
        rs_baseline_bytes: data * bytes,
        bound_bytes: lost * (all - lost) * bytes / (all - data),
        ..Tally::default()
    }
}
