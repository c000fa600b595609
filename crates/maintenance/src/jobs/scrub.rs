//! The first half of a scrub job: every node verifies its files, and says what it lacks.

use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use futures::future::join_all;
use regrow_cluster::Result;
use regrow_segment::Peer;

use super::worker::Worker;
use crate::files::{inventory, node_failed};

const PROGRESS_TIMEOUT: Duration = Duration::from_secs(120);

/// Returns whether every node was scrubbed to its end.
pub async fn scrub_nodes(worker: &Worker) -> bool {
    let view = worker.resources.leader.cluster.view();
    let mut complete = true;
    let absent: Vec<_> = view
        .roster
        .nodes()
        .filter(|node| view.rows[&node.disk].is_current() && !node.state.is_up())
        .collect();
    for node in absent {
        let is_drained = !node.state.is_member()
            && matches!(worker.resources.leader.catalog.holds_nothing(node.disk).await, Ok(true));
        if is_drained {
            continue;
        }
        let outcome = if node.state.serves() { "" } else { ", and was not scrubbed" };
        worker.progress.remark(format!("{}{outcome}", view.absence(node)));
        // What a node held that was given up is rebuilt, or is reported as left undone.
        complete &= node.state.given_up;
    }
    let readable: Vec<_> =
        view.peers.values().filter(|peer| view.roster.state(peer.disk).serves()).collect();
    let outcomes =
        join_all(readable.iter().map(|peer| scrub(worker, peer)).collect::<Vec<_>>()).await;
    for (peer, outcome) in readable.iter().zip(outcomes) {
        if let Err(error) = outcome {
            worker.progress.remark(format!("the scrub was cut short: {error}"));
            complete &= view.roster.state(peer.disk).given_up;
        }
    }
    complete
}

async fn scrub(worker: &Worker, peer: &Arc<Peer>) -> Result<()> {
    let leader = &worker.resources.leader;
    let failed = |failure| node_failed(peer, failure);
    let call = leader.nodes.scrub(peer);
    let mut steps = peer.wait(PROGRESS_TIMEOUT, call).await.map_err(failed)?;
    let mut damaged = 0;
    while let Some(step) = peer.wait(PROGRESS_TIMEOUT, steps.try_next()).await.map_err(failed)? {
        worker.progress.update(|job| job.scrubbed_bytes += step.bytes);
        damaged += step.damaged_files;
    }
    let found = inventory::take(&leader.catalog, leader.disks(), peer.disk).await?.max(damaged);
    if found > 0 {
        worker
            .progress
            .remark(format!("node {}: {found} of its files were damaged or gone", peer.name));
    }
    Ok(())
}
