//! A whole zone can be lost, and reports say which bytes crossed between zones.

use regrow_client::{Health, JobState};
use regrow_harness::Cluster;

use crate::setup;

/// The most columns of one segment that any zone holds.
async fn most_in_a_zone(cluster: &Cluster) -> usize {
    let nodes = cluster.status().await.nodes;
    let mut most = 0;
    for key in cluster.objects.keys() {
        let holders = cluster.holders(key).await;
        for zone in ["a", "b", "c"] {
            let there = nodes.iter().filter(|node| node.zone == zone);
            most = most.max(there.filter(|node| holders.contains(&node.name)).count());
        }
    }
    most
}

#[tokio::test]
async fn a_lost_zone_loses_nothing_and_the_rule_is_mended_when_it_is_replaced() {
    let mut cluster = setup("4+2")
        .flag("--rebuild-on", "coordinator")
        .zones(&["a", "b", "c"])
        .flag("--zone", "a")
        .start(9)
        .await;
    cluster.put_many("a", 16, 200_000).await;
    assert_eq!((most_in_a_zone(&cluster).await, cluster.status().await.warnings.len()), (2, 0));

    let zone_b = ["n2", "n5", "n8"];
    zone_b.iter().for_each(|name| cluster.node(name).wipe());
    cluster.verify().await;
    let status =
        cluster.wait_for("the loss is seen", |status| status.failures_survivable == 0).await;
    assert_eq!(status.health, Health::Degraded);

    let report = cluster.repair(None).await;
    assert_eq!((report.columns_rebuilt, most_in_a_zone(&cluster).await), (32, 3));
    let from_zone_a: u64 = (report.helpers.iter())
        .filter(|helper| ["n1", "n4", "n7"].contains(&&helper.node[..]))
        .map(|helper| helper.helper_wire_bytes)
        .sum();
    // Each of the two zones that are left takes one of a segment's two columns.
    let delivered_in_a = (report.same_zone_bytes - from_zone_a) as f64;
    assert!((0.48..0.52).contains(&(delivered_in_a / report.delivery_wire_bytes as f64)));
    assert_eq!(
        report.same_zone_bytes + report.cross_zone_bytes,
        report.helper_wire_bytes + report.delivery_wire_bytes
    );
    let warnings = cluster.status().await.warnings;
    assert_eq!(warnings, ["16 segments have more columns in one zone than they can lose"]);

    cluster.start_nodes(&zone_b).await;
    let report = cluster.repair(None).await;
    assert_eq!((report.columns_moved, report.columns_rebuilt), (32, 0));
    assert_eq!((most_in_a_zone(&cluster).await, cluster.status().await.warnings.len()), (2, 0));
    cluster.stop_nodes(&["n1", "n4", "n7"]).await;
    cluster.verify().await;
}

#[tokio::test]
async fn too_few_zones_give_a_warning_and_a_rebalance_follows_new_ones() {
    let mut cluster = setup("4+2").zones(&["a", "b"]).start(6).await;
    cluster.put_many("a", 6, 50_000).await;
    let warnings = cluster.status().await.warnings;
    assert!(warnings[0].contains("may not survive the loss of a zone"), "{warnings:?}");

    for name in ["c1", "c2"] {
        let mut node = cluster.node_daemon(name, name, &["--zone", "c"]);
        node.start();
        cluster.nodes.insert(name.to_owned(), node);
    }
    cluster.wait_for_nodes(&["c1", "c2"], regrow_client::NodeState::Up).await;
    let report = cluster.finish(cluster.client.start_rebalance().await.unwrap()).await;
    assert_eq!((report.state, most_in_a_zone(&cluster).await), (JobState::Done, 2));
    assert_eq!(cluster.status().await.warnings, [""; 0]);
    cluster.stop_nodes(&["n1", "n3", "n5"]).await;
    cluster.verify().await;
}
