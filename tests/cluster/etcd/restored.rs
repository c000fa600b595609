//! An etcd that is put back to an earlier state, and whose revision then passes the nodes'.

use regrow_client::NodeState;
use regrow_harness::Cluster;

use super::{CODE, KIB, NODES, start_coordinator};
use crate::faults::{column_files, wait_for_distrust};
use crate::setup;

fn save(cluster: &Cluster) {
    cluster.etcd.as_ref().unwrap().save();
}

async fn restore(cluster: &mut Cluster) {
    cluster.coordinator.kill();
    cluster.etcd.as_mut().unwrap().restore().await;
}

async fn is_noticed_and_recovered(cluster: &mut Cluster) {
    let before = column_files(cluster);
    let status = wait_for_distrust(cluster, NODES.len()).await;
    assert!(status.warnings[0].contains("it is an old copy"), "{status:#?}");
    assert_eq!(column_files(cluster), before);
    cluster.client.recover().await.unwrap();
    cluster.verify().await;
}

#[tokio::test]
async fn it_is_noticed_while_its_leader_still_seems_to_run() {
    let mut cluster = setup(CODE).on_etcd(1, 1).start(NODES.len()).await;
    cluster.put("a", KIB).await;
    save(&cluster);
    cluster.put("b", KIB).await;
    restore(&mut cluster).await;
    cluster.coordinator.start();
    is_noticed_and_recovered(&mut cluster).await;
}

/// The catalog goes on without the nodes, through more leaders and changes than it has lost.
async fn is_noticed_late(lost_leaders: usize) {
    let mut cluster = setup(CODE).on_etcd(1, 1).start(NODES.len()).await;
    cluster.put("a", KIB).await;
    cluster.coordinator.terminate().await;
    start_coordinator(&mut cluster).await;
    save(&cluster);
    for _ in 0..lost_leaders {
        cluster.coordinator.terminate().await;
        start_coordinator(&mut cluster).await;
    }
    cluster.put("b", KIB).await;
    cluster.stop_nodes(&NODES).await;
    restore(&mut cluster).await;

    for _ in 0..=lost_leaders {
        cluster.coordinator.start();
        cluster.wait_for_lead(0).await;
        for paused in [true, false] {
            cluster.client.set_paused(paused).await.unwrap();
        }
        cluster.coordinator.terminate().await;
    }
    cluster.coordinator.start();
    NODES.iter().for_each(|name| cluster.node(name).start());
    is_noticed_and_recovered(&mut cluster).await;
}

#[tokio::test]
async fn it_is_noticed_after_the_catalog_has_changed_again() {
    is_noticed_late(0).await;
}

#[tokio::test]
async fn it_is_noticed_after_as_many_leaders_as_it_lacks() {
    is_noticed_late(1).await;
}

#[tokio::test]
async fn a_node_that_has_missed_several_leaders_casts_no_doubt() {
    let mut cluster = setup(CODE).on_etcd(1, 1).start(NODES.len()).await;
    for name in ["n1", "n2"] {
        cluster.put(name, KIB).await;
        cluster.stop_nodes(&[name]).await;
        cluster.coordinator.terminate().await;
        cluster.coordinator.start();
        cluster.wait_for_nodes(&["n3", "n4"], NodeState::Up).await;
    }
    cluster.start_nodes(&["n1", "n2"]).await;
    cluster.put("afterwards", KIB).await;
    cluster.verify().await;
}
