//! The nodes alone bring packed objects back, and none that was deleted or overwritten.

use std::fs;
use std::path::PathBuf;

use regrow_harness::{Cluster, eventually};

use super::{KIB, delete_all, numbered, records, setup};
use crate::faults::{compact_until, lose_catalog, stored_files};

const NODES: [&str; 5] = ["n1", "n2", "n3", "n4", "n5"];

/// A pack of several records with deletes and overwrites in it, and some small segments.
async fn worn_cluster() -> Cluster {
    let mut cluster = setup("2+2").start(NODES.len()).await;
    cluster.put_many("a", 150, KIB).await;
    cluster.put_many("empty", 5, 0).await;
    cluster.compact().await;
    delete_all(&mut cluster, numbered("a", 100..130)).await;
    cluster.put_many("a", 20, 2 * KIB).await;
    cluster
}

/// Loses the catalog once the compaction has made `changes` files come or go.
async fn recover_in_a_compaction(changes: usize, away: [&str; 2]) {
    let mut cluster = worn_cluster().await;
    compact_until(&cluster, changes).await;
    cluster.coordinator.kill();
    away.iter().for_each(|name| cluster.node(name).kill());
    lose_catalog(&mut cluster).await;
    let found = cluster.client.recover().await.unwrap();
    assert_eq!((found.objects, found.objects_lost), (125, 0), "{found:#?}");
    cluster.verify().await;

    cluster.start_nodes(&away).await;
    let found = cluster.client.recover().await.unwrap();
    assert_eq!((found.objects, found.objects_lost), (125, 0), "{found:#?}");
    for name in NODES {
        cluster.client.remove_strays(name, true).await.unwrap();
    }
    cluster.repair(None).await;
    cluster.run(&["compact", "--force", "--wait"]).await.text();
    cluster.wait_for_no_garbage().await;
    cluster.verify_whole(&away).await;
}

#[tokio::test]
async fn a_recovery_without_r_nodes_while_a_new_pack_is_written_finds_just_what_is_current() {
    recover_in_a_compaction(2, ["n1", "n2"]).await;
    recover_in_a_compaction(6, ["n3", "n4"]).await;
}

#[tokio::test]
async fn a_recovery_without_r_nodes_while_old_packs_are_deleted_finds_just_what_is_current() {
    recover_in_a_compaction(12, ["n2", "n5"]).await;
    recover_in_a_compaction(30, ["n1", "n4"]).await;
}

#[tokio::test]
async fn a_pack_of_which_a_record_is_missing_is_kept_whole_until_that_returns() {
    let mut cluster = setup("2+2").start(4).await;
    cluster.put_many("a", 150, KIB).await;
    let earlier = records(&cluster);
    cluster.compact().await;
    let hidden = records(&cluster).difference(&earlier).next().unwrap().clone();
    cluster.coordinator.kill();
    cluster.stop_nodes(&NODES[..4]).await;
    // Its one copy is on the node that stays away.
    let copies: Vec<PathBuf> =
        stored_files(&cluster).into_iter().filter(|path| path.ends_with(&hidden)).collect();
    copies[1..].iter().for_each(|path| fs::remove_file(path).unwrap());
    let (away, present): (Vec<&str>, Vec<&str>) =
        NODES[..4].iter().partition(|name| copies[0].starts_with(cluster.path(name)));
    present.iter().for_each(|name| cluster.node(name).start());
    lose_catalog(&mut cluster).await;
    assert!(cluster.client.recover().await.unwrap().objects < 150);
    // Once the others are whole again, nothing shows that a node is missing.
    cluster.add_nodes(1).await;
    cluster.repair(None).await;
    cluster.client.recover().await.unwrap();
    let warnings = cluster.status().await.warnings;
    assert!(
        warnings
            .iter()
            .any(|warning| warning.starts_with("1 blobs are neither freed nor compacted")),
        "{warnings:?}"
    );
    cluster.run(&["compact", "--wait"]).await.fails_with(&["kept as they are since a recovery"]);

    cluster.start_nodes(&away).await;
    assert_eq!(cluster.client.recover().await.unwrap().objects, 150);
    cluster.wait_for("no warning is left", |status| status.warnings.is_empty()).await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_tombstone_lasts_until_no_record_lists_its_key() {
    let mut cluster = setup("2+2").start(4).await;
    cluster.put_many("a", 10, KIB).await;
    cluster.compact().await;
    cluster.delete("a3").await;
    // The tombstone of a later delete comes and goes.
    let with_tombstone = records(&cluster);
    cluster.put("marker", KIB).await;
    cluster.delete("marker").await;
    eventually("the marker has gone", async || (records(&cluster) == with_tombstone).then_some(()))
        .await;
    cluster.compact().await;
    eventually("the pool, the list of disks and the pack are left", async || {
        (records(&cluster).len() == 3).then_some(())
    })
    .await;
    lose_catalog(&mut cluster).await;
    cluster.client.recover().await.unwrap();
    cluster.verify().await;
}
