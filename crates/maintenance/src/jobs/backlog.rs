//! Finds what a job has to do, from the catalog as it is now. So a job that resumes needs no list.

use std::collections::{BTreeMap, BTreeSet};

use futures::TryStreamExt;
use futures::future::ready;
use regrow_catalog::Revision;
use regrow_catalog::rows::{Duty, Held, Task};
use regrow_cluster::placement::Zones;
use regrow_cluster::{Result, View, listing};
use regrow_types::{DiskId, NodeName, SegmentId};

use super::balance::Balance;
use crate::leader::Leader;
use crate::plan::{Action, Exclusions, Plan, plan};
use crate::survey;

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

/// The actions of `task`, most urgent first.
pub async fn find(
    leader: &Leader,
    task: &Task,
    view: &View,
    written_off: &BTreeSet<DiskId>,
) -> Result<Vec<Item>> {
    match task {
        Task::Repair { node, decode, .. } => {
            repairs(leader, view, written_off, node.as_ref(), *decode).await
        }
        Task::Scrub => repairs(leader, view, written_off, None, false).await,
        Task::Drain(name) => drain(leader, view, name).await,
        Task::Rebalance => rebalance(leader, view).await,
        // They move objects, and no columns.
        Task::Compact { .. } | Task::Recode { .. } | Task::Rekey => Ok(Vec::new()),
        Task::Drill { node, decode, revision, .. } => {
            drill(leader, view, node, *decode, *revision).await
        }
    }
}

async fn repairs(
    leader: &Leader,
    view: &View,
    written_off: &BTreeSet<DiskId>,
    node: Option<&NodeName>,
    decode: bool,
) -> Result<Vec<Item>> {
    let degraded =
        survey::degraded(&leader.catalog, &view.roster, written_off, &scope(view, node)).await?;
    let due = degraded
        .into_iter()
        .filter(|segment| segment.gone_columns() > 0 && (node.is_none() || segment.of_interest));
    let mut items: Vec<Item> = due
        .map(|segment| Item {
            segment: segment.id,
            action: Action::Rebuild,
            column_bytes: segment.column_bytes,
            columns: segment.gone_columns(),
            expected_payload_bytes: segment.expected_payload_bytes(decode),
            required: true,
        })
        .collect();
    if node.is_none() {
        let spreadable = survey::spreadable(&leader.cluster, &view.roster).await?;
        items.extend(
            spreadable
                .into_iter()
                .map(|(segment, bytes)| Item::copy(segment, Action::Spread, bytes, false)),
        );
    }
    Ok(items)
}

async fn drain(leader: &Leader, view: &View, name: &NodeName) -> Result<Vec<Item>> {
    let unused = survey::unused_segments(&leader.catalog).await?;
    let mut items = Vec::new();
    for from in draining(view, name) {
        let mut held = listing::held(&leader.catalog, from);
        while let Some((segment, held)) = held.try_next().await? {
            if held.row.sealed && !unused.contains(&segment) {
                items.push(Item::copy(
                    segment,
                    Action::Move { from, to: None },
                    held.row.bytes,
                    true,
                ));
            }
        }
    }
    Ok(items)
}

async fn drill(
    leader: &Leader,
    view: &View,
    name: &NodeName,
    decode: bool,
    revision: Revision,
) -> Result<Vec<Item>> {
    let mut items = Vec::new();
    for disk in scope(view, Some(name)) {
        let mut held = listing::held(&leader.catalog, disk);
        while let Some((segment, held)) = held.try_next().await? {
            if held.row.sealed && held.revision <= revision {
                let Held { bytes, data_columns, parity_columns, .. } = held.row;
                let expected_payload_bytes =
                    survey::payload_bytes(bytes, data_columns, parity_columns, decode);
                items.push(Item {
                    expected_payload_bytes,
                    ..Item::copy(segment, Action::Drill(disk), bytes, true)
                });
            }
        }
    }
    Ok(items)
}

async fn rebalance(leader: &Leader, view: &View) -> Result<Vec<Item>> {
    let catalog = &leader.catalog;
    let roster = &view.roster;
    let unused = &survey::unused_segments(catalog).await?;
    let live = || {
        listing::segments(catalog)
            .try_filter(|segment| ready(segment.is_sealed() && !unused.contains(&segment.id)))
    };
    let mut held_bytes: BTreeMap<DiskId, u64> = roster.open().map(|node| (node.disk, 0)).collect();
    let mut most_bytes = 0;
    let mut segments = live();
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
    let mut segments = live();
    while let Some(segment) = segments.try_next().await? {
        // Nodes can change their zones, and only this job reads every segment.
        let crowded = Zones::of_segment(roster, &segment).is_crowded();
        if crowded != segment.crowded {
            catalog.set_crowded(segment.id, crowded).await?;
        }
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
