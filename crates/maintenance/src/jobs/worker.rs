//! Moves or rebuilds the columns of one segment, trying other plans and targets as nodes fail it.

use std::collections::BTreeSet;
use std::sync::Arc;

use regrow_catalog::Move;
use regrow_catalog::model::Blob;
use regrow_catalog::rows::{Segment, Tally};
use regrow_cluster::{Result, View};
use regrow_segment::{Fault, FaultKind, Holder, Layout, Order, Outcome, Purpose, rebuild};
use regrow_types::{ColumnId, ColumnIndex, DiskId, PoolId, SegmentId};
use tokio_util::sync::CancellationToken;

use super::detours::doubtful_fault;
use super::helpers::Loads;
use super::limits::{Role, SegmentLock};
use super::progress::Progress;
use super::resources::Resources;
use super::throttle::JobPace;
use crate::files::recheck;
use crate::plan::{Action, Exclusions, Plan, Work, plan};

const ATTEMPTS: usize = 18;

/// Works for one job, on many segments at once.
pub struct Worker {
    pub resources: Arc<Resources>,
    pub job: u64,
    pub progress: Progress,
    pub cancel: CancellationToken,
    pub decode: bool,
    /// Only segments of this pool are in scope.
    pub pool: Option<PoolId>,
    pub loads: Loads,
}

/// One try at a segment, which has ended.
struct Attempt {
    order: Order,
    outcome: Outcome,
}

/// Why an action was left undone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    BeyondRepair,
    NoNode,
    NoSpace,
    /// The nodes that could be targets will not. The report has their reasons.
    Refused,
    /// A drill met a segment that is not whole.
    Degraded,
    /// Nodes kept failing. The report has their faults.
    Faults,
}

pub enum Ending {
    /// The columns are synced, and wait to be committed.
    Moved(Move, SegmentLock),
    /// There was nothing to do just now.
    Needless,
    /// The segment is deleted, or of another pool.
    OutOfScope,
    /// The job was paused or cancelled.
    Interrupted,
    Failed {
        cause: Cause,
        columns: u64,
    },
}

impl Worker {
    pub async fn work(
        &self,
        id: SegmentId,
        action: Action,
        written_off: BTreeSet<DiskId>,
    ) -> Result<Ending> {
        let cluster = &self.resources.leader.cluster;
        let catalog = &self.resources.leader.catalog;
        let Some(lock) = self.cancel.run_until_cancelled(self.resources.locks.lock(id)).await
        else {
            return Ok(Ending::Interrupted);
        };
        let mut exclusions = Exclusions { written_off, ..Exclusions::default() };
        let mut columns = 1;
        let mut refusals = Vec::new();
        let mut rechecked = false;
        // What a target has complained of, which the coordinator is to try for itself.
        let mut complaint: Option<(DiskId, Fault)> = None;
        for _ in 0..ATTEMPTS {
            let Some((segment, blob)) = self.look_up(id).await? else {
                return Ok(Ending::OutOfScope);
            };
            let view = cluster.view();
            let failed =
                |cause, columns: usize| Ok(Ending::Failed { cause, columns: columns as u64 });
            let planned = plan(&segment, action, &view.roster, &exclusions);
            // Before anything is called lost, the columns that are thought to be are read again.
            let is_stuck = matches!(planned, Plan::BeyondRepair { .. } | Plan::NoTarget { .. });
            if is_stuck && !rechecked {
                rechecked = true;
                if recheck(catalog, self.resources.leader.disks(), &segment).await? {
                    exclusions.failed_sources.clear();
                    continue;
                }
            }
            let work = match planned {
                Plan::Degraded => return failed(Cause::Degraded, 1),
                Plan::Do(work) => work,
                Plan::Nothing => return Ok(Ending::Needless),
                Plan::BeyondRepair { columns } => return failed(Cause::BeyondRepair, columns),
                Plan::NoTarget { columns, full } if full || refusals.contains(&FaultKind::Full) => {
                    return failed(Cause::NoSpace, columns);
                }
                Plan::NoTarget { columns, .. } if refusals.contains(&FaultKind::Refused) => {
                    return failed(Cause::Refused, columns);
                }
                Plan::NoTarget { columns, .. } => return failed(Cause::NoNode, columns),
            };
            columns = work.targets.len() as u64;
            let layout = cluster.layout(&blob.code, &segment)?;
            let Resources { settings, detours, .. } = &*self.resources;
            let target = work.targets[0].1;
            let suspect = complaint.as_ref().map(|(_, fault)| fault.holder.peer.disk);
            let on_target = settings.rebuild_on_target
                && complaint.is_none()
                && !detours.has(target)
                && view.peers[&target].can_hold(segment.geometry);
            let Some(Attempt { order, outcome }) =
                self.attempt(&segment, layout, &work, &view, on_target, suspect).await?
            else {
                return Ok(Ending::OutOfScope);
            };
            let targets = Vec::from_iter(order.targets.iter().map(|it| (it.column, it.peer.disk)));
            let complained = complaint.take();
            if let Outcome::Done { decoded } = outcome {
                complained
                    .inspect(|(target, fault)| self.take_detour(*target, fault, &order, &view));
                let tally = tally(&segment, &work, decoded);
                let absence_bytes = if work.is_copy() {
                    0
                } else {
                    bound_bytes(&segment, work.targets.len(), work.sources.len())
                        - tally.bound_bytes
                };
                let moved =
                    Move { segment: id, targets, crowded: work.crowded, tally, absence_bytes };
                return Ok(Ending::Moved(moved, lock));
            }
            catalog.abandon_move(&targets).await?;
            if let Some(fault) = doubtful_fault(&outcome, &order).filter(|_| on_target) {
                complaint = Some((target, fault.clone()));
                continue;
            }
            match outcome {
                Outcome::Done { .. } | Outcome::Stopped => return Ok(Ending::Interrupted),
                Outcome::BadSources(faults) => {
                    for fault in faults {
                        cluster.note_fault(&fault).await?;
                        self.progress.remark(fault.to_string());
                        // A slow source is now shunned, and is still used if there is no other.
                        if fault.kind != FaultKind::Slow || work.patient {
                            exclusions.failed_sources.insert(fault.holder.peer.disk);
                        }
                    }
                    cluster.tracker.publish();
                }
                Outcome::BadTarget(fault) => {
                    self.progress.remark(fault.to_string());
                    refusals.push(fault.kind);
                    exclusions.failed_targets.insert(fault.holder.peer.disk);
                }
                Outcome::Failed(cause) => {
                    self.progress.remark(format!("segment {id}: {cause}"));
                    break;
                }
            }
        }
        Ok(Ending::Failed { cause: Cause::Faults, columns })
    }

    /// The coordinator has carried out `order`, after `target` has met `fault`.
    fn take_detour(&self, target: DiskId, fault: &Fault, order: &Order, view: &View) {
        let mut holders = order.sources.iter().chain(&order.targets);
        // Otherwise the other node may just have died.
        if holders.any(|holder| holder.peer.disk == fault.holder.peer.disk) {
            self.resources.detours.add(target);
            self.progress.remark(format!(
                "node {} cannot reach node {} ({}), so the coordinator rebuilds its columns",
                view.roster.name(target),
                fault.holder.peer.name,
                fault.detail
            ));
        }
    }

    /// `None` if the segment is deleted, or of another pool.
    async fn look_up(&self, id: SegmentId) -> Result<Option<(Segment, Blob)>> {
        let leader = &self.resources.leader;
        let Some(segment) = leader.catalog.segment(id).await?.filter(Segment::is_sealed) else {
            return Ok(None);
        };
        if self.pool.is_some_and(|wanted| wanted != segment.pool)
            || leader.catalog.is_unused(id).await?
        {
            return Ok(None);
        }
        Ok(leader.catalog.blob(id.blob()).await?.map(|blob| (segment, blob)))
    }

    /// Lists the targets in the catalog, and then fills them. `None` if the segment is gone.
    async fn attempt(
        &self,
        segment: &Segment,
        layout: Layout,
        work: &Work,
        view: &View,
        on_target: bool,
        suspect: Option<DiskId>,
    ) -> Result<Option<Attempt>> {
        let leader = &self.resources.leader;
        let mut sources: Vec<Holder> =
            work.sources.iter().filter_map(|&index| view.holder(segment, index)).collect();
        let wanted: Vec<ColumnIndex> = work.targets.iter().map(|&(index, _)| index).collect();
        let helpers = self.loads.choose(&layout, &wanted, &mut sources, self.decode, suspect);
        let rebuilder = if on_target { Role::Target(work.targets[0].1) } else { Role::Coordinator };
        let roles = helpers.into_iter().map(Role::Helper).chain([rebuilder]).collect();
        let _room = self.resources.slots.occupy(roles, segment.geometry.column_bytes()).await;
        let Some(begun) =
            leader.catalog.begin_move(segment.id, &work.targets, leader.epoch).await?
        else {
            return Ok(None);
        };
        let target = |&(index, disk): &(ColumnIndex, DiskId)| Holder {
            peer: view.peers[&disk].clone(),
            column: ColumnId { generation: begun.row, ..segment.column_id(index) },
        };
        let order = Order {
            fence: leader.cluster.fence_at(leader.epoch, begun.revision),
            layout,
            sources,
            targets: work.targets.iter().map(target).collect(),
            decode: self.decode,
            patient: work.patient,
            purpose: if work.elective { Purpose::Put } else { Purpose::Repair },
        };
        let pace = JobPace {
            throttle: &self.resources.throttle,
            cluster: &leader.cluster,
            cancel: &self.cancel,
        };
        let outcome = if on_target {
            // The order and its progress are no part of the job's traffic.
            leader
                .nodes
                .rebuild_on_target(&order, self.job, &pace, &|peer| self.progress.count(peer))
                .await
        } else {
            rebuild(&*self.progress.nodes, &order, None, &pace).await
        };
        Ok(Some(Attempt { order, outcome }))
    }
}

fn tally(segment: &Segment, work: &Work, decoded: bool) -> Tally {
    let bytes = segment.geometry.column_bytes();
    if work.is_copy() {
        return Tally { columns_moved: 1, moved_bytes: bytes, ..Tally::default() };
    }
    let data = segment.geometry.data_columns() as u64;
    let lost = work.targets.len() as u64;
    let survivors = segment.columns.len() - work.targets.len();
    Tally {
        columns_rebuilt: lost,
        columns_decoded: if decoded { lost } else { 0 },
        rebuilt_bytes: lost * bytes,
        rs_baseline_bytes: data * bytes,
        bound_bytes: bound_bytes(segment, work.targets.len(), survivors),
        ..Tally::default()
    }
}

/// The cut-set bound: the least that any MDS code must move to rebuild `lost` columns from `helpers`.
fn bound_bytes(segment: &Segment, lost: usize, helpers: usize) -> u64 {
    let shares = helpers + lost - segment.geometry.data_columns();
    (lost * helpers) as u64 * segment.geometry.column_bytes() / shares as u64
}
