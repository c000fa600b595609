//! A catalog that is lost, damaged or out of date, and `regrow recover`.

use std::fs;
use std::path::Path;
use std::time::Duration;

use futures::stream;
use regrow_client::{ErrorKind, Health, PutOptions};
use regrow_harness::{Cluster, Daemon, data, eventually, flip_bit};

use super::{
    KIB, LONG_GRACE, NOBODY, column_files, copy_directory, let_duties_run, lose_catalog,
    start_coordinator, wait_for_distrust,
};
use crate::setup;

fn all_files(cluster: &Cluster) -> Vec<std::path::PathBuf> {
    cluster.nodes.values().flat_map(Daemon::record_files).chain(column_files(cluster)).collect()
}

/// `damage` gets the coordinator's directory and an old copy of it. The warning must say `cause`.
async fn is_noticed_and_recovered(damage: fn(&Path, &Path), cause: &str) {
    // Until the crash no column is collected, so every old version is still on the nodes.
    let mut cluster = setup("4+2")
        .automatic(LONG_GRACE)
        .flag("--delete-grace", LONG_GRACE)
        .flag("--segment-size", "64KiB")
        .start(7)
        .await;
    for key in ["kept", "overwritten", "deleted", "deleted and put again"] {
        cluster.put(key, 150 * KIB).await;
    }
    cluster.client.create_pool("removed", "rs:2+1").await.unwrap();
    cluster.coordinator.terminate().await;
    copy_directory(&cluster.coordinator.data, &cluster.path("old copy"));
    start_coordinator(&mut cluster).await;

    cluster.client.create_pool("unused", "rs:3+1").await.unwrap();
    cluster.client.create_pool("other", "long:4+2").await.unwrap();
    let other = cluster.client.in_pool("other");
    let mut options = PutOptions::default();
    options.attributes.insert("colour".to_owned(), "green".to_owned());
    other.put("kept", stream::iter([Ok(data(1, 9 * KIB))]), options).await.unwrap();
    cluster.client.remove_pool("removed").await.unwrap();
    cluster.put("empty", 0).await;
    cluster.delete("deleted and put again").await;
    cluster.put("deleted and put again", 10).await;
    let id = cluster.status().await.cluster_id;
    let described = other.stat("kept").await.unwrap();
    cluster.put("overwritten", 70 * KIB).await;
    cluster.delete("deleted").await;
    cluster.coordinator.kill();

    let before = all_files(&cluster);
    damage(&cluster.coordinator.data, &cluster.path("old copy"));
    cluster.coordinator.set_flag("--delete-grace", "1s");
    cluster.coordinator.start();
    let status = wait_for_distrust(&cluster, 7).await;
    assert!(status.warnings[0].contains(cause), "{status:#?}");
    for refusal in [
        cluster.get("overwritten").await.unwrap_err(),
        cluster.client.put_bytes("new", "bytes").await.unwrap_err(),
        cluster.client.delete("kept").await.unwrap_err(),
    ] {
        assert_eq!(refusal.kind(), ErrorKind::Precondition, "{refusal}");
    }
    // Twice the grace time, after which a collector that trusted the catalog would have acted.
    tokio::time::sleep(Duration::from_secs(2)).await;
    assert_eq!(all_files(&cluster), before);

    let text = cluster.run(&["recover"]).await.text();
    assert_eq!(text.lines().next(), Some("restored 3 pools and 5 objects from 7 nodes"));
    // An old version whose record had gone has left its columns.
    for strays in cluster.client.strays().await.unwrap() {
        assert_eq!(strays.records, 0);
        cluster.client.remove_strays(&strays.node, true).await.unwrap();
    }
    cluster.verify().await;
    let pools = cluster.client.pools().await.unwrap();
    let pools: Vec<_> = pools.iter().map(|pool| (&pool.name[..], &pool.code[..])).collect();
    assert_eq!(pools, [("default", "all-node:4+2"), ("other", "long:4+2"), ("unused", "rs:3+1")]);
    assert_eq!(other.stat("kept").await.unwrap(), described);
    assert!(other.get("kept").await.unwrap().into_vec().await.unwrap() == data(1, 9 * KIB));
    let status = cluster.status().await;
    assert_eq!((status.health, status.cluster_id), (Health::Healthy, id));

    other.delete("kept").await.unwrap();
    cluster.put("overwritten", KIB).await;
    cluster.wait_for_no_garbage().await;
    cluster.verify_whole(NOBODY).await;
}

#[tokio::test]
async fn a_deleted_catalog_is_noticed_and_recovered() {
    is_noticed_and_recovered(|data, _| fs::remove_dir_all(data).unwrap(), "it is empty").await;
}

#[tokio::test]
async fn a_damaged_catalog_is_noticed_and_recovered() {
    let damage = |data: &Path, _: &Path| {
        let db = data.join("catalog/db");
        let length = db.metadata().unwrap().len() as i64;
        (3000..length).step_by(1000).for_each(|offset| flip_bit(&db, offset));
    };
    // sled may report the damage, or silently open at an earlier state.
    is_noticed_and_recovered(damage, "the catalog cannot be trusted").await;
}

#[tokio::test]
async fn a_catalog_that_is_still_being_checked_is_neither_changed_nor_exported() {
    let mut cluster = setup("rs:2+1").start(3).await;
    cluster.put("kept", KIB).await;
    cluster.coordinator.terminate().await;
    // They do not fit its sum, and are so many that the check goes on after the start.
    let db = sled::open(cluster.coordinator.data.join("catalog")).unwrap();
    for number in 0..1_000_000_u32 {
        db.insert([&b"zzz/"[..], &number.to_be_bytes()].concat(), &[0; 9]).unwrap();
    }
    db.flush().unwrap();
    drop(db);

    cluster.coordinator.start();
    let (client, file) = (&cluster.client, cluster.path("export"));
    let arguments = ["catalog", "export", file.to_str().unwrap()];
    let (pool, export) = tokio::join!(client.create_pool("new", "rs:2+1"), cluster.run(&arguments));
    assert!(pool.is_err() && export.code != Some(0) && !file.exists(), "{pool:?}, {export:?}");

    cluster.coordinator.kill();
    cluster.coordinator.start();
    wait_for_distrust(&cluster, 3).await;
    assert_eq!(cluster.client.recover().await.unwrap().pools, 1);
    cluster.verify().await;
}

#[tokio::test]
async fn a_catalog_from_an_old_copy_is_noticed_and_recovered() {
    let restore = |data: &Path, old_copy: &Path| {
        fs::remove_dir_all(data).unwrap();
        copy_directory(old_copy, data);
    };
    is_noticed_and_recovered(restore, "it is an old copy").await;
}

#[tokio::test]
async fn a_recovery_says_what_it_could_not_restore_and_a_second_one_adds_it() {
    let mut cluster = setup("4+2").start(6).await;
    cluster.put_many("a", 3, 10 * KIB).await;
    cluster.put("short", 10 * KIB).await;
    let holders = cluster.holders("short").await;
    flip_bit(&cluster.column_file("short", 2).await, -1);
    cluster.stop_nodes(&holders[..2]).await;
    lose_catalog(&mut cluster).await;

    let outcome = cluster.run(&["recover"]).await;
    outcome.fails_with(&["1 object could not be restored", "Start the missing nodes"]);
    let text = String::from_utf8(outcome.stdout).unwrap();
    for line in [
        "restored 1 pool and 3 objects from 4 nodes",
        "3 segments: restored with columns missing",
        "1 file: damaged",
        "lost: \"short\" in pool default",
    ] {
        assert!(text.contains(line), "{line:?} is not in {text}");
    }

    cluster.start_nodes(&holders[..2]).await;
    let recovery = cluster.run(&["recover", "--json"]).await.json();
    assert_eq!((&recovery["objects"], &recovery["objects_lost"]), (&4.into(), &0.into()));
    assert_eq!(cluster.repair(None).await.columns_rebuilt, 1);
    cluster.verify_whole(&holders[..3]).await;
}

#[tokio::test]
async fn a_node_that_missed_a_delete_and_the_recovery_brings_nothing_back() {
    let mut cluster = setup("rs:2+2").start(5).await;
    // With this many, each node is all but sure to hold a manifest of each kind.
    cluster.put_many("empty", 12, 0).await;
    cluster.put_many("small", 12, KIB).await;
    cluster.stop_nodes(&["n1"]).await;
    for key in cluster.objects.keys().cloned().collect::<Vec<_>>() {
        cluster.delete(&key).await;
    }
    cluster.wait_for_no_garbage().await;
    lose_catalog(&mut cluster).await;
    cluster.client.recover().await.unwrap();
    let_duties_run(&mut cluster).await;

    cluster.start_nodes(&["n1"]).await;
    let recovery = cluster.client.recover().await.unwrap();
    assert_eq!((recovery.objects, recovery.objects_lost), (0, 0), "{recovery:#?}");
    cluster.verify().await;
    // Nothing says that the columns without a manifest are garbage, so only those stay.
    let unexplained = recovery.unexplained_columns as usize;
    let collected = async || (column_files(&cluster).len() == unexplained).then_some(());
    eventually("the deleted versions are collected", collected).await;
}

#[tokio::test]
async fn a_recovery_without_nodes_says_so() {
    let cluster = setup("4+2").start(0).await;
    cluster.run(&["recover"]).await.fails_with(&["no node is in touch", "Start the nodes"]);
}
