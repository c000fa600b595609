//! Nodes that go away and come back: as they were, empty, elsewhere, or too late.

use regrow_client::{Health, NodeState};
use regrow_harness::{Cluster, data, eventually};

use super::{KIB, LONG_GRACE, SHORT_GRACE, column_files, let_duties_run, swap_disk};
use crate::setup;

const OBJECTS: usize = 8;

/// Six nodes that each hold a column of every object, and a spare that a repair could use.
async fn cluster_with_a_spare(grace: &str) -> Cluster {
    let mut cluster = setup("4+2").automatic(grace).start(6).await;
    cluster.put_many("a", OBJECTS, 20 * KIB).await;
    cluster.add_nodes(1).await;
    cluster
}

async fn wait_for_columns(cluster: &Cluster, name: &str, count: usize) {
    let holds = async || (cluster.nodes[name].column_files().len() == count).then_some(());
    eventually(&format!("{name} holds {count} columns"), holds).await;
}

#[tokio::test]
async fn nothing_is_rebuilt_for_a_node_that_restarts_inside_the_grace_time() {
    let mut cluster = cluster_with_a_spare(LONG_GRACE).await;
    let before = column_files(&cluster);
    for clean in [true, false] {
        if clean {
            cluster.node("n1").terminate().await
        } else {
            cluster.node("n1").kill()
        }
        cluster.wait_for_nodes(&["n1"], NodeState::Suspect).await;
        let_duties_run(&mut cluster).await;
        assert_eq!(cluster.status().await.degraded_segments, OBJECTS as u64);
        cluster.start_nodes(&["n1"]).await;
    }
    let_duties_run(&mut cluster).await;
    assert_eq!(cluster.status().await.health, Health::Healthy);
    assert_eq!(cluster.client.jobs().await.unwrap(), []);
    assert_eq!(column_files(&cluster), before);
    cluster.verify_whole(&["n1"]).await;
}

#[tokio::test]
async fn a_node_that_returns_empty_is_refilled_without_waiting() {
    let mut cluster = cluster_with_a_spare(LONG_GRACE).await;
    swap_disk(&mut cluster, "n1").await;
    wait_for_columns(&cluster, "n1", OBJECTS).await;
    cluster.wait_until_healthy().await;
    assert_eq!(cluster.status().await.nodes.len(), 7);
    cluster.verify_whole(&["n1"]).await;
}

#[tokio::test]
async fn a_node_that_returns_at_a_new_address_is_found_even_if_another_has_its_old_one() {
    let mut cluster = cluster_with_a_spare(LONG_GRACE).await;
    let before = column_files(&cluster);
    let first = cluster.node("n1").address;
    let second = cluster.node("n2").address;
    ["n1", "n2"].iter().for_each(|name| cluster.node(name).kill());
    (cluster.node("n1").address, cluster.node("n2").address) = (second, first);
    cluster.start_nodes(&["n1"]).await;
    // The coordinator may still believe that `n2` is at the address where `n1` answers now.
    cluster.verify().await;
    cluster.start_nodes(&["n2"]).await;

    let_duties_run(&mut cluster).await;
    let status = cluster.status().await;
    assert!(status.nodes.iter().all(|node| node.url == cluster.nodes[&node.name].url()));
    assert_eq!((status.health, column_files(&cluster)), (Health::Healthy, before));
    cluster.verify_whole(&["n1", "n2"]).await;
}

#[tokio::test]
async fn a_node_that_returns_after_it_was_rebuilt_elsewhere_loses_its_stale_files() {
    let mut cluster = cluster_with_a_spare(SHORT_GRACE).await;
    cluster.node("n1").kill();
    wait_for_columns(&cluster, "n7", OBJECTS).await;
    cluster.wait_until_healthy().await;
    assert_eq!(cluster.nodes["n1"].column_files().len(), OBJECTS);

    cluster.start_nodes(&["n1"]).await;
    wait_for_columns(&cluster, "n1", 0).await;
    cluster.wait_for_no_garbage().await;
    cluster.verify_whole(&["n7"]).await;
}

#[tokio::test]
async fn an_old_disk_that_is_put_back_in_place_of_its_replacement_loses_its_stale_files() {
    let mut cluster = setup("4+2").automatic(LONG_GRACE).start(6).await;
    cluster.put_many("a", OBJECTS, 20 * KIB).await;
    let old_disk = cluster.node("n1").data.clone();
    let index = cluster.holders("a0").await.iter().position(|node| node == "n1").unwrap();
    let stale = cluster.column_file("a0", index).await;
    cluster.node("n1").kill();
    cluster.node("n1").data = cluster.path("replacement");
    cluster.start_nodes(&["n1"]).await;
    wait_for_columns(&cluster, "n1", OBJECTS).await;
    cluster.wait_until_healthy().await;
    cluster.delete("a0").await;
    let_duties_run(&mut cluster).await;

    cluster.node("n1").kill();
    cluster.node("n1").data = old_disk;
    cluster.start_nodes(&["n1"]).await;
    // Each of its other columns is taken back, or rebuilt if the repair comes first.
    eventually("the deleted column is gone", async || (!stale.exists()).then_some(())).await;
    wait_for_columns(&cluster, "n1", OBJECTS - 1).await;
    cluster.wait_until_healthy().await;
    cluster.wait_for_no_garbage().await;
    cluster.verify_whole(&["n1"]).await;
}

#[tokio::test]
async fn objects_written_while_a_node_is_down_get_their_missing_columns_unattended() {
    let mut cluster = setup("4+2").automatic(LONG_GRACE).start(6).await;
    cluster.node("n1").kill();
    let stored = cluster.client.put_bytes("before it is missed", data(1, 300 * KIB)).await.unwrap();
    assert_eq!(stored.columns_missing, 1);
    cluster.objects.insert("before it is missed".to_owned(), data(1, 300 * KIB));
    cluster.wait_for_nodes(&["n1"], NodeState::Suspect).await;
    cluster.put_many("after", OBJECTS, 20 * KIB).await;
    assert_eq!(cluster.status().await.degraded_segments, OBJECTS as u64 + 1);
    cluster.verify().await;

    cluster.start_nodes(&["n1"]).await;
    wait_for_columns(&cluster, "n1", OBJECTS + 1).await;
    cluster.wait_until_healthy().await;
    cluster.verify_whole(&["n1"]).await;
}
