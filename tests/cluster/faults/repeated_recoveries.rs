//! Recoveries that each see only some of the nodes bring back nothing that was deleted or replaced.

use futures::future::try_join_all;
use regrow_client::NodeState;
use regrow_harness::{Cluster, Daemon, data, eventually};

use super::{lose_catalog, record_holders};
use crate::compatibility::tagging;
use crate::s3::KEYS;
use crate::s3::client::S3;
use crate::setup;

#[tokio::test]
async fn nodes_that_return_after_a_recovery_bring_back_no_removed_pool() {
    let mut cluster = setup("2+2").start(6).await;
    cluster.client.create_pool("doomed", "2+2").await.unwrap();
    let doomed = cluster.client.in_pool("doomed");
    let keys = Vec::from_iter((0..20).map(|number| format!("a{number}")));
    try_join_all(keys.iter().map(|key| doomed.put_bytes(key, data(1, 1000)))).await.unwrap();
    let away = ["n1", "n2"];
    cluster.stop_nodes(&away).await;
    cluster.repair(None).await;
    lose_catalog(&mut cluster).await;
    let notes = cluster.client.recover().await.unwrap().notes.join("\n");
    assert!(notes.contains("n1, n2"), "{notes}");

    try_join_all(keys.iter().map(|key| doomed.delete(key))).await.unwrap();
    cluster.client.remove_pool("doomed").await.unwrap();
    super::let_duties_run(&mut cluster).await;
    away.iter().for_each(|name| cluster.node(name).start());
    cluster.wait_for_nodes(&away, NodeState::Up).await;
    let found = cluster.client.recover().await.unwrap();
    assert_eq!((found.pools, found.objects, found.objects_lost), (1, 0, 0), "{found:#?}");
    eventually("the columns have gone", async || {
        cluster.client.remove_strays("n1", true).await.ok();
        cluster.client.remove_strays("n2", true).await.ok();
        super::column_files(&cluster).is_empty().then_some(())
    })
    .await;
}

#[tokio::test]
async fn the_newest_tags_outlast_a_compaction_and_recoveries_with_different_nodes_away() {
    let mut cluster = setup("2+2").batching().s3(KEYS).start(6).await;
    let s3 = &S3::at(&cluster.coordinator);
    let paths = Vec::from_iter((0..24).map(|number| format!("/default/a{number}")));
    for path in &paths {
        s3.request("PUT", path).header("x-amz-tagging", "stage=old").body("a").send().await.ok();
    }
    // These two keep the records of the puts.
    cluster.stop_nodes(&["n5", "n6"]).await;
    for path in &paths {
        s3.put(&format!("{path}?tagging"), tagging("new")).await;
    }
    cluster.repair(None).await;
    cluster.client.start_compaction(false).await.unwrap();
    eventually("all are in one pack", async || {
        (cluster.status().await.segments == 1).then_some(())
    })
    .await;

    cluster.coordinator.kill();
    ["n1", "n2"].iter().for_each(|name| cluster.node(name).kill());
    ["n5", "n6"].iter().for_each(|name| cluster.node(name).start());
    lose_catalog(&mut cluster).await;
    for (returning, leaving) in [(&[][..], &[][..]), (&["n1"], &["n3"]), (&["n2", "n3"], &[])] {
        cluster.stop_nodes(leaving).await;
        cluster.start_nodes(returning).await;
        cluster.client.recover().await.unwrap();
        for path in &paths {
            assert_eq!(s3.get(&format!("{path}?tagging")).await.ok().texts("Value"), ["new"]);
            assert_eq!(s3.get(path).await.ok().body, b"a");
        }
    }
}

#[tokio::test]
async fn a_forgotten_node_brings_back_no_old_name_of_a_renamed_object() {
    let mut cluster = setup("2+2").start(5).await;
    cluster.put_many("old", 10, 1000).await;
    cluster.stop_nodes(&["n1"]).await;
    lose_catalog(&mut cluster).await;
    cluster.client.recover().await.unwrap();
    cluster.run(&["forget", "n1"]).await.text();
    for (key, bytes) in std::mem::take(&mut cluster.objects) {
        cluster.client.rename(&key, None, &format!("new/{key}")).await.unwrap();
        cluster.objects.insert(format!("new/{key}"), bytes);
    }
    cluster.repair(None).await;
    // A tombstone goes a round after the record that it outranks.
    for _ in 0..3 {
        super::let_duties_run(&mut cluster).await;
    }

    cluster.start_nodes(&["n1"]).await;
    cluster.client.recover().await.unwrap();
    cluster.verify().await;
}

#[tokio::test]
async fn a_record_returns_with_two_of_its_nodes_after_the_third_has_been_forgotten() {
    let mut cluster = setup("2+2").start(7).await;
    super::let_duties_run(&mut cluster).await;
    // An empty object has no columns that could vouch for its record.
    let away = loop {
        let (key, before) = (format!("empty{}", cluster.objects.len()), record_holders(&cluster));
        cluster.put(&key, 0).await;
        let mut new =
            record_holders(&cluster).into_iter().filter(|(id, _)| !before.contains_key(id));
        let (_, holders) = new.next().unwrap();
        if before.values().all(|others| others.iter().any(|name| !holders.contains(name))) {
            break holders;
        }
    };
    cluster.stop_nodes(&away).await;
    lose_catalog(&mut cluster).await;
    let all = cluster.objects.len() as u64;
    assert_eq!(cluster.client.recover().await.unwrap().objects, all - 1);
    cluster.run(&["forget", &away[0]]).await.text();
    cluster.start_nodes(&away[1..]).await;
    assert_eq!(cluster.client.recover().await.unwrap().objects, all);
    cluster.verify().await;
}

#[tokio::test]
async fn stray_columns_keep_no_tombstone() {
    let mut cluster = setup("2+2").flag("--delete-grace", super::LONG_GRACE).start(4).await;
    let records = |cluster: &Cluster| cluster.nodes.values().flat_map(Daemon::record_files).count();
    cluster.put("a", 1000).await;
    cluster.delete("a").await;
    let only_the_pool_and_the_disks =
        async |cluster: &Cluster| (records(cluster) == 2 * 3).then_some(());
    eventually("its records have gone", async || only_the_pool_and_the_disks(&cluster).await).await;
    lose_catalog(&mut cluster).await;
    assert_eq!(cluster.client.recover().await.unwrap().unexplained_columns, 4);
    cluster.put("b", 0).await;
    cluster.delete("b").await;
    eventually("the tombstone has gone", async || only_the_pool_and_the_disks(&cluster).await)
        .await;
}
