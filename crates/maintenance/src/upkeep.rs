//! The leader's small background tasks: keeping records replicated, noting which disks are dead or
//! unheard, and keeping time.

use std::collections::BTreeSet;
use std::time::Duration;

use regrow_catalog::rows::Node;
use regrow_cluster::{Ages, horizon};
use regrow_objects::records::Committer;
use tokio::time::Instant;

use crate::leader::Leader;
use crate::rounds::Rounds;

/// How long the request that made a record is left to replicate it.
const HEAD_START: Duration = Duration::from_secs(2);

pub async fn replicate_records(leader: Leader, committer: Committer) {
    let mut rounds = Rounds::polling("copying records", &leader.cluster);
    let mut ages = Ages::new(HEAD_START);
    let started = Instant::now();
    loop {
        let round = async {
            let old_enough = ages.ripe(leader.catalog.revision().await?, started.elapsed());
            // A coordinator that may yet adopt another cluster's id must leave nothing on the nodes.
            let has_enough_nodes =
                leader.cluster.view().rows.len() >= leader.cluster.metadata().widest();
            if has_enough_nodes || !leader.catalog.is_blank().await? {
                leader.replicator().replicate_all(old_enough).await?;
                // It fails while too few nodes are up, which `status` says.
                committer.keep_members_listed().await.ok();
            }
            Ok(())
        };
        rounds.rest(round.await).await;
    }
}

/// Writes down which disks have been given up, so that the next coordinator does not wait again.
pub async fn remember_deaths(leader: Leader) {
    let mut rounds = Rounds::new("noting dead nodes");
    loop {
        let round = async {
            let view = leader.cluster.view();
            for row in view.rows.values() {
                let dead = view.roster.state(row.disk).given_up;
                if dead != row.dead {
                    leader.catalog.set_dead(row.disk, dead).await?;
                }
            }
            Ok(())
        };
        rounds.rest(round.await).await;
    }
}

/// Moves the horizon along, for as long as some pool has locks or rules.
pub async fn move_horizon(leader: Leader, trusts_clock: bool) {
    let Leader { cluster, catalog, .. } = &leader;
    let mut rounds = Rounds::polling("keeping the time", &leader.cluster);
    let mut moved = Instant::now();
    loop {
        let round = async {
            let old = catalog.horizon_unix_ms().await?;
            let is_needed =
                cluster.metadata().pools.iter().any(|(pool, _)| pool.protection.depends_on_time());
            let new = match old {
                _ if trusts_clock || !is_needed => None,
                None => Some(horizon::ahead_of(cluster.unix_ms())),
                Some(old) => {
                    horizon::advanced(old, cluster.unix_ms(), moved.elapsed()).or(Some(old))
                }
            };
            if new != old {
                moved = Instant::now();
                catalog.set_horizon(new).await?;
            }
            Ok(())
        };
        rounds.rest(round.await).await;
    }
}

/// After a break of the catalog, lets files be deleted again once so many disks have been admitted
/// that one of them would have held any record that was lost. Each break begins a new term.
pub async fn await_unheard(leader: Leader) {
    let Leader { cluster, catalog, .. } = &leader;
    let mut rounds = Rounds::polling("waiting for the nodes", &leader.cluster);
    let mut heard = BTreeSet::new();
    loop {
        let round = async {
            let Some(mut disks) = catalog.unheard().await? else { return Ok(true) };
            let view = cluster.view();
            heard.extend(view.peers.keys().copied());
            disks.retain(|disk| {
                !heard.contains(disk) && view.rows.get(disk).is_some_and(Node::is_current)
            });
            let usage = catalog.usage().await?;
            let shapes = usage.values().flat_map(|usage| usage.stored_bytes.keys());
            let parities = shapes.map(|shape| shape.parity_columns);
            let is_enough =
                disks.len() <= parities.fold(cluster.metadata().least_parity(), usize::min);
            if is_enough {
                catalog.set_heard().await?;
            }
            Ok(is_enough)
        };
        match round.await {
            Ok(true) => return,
            outcome => rounds.rest(outcome.map(drop)).await,
        }
    }
}
