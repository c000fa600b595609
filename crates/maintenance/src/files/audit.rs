//! When the leader looks at the nodes' files unasked.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use regrow_catalog::rows::Inventory;
use regrow_cluster::Result;
use regrow_cluster::disk::Intent;
use regrow_types::DiskId;
use tokio::time::Instant;

use super::{inventory, recheck};
use crate::leader::Leader;
use crate::rounds::{DiskTasks, Rounds};
use crate::survey::{self, Obstacle, Survey};

/// Or those of a tenth of the nodes.
const INVENTORIES_AT_ONCE: usize = 8;
const RECHECKS_AT_ONCE: usize = 4;
const FIRST_RECHECK_PAUSE: Duration = Duration::from_secs(2);
const LAST_RECHECK_PAUSE: Duration = Duration::from_secs(600);

/// Takes a node's inventory whenever it has restarted, or has found its files changed. A new leader
/// repeats none.
pub async fn take_inventories(leader: Leader) {
    let mut rounds = Rounds::new("taking inventory");
    let mut tasks = DiskTasks::new();
    let mut taken = loop {
        match leader.catalog.inventories().await {
            Ok(taken) => break taken,
            Err(error) => rounds.rest(Err(error.into())).await,
        }
    };
    loop {
        for (disk, state) in tasks.reap() {
            taken.remove(&disk);
            taken.extend(Option::map(state, |state| (disk, state)));
        }
        let view = leader.cluster.view();
        for (&disk, &(session, findings)) in &view.stamps {
            let condition = view.roster.state(disk);
            let state =
                Inventory { session, findings, is_released: condition.intent == Intent::Released };
            let is_due = condition.serves() && taken.get(&disk) != Some(&state);
            if is_due && tasks.running() < INVENTORIES_AT_ONCE.max(view.stamps.len() / 10) {
                tasks.start(disk, take_inventory(leader.clone(), disk, state));
            }
        }
        rounds.rest(Ok(())).await;
    }
}

async fn take_inventory(leader: Leader, disk: DiskId, state: Inventory) -> Option<Inventory> {
    let mut round = Rounds::new("taking inventory");
    let take = async {
        inventory::take(&leader.catalog, leader.disks(), disk).await?;
        Ok(leader.catalog.note_inventory(disk, state).await?)
    };
    let Err(error) = take.await else { return Some(state) };
    round.rest(Err(error)).await;
    None
}

/// Reads the lost columns again that no repair can replace: at once when a disk has changed, and
/// then ever more rarely.
pub async fn recheck_losses(leader: Leader, survey: Arc<Survey>) {
    let mut rounds = Rounds::polling("reading lost columns again", &leader.cluster);
    let mut situation = None;
    let mut last = Instant::now();
    let mut pause = Duration::ZERO;
    loop {
        let round = async {
            let view = leader.cluster.view();
            let summary = survey.summary().await?;
            let stuck: u64 = summary
                .waiting
                .iter()
                .filter(|(why, _)| **why != Obstacle::Grace)
                .map(|(_, count)| count)
                .sum();
            let findings =
                view.stamps.values().fold(0, |sum: u64, (_, findings)| sum.wrapping_add(*findings));
            let current = Some((view.generation, findings, stuck));
            if std::mem::replace(&mut situation, current) != current {
                pause = FIRST_RECHECK_PAUSE;
            }
            if stuck > 0 && last.elapsed() >= pause {
                pause = (2 * pause).min(LAST_RECHECK_PAUSE);
                let outcome = recheck_all(&leader).await;
                last = Instant::now();
                outcome?;
            }
            Ok(())
        };
        rounds.rest(round.await).await;
    }
}

async fn recheck_all(leader: &Leader) -> Result<()> {
    let roster = leader.cluster.view().roster.clone();
    let degraded = survey::all_degraded(&leader.catalog, &roster);
    let segments = degraded.try_filter(|segment| ready(segment.has_suspects));
    let recheck_one = |degraded: survey::Degraded| async move {
        if let Some(segment) = leader.catalog.segment(degraded.id).await? {
            recheck(&leader.catalog, leader.disks(), &segment).await?;
        }
        Ok(())
    };
    segments.try_for_each_concurrent(RECHECKS_AT_ONCE, recheck_one).await
}
