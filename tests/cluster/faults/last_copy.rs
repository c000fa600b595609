//! No file is deleted while its segment could use it.

use regrow_client::{Health, NodeState};
use regrow_harness::{Cluster, eventually, flip_bit};

use super::{KIB, LONG_GRACE, NOBODY, let_duties_run, lose_catalog};
use crate::setup;

const OBJECTS: usize = 6;

/// `n1` is stopped with all its files, and `n5` has been rebuilt in its place.
async fn with_n1_rebuilt() -> Cluster {
    let mut cluster = setup("2+2").start(4).await;
    cluster.put_many("a", OBJECTS, 40 * KIB).await;
    cluster.add_nodes(1).await;
    cluster.stop_nodes(&["n1"]).await;
    assert_eq!(cluster.repair(Some("n1")).await.columns_rebuilt, OBJECTS as u64);
    cluster
}

async fn wait_until_readable(cluster: &Cluster) {
    cluster.wait_for("all can be read", |status| status.health != Health::Unavailable).await;
    cluster.verify().await;
}

async fn lose_disks(cluster: &mut Cluster, names: &[&str]) {
    names.iter().for_each(|name| cluster.node(name).wipe());
    cluster
        .wait_for("data is unavailable", |status| status.unavailable_segments == OBJECTS as u64)
        .await;
}

#[tokio::test]
async fn a_node_that_was_rebuilt_elsewhere_brings_the_objects_back_when_three_disks_have_died() {
    let mut cluster = with_n1_rebuilt().await;
    lose_disks(&mut cluster, &["n5", "n2", "n3"]).await;
    cluster.start_nodes(&["n1"]).await;
    wait_until_readable(&cluster).await;

    cluster.start_nodes(&["n2", "n3"]).await;
    cluster.repair(None).await;
    cluster.verify_whole(&["n2", "n3"]).await;
}

#[tokio::test]
async fn a_forgotten_node_is_let_in_again_when_it_can_bring_objects_back() {
    let mut cluster = with_n1_rebuilt().await;
    cluster.client.forget("n1").await.unwrap();
    lose_disks(&mut cluster, &["n5", "n2", "n3"]).await;
    cluster.start_nodes(&["n1"]).await;
    wait_until_readable(&cluster).await;
    assert_eq!(cluster.status().await.nodes[0].state, NodeState::Draining);
}

#[tokio::test]
async fn a_node_cannot_be_forgotten_while_its_old_files_may_be_needed() {
    let mut cluster = with_n1_rebuilt().await;
    lose_disks(&mut cluster, &["n5", "n2", "n3"]).await;
    cluster.run(&["forget", "n1"]).await.fails_with(&["not safe on any other node"]);
}

#[tokio::test]
async fn an_old_column_is_taken_back_when_the_new_one_has_rotted_unseen() {
    let mut cluster = with_n1_rebuilt().await;
    let old = cluster.node("n1").column_files();
    flip_bit(&cluster.node("n5").column_files()[0], 100);
    cluster.start_nodes(&["n1"]).await;
    let one_is_left = async || (cluster.nodes["n1"].column_files() == old[..1]).then_some(());
    eventually("only the needed column is left", one_is_left).await;
    let counts = |status: &regrow_client::Status| {
        status.nodes[0].columns == 1 && status.health == Health::Healthy
    };
    cluster.wait_for("it counts again", counts).await;
    cluster.wait_for_no_garbage().await;
    cluster.verify_whole(&["n1", "n5"]).await;
}

#[tokio::test]
async fn an_old_column_that_has_rotted_itself_is_not_taken_back() {
    let mut cluster = with_n1_rebuilt().await;
    flip_bit(&cluster.node("n1").column_files()[0], 100);
    lose_disks(&mut cluster, &["n5", "n2", "n3"]).await;
    cluster.start_nodes(&["n1"]).await;
    let report = cluster.finish(super::start_repair(&cluster, None).await).await;
    assert_eq!(report.lost_objects.len(), 1, "{report:#?}");
    assert_eq!(cluster.status().await.unavailable_segments, 1);
}

#[tokio::test]
async fn old_records_are_taken_back_when_their_other_copies_are_gone() {
    let mut cluster = with_n1_rebuilt().await;
    let records = cluster.node("n1").record_files();
    lose_disks(&mut cluster, &["n5", "n2", "n3"]).await;
    cluster.start_nodes(&["n1"]).await;
    wait_until_readable(&cluster).await;
    // One may be the list of disks from before n5.
    assert!(records.iter().filter(|record| !record.exists()).count() <= 1);

    cluster.start_nodes(&["n2", "n3"]).await;
    cluster.repair(None).await;
    cluster.stop_nodes(&["n3", "n4"]).await;
    lose_catalog(&mut cluster).await;
    cluster.client.recover().await.unwrap();
    cluster.verify().await;
}

#[tokio::test]
async fn disks_that_were_not_mounted_and_were_refilled_count_again_once_they_are() {
    let mut cluster = setup("2+2").automatic(LONG_GRACE).start(4).await;
    cluster.put_many("a", OBJECTS, 40 * KIB).await;
    let names = ["n1", "n2", "n3"];
    for name in names {
        cluster.stop_nodes(&[name]).await;
        cluster.node(name).data = cluster.path(&format!("{name} bare"));
        cluster.start_nodes(&[name]).await;
        let is_refilled =
            async || (cluster.nodes[name].column_files().len() == OBJECTS).then_some(());
        eventually("the bare directory is filled", is_refilled).await;
        cluster.wait_until_healthy().await;
    }
    let_duties_run(&mut cluster).await;

    cluster.stop_nodes(&names).await;
    for name in names {
        cluster.node(name).data = cluster.path(name);
    }
    cluster.start_nodes(&names).await;
    cluster.wait_for_nodes(&names, NodeState::Up).await;
    cluster.wait_until_healthy().await;
    cluster.wait_for_no_garbage().await;
    assert!(cluster.status().await.nodes.iter().all(|node| node.stray_files == 0));
    cluster.verify_whole(NOBODY).await;
}
