//! Several coordinators on a real etcd.

mod access;
mod history;
mod leaders;
mod members;
mod moving;
mod restored;

use regrow_client::NodeState;
use regrow_harness::Cluster;

const CODE: &str = "2+2";
const NODES: [&str; 4] = ["n1", "n2", "n3", "n4"];
const KIB: usize = 1 << 10;

/// Two coordinators, of which the first leads.
async fn start(etcd_members: usize) -> Cluster {
    crate::setup(CODE).on_etcd(etcd_members, 2).start(NODES.len()).await
}

/// Starts the first coordinator, and waits until it trusts its catalog and has heard all nodes.
async fn start_coordinator(cluster: &mut Cluster) {
    cluster.coordinator.start();
    cluster.wait_for_nodes(&NODES, NodeState::Up).await;
}
