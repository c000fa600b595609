//! What a compaction promises, and how it is steered.

use std::fs;

use regrow_client::{ErrorKind, JobKind, JobState};
use regrow_harness::{Cluster, data, eventually};

use super::{KIB, delete_all, numbered, segments, setup, wait_until_empty};
use crate::faults::{column_files, start_repair, swap_disk};

/// Whether the start of `bytes` is in any column.
fn is_on_a_node(cluster: &Cluster, bytes: &[u8]) -> bool {
    let has = |path: &std::path::PathBuf| {
        fs::read(path).unwrap_or_default().windows(16).any(|window| window == &bytes[..16])
    };
    column_files(cluster).iter().any(has)
}

#[tokio::test]
async fn a_compaction_keeps_every_version_and_leaves_no_deleted_byte() {
    let mut cluster = setup("4+2").start(6).await;
    cluster.put_many("a", 200, 3 * KIB).await;
    cluster.put("first format", 1100 * KIB).await;
    cluster.put("large", 5000 * KIB).await;
    let before = cluster.client.list("", None).await.unwrap();
    let large = cluster.client.stat("large").await.unwrap();
    assert!(cluster.status().await.reclaimable_bytes > 0);

    let report = cluster.run(&["compact", "--wait", "--json"]).await.json();
    assert_eq!((&report["kind"], &report["compacted_objects"]), (&"compact".into(), &201.into()));
    assert_eq!(report["compacted_bytes"], 1700 * KIB);
    assert_eq!(column_files(&cluster).len(), 2 * 6);
    assert_eq!(cluster.client.list("", None).await.unwrap(), before);
    assert_eq!(cluster.client.stat("large").await.unwrap(), large);
    assert_eq!(cluster.status().await.reclaimable_bytes, 0);
    assert_eq!(cluster.compact().await.compacted_objects, 0);

    let gone = ["a7", "a8"].map(|key| cluster.objects[key].clone());
    cluster.delete("a7").await;
    cluster.put("a8", 3 * KIB).await;
    assert!(gone.iter().all(|bytes| is_on_a_node(&cluster, bytes)));
    assert!(cluster.status().await.reclaimable_bytes >= 9 * KIB as u64);
    assert_eq!(cluster.compact().await.reclaimed_bytes, 9 * KIB as u64);
    assert!(!gone.iter().any(|bytes| is_on_a_node(&cluster, bytes)));

    swap_disk(&mut cluster, "n1").await;
    let repair = cluster.repair(None).await;
    assert_eq!(
        (repair.columns_rebuilt, 2 * repair.helper_payload_bytes),
        (2, 5 * repair.rebuilt_bytes)
    );
    cluster.verify_whole(&["n1"]).await;
}

#[tokio::test]
async fn steady_overwriting_is_compacted_unasked_and_all_space_returns_in_the_end() {
    let mut cluster = setup("2+2").flag("--compact", "auto").start(4).await;
    for round in 0..12 {
        // One object of each round stays, and keeps its pack alive.
        let keys = numbered("hot", 0..15).into_iter().chain([format!("cold{round}")]);
        let objects: Vec<_> =
            keys.zip(16 * round..).map(|(key, seed)| (key, data(seed, 20 * KIB))).collect();
        let puts = objects.iter().map(|(key, bytes)| cluster.client.put_bytes(key, bytes.clone()));
        futures::future::try_join_all(puts).await.unwrap();
        cluster.objects.extend(objects);
    }
    let live_bytes = cluster.objects.len() * 20 * KIB;
    eventually("at most a quarter is deleted data", async || {
        let sizes = column_files(&cluster).into_iter().filter_map(|path| path.metadata().ok());
        let bytes: u64 = sizes.map(|metadata| metadata.len()).sum();
        (bytes as usize <= 2 * live_bytes * 4 / 3 + 50 * KIB).then_some(())
    })
    .await;
    let jobs = cluster.client.jobs().await.unwrap();
    assert!(
        !jobs.is_empty() && jobs.iter().all(|job| job.automatic && job.kind == JobKind::Compact)
    );
    cluster.verify().await;
    let keys: Vec<String> = cluster.objects.keys().cloned().collect();
    delete_all(&mut cluster, keys).await;
    wait_until_empty(&cluster).await;
}

#[tokio::test]
async fn a_compaction_is_paused_limited_and_resumed_and_never_undoes_a_change() {
    let mut cluster = crate::setup("2+2").start(4).await;
    cluster.put_many("a", 40, 10 * KIB).await;
    cluster.client.set_paused(true).await.unwrap();
    let job = cluster.client.start_compaction(false).await.unwrap();
    let report = async |cluster: &Cluster| cluster.client.job(job.id).await.ok();
    eventually("it has planned", async || {
        report(&cluster).await.filter(|it| it.remaining_bytes > 0)
    })
    .await;
    cluster.coordinator.kill();
    cluster.coordinator.start();
    let paused = eventually("it is back", async || report(&cluster).await).await;
    assert_eq!((paused.state, paused.helper_payload_bytes), (JobState::Paused, 0));

    // At this rate it cannot end, and so the changes come between its reads and its commit.
    cluster.client.set_limit(2 * KIB as u64).await.unwrap();
    cluster.client.set_paused(false).await.unwrap();
    let has_read = |it: &regrow_client::Report| it.helper_payload_bytes >= 80 * KIB as u64;
    eventually("it has read some", async || report(&cluster).await.filter(has_read)).await;
    delete_all(&mut cluster, numbered("a", 0..18)).await;
    for key in numbered("a", 18..36) {
        cluster.put(&key, KIB).await;
    }
    cluster.client.set_limit(0).await.unwrap();
    let done = cluster.finish(job).await;
    assert_eq!(done.state, JobState::Done, "{done:#?}");
    cluster.verify().await;
    cluster.compact().await;
    assert_eq!(segments(&cluster).await.len(), 1);
    cluster.wait_for_no_garbage().await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_compaction_waits_for_a_repair_and_writes_no_pack_that_lacks_a_column() {
    let mut cluster = crate::setup("2+2").start(4).await;
    cluster.put_many("a", 20, 10 * KIB).await;
    cluster.stop_nodes(&["n1"]).await;
    cluster
        .run(&["compact", "--wait"])
        .await
        .fails_with(&["needs at least 4 nodes up", "node n1 is away"]);
    assert_eq!(segments(&cluster).await.len(), 20);

    swap_disk(&mut cluster, "n1").await;
    cluster.client.set_limit(40 * KIB as u64).await.unwrap();
    let repair = start_repair(&cluster, None).await;
    let has_begun =
        async || cluster.client.job(repair.id).await.ok().filter(|it| it.remaining_bytes > 0);
    eventually("the repair has begun", has_begun).await;
    let compaction = cluster.client.start_compaction(false).await.unwrap();
    eventually("the repair ends", async || {
        let read = cluster.client.job(compaction.id).await.unwrap().helper_payload_bytes;
        let is_repaired = cluster.client.job(repair.id).await.unwrap().columns_rebuilt == 20;
        assert!(is_repaired || read == 0);
        is_repaired.then_some(())
    })
    .await;
    cluster.client.set_limit(0).await.unwrap();
    assert_eq!(cluster.finish(compaction).await.compacted_objects, 20);
    cluster.verify_whole(&["n1"]).await;
}

#[tokio::test]
async fn deletes_and_a_compaction_make_room_on_full_nodes() {
    let setup = setup("2+2").flag("--segment-size", "256KiB").node_flag("--capacity", "3MiB");
    let mut cluster = setup.start(4).await;
    let mut count = 0;
    loop {
        let objects: Vec<_> =
            (count..count + 16).map(|seed| (format!("a{seed}"), data(seed, 16 * KIB))).collect();
        count += 16;
        let puts = objects.iter().map(|(key, bytes)| cluster.client.put_bytes(key, bytes.clone()));
        let outcomes = futures::future::join_all(puts).await;
        let has_room = outcomes[0].is_ok();
        for (object, outcome) in objects.into_iter().zip(outcomes) {
            match outcome {
                Ok(_) => cluster.objects.extend([object]),
                Err(error) => assert_eq!(error.kind(), ErrorKind::Exhausted, "{error}"),
            }
        }
        if !has_room {
            break;
        }
    }
    // Only from packs that stay, so that no room comes by itself.
    let mut doomed = Vec::new();
    for key in cluster.objects.keys() {
        let offset = cluster.client.stat(key).await.unwrap().segments[0].offset;
        doomed.extend((offset > 0).then(|| key.clone()));
    }
    delete_all(&mut cluster, doomed).await;
    assert!(cluster.compact().await.reclaimed_bytes > 0);
    let put = async || cluster.client.put_bytes("after", data(0, 200 * KIB)).await.ok();
    eventually("a put is taken", put).await;
    cluster.objects.insert("after".to_owned(), data(0, 200 * KIB));
    cluster.verify().await;
}

#[tokio::test]
async fn a_pool_that_lacks_nodes_fails_a_compaction_though_another_keeps_it_busy() {
    let mut cluster = setup("2+2").start(6).await;
    cluster.client.create_pool("wide", "4+2").await.unwrap();
    for key in ["a", "b"] {
        cluster.client.in_pool("wide").put_bytes(key, key).await.unwrap();
    }
    cluster.stop_nodes(&["n1"]).await;
    let puts = async {
        for number in 0.. {
            cluster.client.put_bytes(&format!("{number}"), "x").await.unwrap();
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        }
    };
    let job = cluster.client.start_compaction(false).await.unwrap();
    let report =
        tokio::select! { report = cluster.finish(job) => report, () = puts => unreachable!() };
    assert!(report.problems.concat().contains("pool wide is not rewritten"), "{report:#?}");
}
