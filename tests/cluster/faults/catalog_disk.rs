//! The disk under a catalog on sled fills up.

use std::path::PathBuf;
use std::time::Duration;

use futures::{StreamExt, stream};
use regrow_client::NodeState::Up;
use regrow_client::Status;
use regrow_harness::{Cluster, data, eventually, files_under};

use super::mounts::Mount;
use super::start_coordinator;
use crate::setup;

fn warns(status: &Status, phrase: &str) -> bool {
    status.warnings.iter().any(|warning| warning.contains(phrase))
}

async fn on_a_small_disk() -> (Cluster, Mount) {
    let mut cluster = setup("rs:2+1").batching().start(0).await;
    cluster.coordinator.wipe();
    let disk = Mount::tmpfs_of(cluster.coordinator.data.clone(), 64, 1000);
    cluster.coordinator.start();
    cluster.add_nodes(3).await;
    (cluster, disk)
}

/// Long keys fill the catalog with few objects. Returns the first refusal.
async fn put_some(cluster: &mut Cluster) -> Option<regrow_client::Error> {
    let client = &cluster.client;
    let puts = stream::iter(0..200).map(|_| async {
        let key = format!("{:032x}", fastrand::u128(..)).repeat(10);
        client.put_bytes(&key, data(0, 10)).await.map(|_| key)
    });
    let mut refusal = None;
    for outcome in puts.buffer_unordered(200).collect::<Vec<_>>().await {
        match outcome {
            Ok(key) => _ = cluster.objects.insert(key, data(0, 10)),
            Err(error) => refusal = refusal.or(Some(error)),
        }
    }
    refusal
}

async fn delete_all(cluster: &mut Cluster) {
    let client = &cluster.client;
    let delete = |key: String| async move { client.delete(&key).await.unwrap() };
    stream::iter(std::mem::take(&mut cluster.objects).into_keys())
        .for_each_concurrent(200, delete)
        .await;
    cluster.wait_for_no_garbage().await;
    cluster.verify().await;
}

/// A disk that fills in the middle of a write stops the coordinator.
async fn wait_for_a_quiet_catalog(cluster: &Cluster) {
    let log = cluster.coordinator.data.join("catalog/db");
    let written_at = || log.metadata().unwrap().modified().unwrap();
    eventually("the catalog is quiet", async || {
        let before = written_at();
        tokio::time::sleep(Duration::from_secs(3)).await;
        (written_at() == before).then_some(())
    })
    .await
}

async fn wait_for_puts(cluster: &Cluster) {
    eventually("a put is taken", async || cluster.client.put_bytes("a", data(0, 1)).await.ok())
        .await;
}

#[tokio::test]
#[ignore = "mounts a tmpfs, which needs root"]
async fn a_catalog_that_fills_its_disk_warns_then_refuses_puts_and_can_delete_everything() {
    let (mut cluster, _disk) = on_a_small_disk().await;
    assert_eq!(cluster.status().await.warnings, [""; 0]);
    let mut was_warned = false;
    let refusal = loop {
        was_warned |= warns(&cluster.status().await, "the coordinator's disk is nearly full");
        if let Some(refusal) = put_some(&mut cluster).await {
            break refusal;
        }
    };
    assert_eq!(refusal.kind(), regrow_client::ErrorKind::Exhausted);
    assert!(was_warned && refusal.to_string().contains("coordinator's disk is full"), "{refusal}");
    delete_all(&mut cluster).await;
    wait_for_puts(&cluster).await;
}

#[tokio::test]
#[ignore = "mounts a tmpfs, which needs root"]
async fn deletes_and_restarts_work_when_other_data_fills_the_coordinators_disk() {
    let (mut cluster, disk) = on_a_small_disk().await;
    for _ in 0..5 {
        assert!(put_some(&mut cluster).await.is_none());
    }
    wait_for_a_quiet_catalog(&cluster).await;
    let first = disk.fill("first");
    let status = cluster.status().await;
    assert!(warns(&status, "the coordinator's disk is full"), "{status:#?}");
    assert_eq!((status.usable_bytes, status.writes.unwrap().failures_survivable), (0, -1));
    assert!(put_some(&mut cluster).await.is_some());
    let (key, _) = cluster.objects.first_key_value().unwrap();
    cluster.delete(&key.clone()).await;

    cluster.coordinator.kill();
    let second = disk.fill("second");
    start_coordinator(&mut cluster).await;
    delete_all(&mut cluster).await;

    [first, second].iter().for_each(|filler| std::fs::remove_file(filler).unwrap());
    wait_for_puts(&cluster).await;
}

/// Without inodes, the write that fails is that of a large page, after which sled cannot flush or close.
#[tokio::test]
#[ignore = "mounts a tmpfs, which needs root"]
async fn a_coordinator_whose_catalog_cannot_be_written_exits_and_loses_nothing() {
    let (mut cluster, disk) = on_a_small_disk().await;
    assert!(put_some(&mut cluster).await.is_none());
    disk.use_up_inodes(0);
    while put_some(&mut cluster).await.is_none() {}
    assert!(!cluster.coordinator.exit().await.success());
    assert!(cluster.coordinator.log().contains("cannot go on: the catalog has failed"));

    let others = files_under(&cluster.coordinator.data).into_iter();
    let is_filler =
        |path: &PathBuf| path.file_name().unwrap().to_str().unwrap().starts_with("other");
    others.filter(is_filler).for_each(|path| std::fs::remove_file(path).unwrap());
    cluster.coordinator.start();
    // sled may not come back whole from a failed write. The coordinator must then notice.
    let is_distrusted = |status: &Status| warns(status, "3 nodes wait for the recovery");
    let is_up = |status: &Status| status.nodes.iter().filter(|it| it.state == Up).count() == 3;
    let status = cluster.wait_for("the nodes have come", |it| is_up(it) || is_distrusted(it)).await;
    if is_distrusted(&status) {
        println!("recovering: {:?}", status.warnings);
        cluster.client.recover().await.unwrap();
        cluster.wait_for("the nodes are up", is_up).await;
    }
    for (key, bytes) in &cluster.objects {
        assert!(cluster.get(key).await.unwrap() == bytes[..]);
    }
}
