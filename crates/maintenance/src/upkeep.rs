//! The leader's small background tasks: keeping records replicated, noting dead disks, and keeping time.

use std::time::Duration;

use regrow_cluster::{Ages, horizon};
use regrow_objects::records::Committer;
use tokio::time::Instant;

use crate::leader::Leader;
use crate::rounds::Rounds;

/// How long the request that made a record is left to replicate it.
const HEAD_START: Duration = Duration::from_secs(2);

pub async fn replicate_records(leader: Leader, committer: Committer) {
    let mut rounds = Rounds::new("copying records");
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
    let mut rounds = Rounds::new("keeping the time");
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
