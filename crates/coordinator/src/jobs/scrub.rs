//! The first half of a scrub job: every node verifies its files, and says what it lacks.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use regrow_proto::ScrubRequest;
use regrow_segment::Peer;

use super::worker::Crew;
use crate::error::Result;
use crate::files::inventory;
use crate::listing::node_failed;

const PROGRESS_TIMEOUT: Duration = Duration::from_secs(120);

/// Returns whether every node was scrubbed to its end.
pub async fn scrub_nodes(crew: &Crew) -> bool {
    let view = crew.shop.leader.context.members.view();
    let mut complete = true;
    let absent: Vec<_> = view
        .roster
        .nodes()
        .filter(|node| view.rows[&node.disk].is_current() && !node.state.is_up())
        .collect();
    for node in absent {
        let is_drained = !node.state.is_member()
            && matches!(crew.shop.leader.catalog.holds_nothing(node.disk).await, Ok(true));
        if is_drained {
            continue;
        }
        let outcome = if node.state.serves() { "" } else { ", and was not scrubbed" };
        crew.progress.remark(format!("{}{outcome}", view.absence(node)));
        // What a node held that was given up is rebuilt, or is reported as left undone.
        complete &= node.state.given_up;
    }
    let readable: Vec<_> =
        view.peers.values().filter(|peer| view.roster.state(peer.disk).serves()).collect();
    let outcomes =
        join_all(readable.iter().map(|peer| scrub(crew, peer)).collect::<Vec<_>>()).await;
    for (peer, outcome) in readable.iter().zip(outcomes) {
        if let Err(error) = outcome {
            crew.progress.remark(format!("the scrub was cut short: {error}"));
            complete &= view.roster.state(peer.disk).given_up;
        }
    }
    complete
}

async fn scrub(crew: &Crew, peer: &Arc<Peer>) -> Result<()> {
    let leader = &crew.shop.leader;
    let failed = |failure| node_failed(peer, failure);
    let call = async {
        leader.context.links.client(peer)?.scrub(ScrubRequest { disk: peer.disk.0.to_vec() }).await
    };
    let mut steps = peer.wait(PROGRESS_TIMEOUT, call).await.map_err(failed)?.into_inner();
    let mut damaged = 0;
    while let Some(step) = peer.wait(PROGRESS_TIMEOUT, steps.message()).await.map_err(failed)? {
        crew.progress.update(|job| job.scrubbed_bytes += step.bytes);
        damaged += step.damaged_files;
    }
    let found = inventory::take(&leader.catalog, &leader.nodes(), peer.disk).await?.max(damaged);
    if found > 0 {
        crew.progress
            .remark(format!("node {}: {found} of its files were damaged or gone", peer.name));
    }
    Ok(())
}
