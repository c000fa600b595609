//! Finds what a job has to do, from the catalog as it is now. So a job that resumes needs no list.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::future::ready;
use futures::{StreamExt, TryStreamExt, stream};
use regrow_catalog::rows::{Duty, Held, Segment, Task};
use regrow_catalog::{Catalog, Revision};
use regrow_cluster::listing::{self, Listing};
use regrow_cluster::placement::Zones;
use regrow_cluster::{Result, Roster, View};
use regrow_types::{DiskId, NodeName, SegmentId};

use super::balance::Balance;
use super::regroup::regroup;
use crate::leader::Leader;
use crate::plan::{Action, Exclusions, Plan, plan};
use crate::survey::{self, Degraded};

/// A rebalance that would move less than this fraction of one node's share has reached its goal.
const BALANCE_TOLERANCE: u64 = 200;

#[derive(Debug, Clone, Copy)]
pub struct Item {
    pub segment: SegmentId,
    pub action: Action,
    pub column_bytes: u32,
    pub columns: u32,
    pub expected_payload_bytes: u64,
    /// Whether the job fails if this is left undone.
    pub required: bool,
    /// How many more columns its segment can lose, if it lacks any. The lowest is the most urgent.
    pub margin: i32,
}

impl Item {
    fn copy(segment: SegmentId, action: Action, column_bytes: u32, required: bool) -> Self {
        Self {
            segment,
            action,
            column_bytes,
            columns: 1,
            expected_payload_bytes: column_bytes.into(),
            required,
            margin: i32::MAX,
        }
    }

    pub fn bytes(&self) -> u64 {
        u64::from(self.column_bytes) * u64::from(self.columns)
    }
}

/// The disks that a job is about: those of one name, or all.
pub fn scope(view: &View, node: Option<&NodeName>) -> BTreeSet<DiskId> {
    view.rows
        .values()
        .filter(|row| row.duty != Duty::Forgotten && node.is_none_or(|name| row.name == *name))
        .map(|row| row.disk)
        .collect()
}

/// Those of a name's disks that are being emptied.
pub fn draining(view: &View, name: &NodeName) -> Vec<DiskId> {
    let disks = scope(view, Some(name)).into_iter();
    disks.filter(|disk| view.rows[disk].duty == Duty::Draining).collect()
}

/// What a job's actions follow from, beside the catalog.
pub struct Situation {
    pub leader: Leader,
    pub task: Task,
    pub view: Arc<View>,
    pub written_off: BTreeSet<DiskId>,
    /// The disks that the task is about.
    scope: BTreeSet<DiskId>,
}

impl Situation {
    pub fn new(leader: Leader, task: Task, written_off: BTreeSet<DiskId>) -> Self {
        let view = leader.cluster.view();
        let scope = match &task {
            Task::Repair { node, .. } => scope(&view, node.as_ref()),
            Task::Drill { node, .. } => scope(&view, Some(node)),
            Task::Drain(name) => draining(&view, name).into_iter().collect(),
            _ => BTreeSet::new(),
        };
        Self { leader, task, view, written_off, scope }
    }

    /// They are found as they are asked for.
    pub fn items(&self) -> Listing<'_, Item> {
        match &self.task {
            Task::Repair { node, decode, .. } => self.repairs(node.is_none(), *decode),
            Task::Scrub => self.repairs(true, false),
            Task::Drain(_) => self.drain(),
            Task::Drill { decode, revision, .. } => self.drill(*decode, *revision),
            Task::Rebalance if self.view.roster.groups.exist() => self.regroup(),
            Task::Rebalance => {
                let plan = rebalance(&self.leader, &self.view.roster);
                stream::once(plan).map_ok(|items| stream::iter(items).map(Ok)).try_flatten().boxed()
            }
            // They move objects, and no columns.
            Task::Compact { .. } | Task::Recode { .. } | Task::Rekey => stream::empty().boxed(),
        }
    }

    fn repairs(&self, of_all: bool, decode: bool) -> Listing<'_, Item> {
        let Self { leader, view, written_off, scope, .. } = self;
        let rebuild = move |segment: Degraded| {
            let is_due = segment.gone_columns() > 0 && (of_all || segment.of_interest);
            ready(Ok(is_due.then(|| Item {
                segment: segment.id,
                action: Action::Rebuild,
                column_bytes: segment.column_bytes,
                columns: segment.gone_columns(),
                expected_payload_bytes: segment.expected_payload_bytes(decode),
                required: true,
                margin: segment.margin(),
            })))
        };
        let rebuilds = survey::degraded(&leader.catalog, &view.roster, written_off, scope)
            .try_filter_map(rebuild);
        if !of_all {
            return rebuilds.boxed();
        }
        let spread = |(segment, bytes)| Item::copy(segment, Action::Spread, bytes, false);
        rebuilds.chain(survey::spreadable(&leader.cluster, &view.roster).map_ok(spread)).boxed()
    }

    fn drain(&self) -> Listing<'_, Item> {
        let catalog = &self.leader.catalog;
        let of_disk = |&from: &DiskId| {
            let held =
                survey::in_use(catalog, listing::held(catalog, from), |(segment, _)| *segment);
            held.try_filter_map(move |(segment, held)| {
                let item =
                    Item::copy(segment, Action::Move { from, to: None }, held.row.bytes, true);
                ready(Ok(held.row.sealed.then_some(item)))
            })
        };
        stream::iter(Vec::from_iter(self.scope.iter().map(of_disk))).flatten().boxed()
    }

    fn drill(&self, decode: bool, revision: Revision) -> Listing<'_, Item> {
        let of_disk = |&disk: &DiskId| {
            listing::held(&self.leader.catalog, disk).try_filter_map(move |(segment, held)| {
                let Held { bytes, data_columns, parity_columns, sealed, .. } = held.row;
                let item = Item {
                    expected_payload_bytes: survey::payload_bytes(
                        bytes,
                        data_columns,
                        parity_columns,
                        decode,
                    ),
                    ..Item::copy(segment, Action::Drill(disk), bytes, true)
                };
                ready(Ok((sealed && held.revision <= revision).then_some(item)))
            })
        };
        stream::iter(Vec::from_iter(self.scope.iter().map(of_disk))).flatten().boxed()
    }

    fn regroup(&self) -> Listing<'_, Item> {
        let (catalog, roster) = (&self.leader.catalog, &*self.view.roster);
        let moves = move |segment: Segment| async move {
            check_crowding(catalog, roster, &segment).await?;
            let (id, bytes) = (segment.id, segment.geometry.column_bytes() as u32);
            let actions = stream::iter(regroup(roster, &segment));
            Ok(actions.map(move |action| Ok(Item::copy(id, action, bytes, true))))
        };
        live_segments(catalog).and_then(moves).try_flatten().boxed()
    }
}

fn live_segments(catalog: &Catalog) -> Listing<'_, Segment> {
    let sealed = listing::segments(catalog).try_filter(|segment| ready(segment.is_sealed()));
    survey::in_use(catalog, sealed.boxed(), |segment| segment.id)
}

/// Nodes can change their zones, and only a rebalance reads every segment.
async fn check_crowding(catalog: &Catalog, roster: &Roster, segment: &Segment) -> Result<bool> {
    let is_crowded = Zones::of_segment(roster, segment).is_crowded();
    if is_crowded != segment.crowded {
        catalog.set_crowded(segment.id, is_crowded).await?;
    }
    Ok(is_crowded)
}

/// For a cluster without groups, which is small enough to be planned as a whole.
async fn rebalance(leader: &Leader, roster: &Roster) -> Result<Vec<Item>> {
    let catalog = &leader.catalog;
    let mut held_bytes: BTreeMap<DiskId, u64> = roster.open().map(|node| (node.disk, 0)).collect();
    let mut most_bytes = 0;
    let mut segments = live_segments(catalog);
    while let Some(segment) = segments.try_next().await? {
        most_bytes += segment.geometry.column_bytes();
        for placement in &segment.columns {
            held_bytes
                .entry(placement.disk)
                .and_modify(|bytes| *bytes += segment.geometry.column_bytes());
        }
    }

    let mut direct = Balance::new(roster, &held_bytes, most_bytes);
    let mut indirect = Balance::new(roster, &held_bytes, most_bytes).relaxed();
    let mut spreads = Vec::new();
    let mut moves = Vec::new();
    let mut detours = Vec::new();
    let mut segments = live_segments(catalog);
    while let Some(segment) = segments.try_next().await? {
        let crowded = check_crowding(catalog, roster, &segment).await?;
        let bytes = segment.geometry.column_bytes() as u32;
        if crowded
            && matches!(plan(&segment, Action::Spread, roster, &Exclusions::default()), Plan::Do(_))
        {
            spreads.push(Item::copy(segment.id, Action::Spread, bytes, true));
        } else {
            let item = |action| Item::copy(segment.id, action, bytes, true);
            moves.extend(direct.plan(&segment).map(item));
            detours.extend(indirect.plan(&segment).map(item));
        }
    }
    let even_share = held_bytes.values().sum::<u64>() / held_bytes.len().max(1) as u64;
    let is_worthwhile = |items: &Vec<Item>| {
        items.iter().map(Item::bytes).sum::<u64>() > even_share / BALANCE_TOLERANCE
    };
    spreads.extend([moves, detours].into_iter().find(is_worthwhile).unwrap_or_default());
    Ok(spreads)
}
