//! A leader that dies, freezes or loses touch with the nodes.

use bytes::Bytes;
use regrow_client::{ErrorKind, JobState, PutOptions, Report};
use regrow_harness::{Cluster, data, eventually};
use tokio_stream::wrappers::ReceiverStream;

use super::{CODE, KIB, NODES, start};
use crate::chaos::Workload;
use crate::faults::{column_files, start_repair, swap_disk};
use crate::setup;

const OBJECTS: u64 = 40;

/// Returns once a repair of n1 has begun, and is too slow to end before its limit is lifted.
async fn begin_repair(cluster: &mut Cluster) -> Report {
    cluster.put_many("old", OBJECTS as usize, 64 * KIB).await;
    swap_disk(cluster, "n1").await;
    cluster.client.set_limit(20_000).await.unwrap();
    let job = start_repair(cluster, Some("n1")).await;
    eventually("the repair has begun", async || {
        Some(cluster.client.job(job.id).await.unwrap()).filter(|job| job.columns_rebuilt > 0)
    })
    .await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn another_coordinator_finishes_the_repair_of_a_leader_that_is_killed_under_load() {
    let mut cluster = start(1).await;
    let job = begin_repair(&mut cluster).await;
    let mut watch = cluster.client.watch_job(job.id);
    watch.next().await.unwrap();
    let mut load = Workload::start(&cluster, &mut fastrand::Rng::with_seed(1));
    load.advance().await;

    assert!(cluster.client_of(0).status().await.unwrap().leader);
    cluster.coordinator.kill();
    cluster.wait_for_lead(1).await;
    assert!(cluster.client.job(job.id).await.unwrap().columns_rebuilt < OBJECTS);
    load.advance().await;
    cluster.client.set_limit(0).await.unwrap();
    let report = watch.finished().await.unwrap();
    assert!(report.state == JobState::Done && report.columns_rebuilt >= OBJECTS, "{report:#?}");

    load.finish(&mut cluster).await;
    // A put that met the change of epoch may lack a column.
    cluster.repair(None).await;
    cluster.wait_for_no_garbage().await;
    cluster.verify_whole(&["n1"]).await;
}

#[tokio::test]
async fn a_leader_that_wakes_after_its_lease_does_no_harm() {
    let setup = setup(CODE).flag("--segment-size", "64KiB");
    let mut cluster = setup.on_etcd(1, 2).start(NODES.len()).await;
    let job = begin_repair(&mut cluster).await;
    // It also has an overwrite under way, with two segments stored and the rest in hand.
    let (pieces, received) = tokio::sync::mpsc::channel::<std::io::Result<Bytes>>(1);
    let sleeper = cluster.client_of(0);
    let overwrite = tokio::spawn(async move {
        sleeper.put("old0", ReceiverStream::new(received), PutOptions::default()).await
    });
    pieces.send(Ok(data(99, 160 * KIB))).await.unwrap();
    cluster.wait_for("it has begun", |status| status.segments == OBJECTS + 2).await;

    let mut watch = cluster.client.watch_job(job.id);
    watch.next().await.unwrap();
    cluster.coordinator.freeze();
    cluster.wait_for_lead(1).await;
    cluster.client.set_limit(0).await.unwrap();
    let report = watch.finished().await.unwrap();
    assert_eq!((report.state, report.columns_rebuilt), (JobState::Done, OBJECTS));
    cluster.put("old1", 10 * KIB).await;
    cluster.delete("old2").await;
    cluster.wait_for_no_garbage().await;
    let before = column_files(&cluster);

    cluster.coordinator.thaw();
    drop(pieces);
    let refusal = overwrite.await.unwrap().unwrap_err();
    assert!(matches!(refusal.kind(), ErrorKind::Unavailable | ErrorKind::Unreachable), "{refusal}");
    let stepped_down =
        async || cluster.coordinator.log().contains("no longer leading").then_some(());
    eventually("it steps down", stepped_down).await;
    cluster.client = cluster.client_of(0);
    let status = cluster.wait_for("it has a new session", |status| status.coordinators == 2).await;
    assert!(!status.leader);
    assert_eq!(cluster.client.job(job.id).await.unwrap(), report);
    cluster.wait_for_no_garbage().await;
    assert_eq!(column_files(&cluster), before);
    cluster.put("new", 10 * KIB).await;
    cluster.verify_whole(&["n1"]).await;
}

#[tokio::test]
async fn a_leader_that_hears_no_nodes_hands_its_job_over_and_clients_go_around_it() {
    let mut cluster = start(1).await;
    cluster.put("a", KIB).await;
    swap_disk(&mut cluster, "n1").await;
    cluster.client.set_paused(true).await.unwrap();
    let job = start_repair(&cluster, Some("n1")).await;
    let reachable = cluster.others[0].url();
    // One at a time, so that the other coordinator never loses touch.
    for name in NODES {
        let node = cluster.node(name);
        node.terminate().await;
        node.set_flag("--coordinator", &reachable);
        node.start();
    }

    cluster.wait_for_lead(1).await;
    cluster.client.set_paused(false).await.unwrap();
    let report = cluster.client.watch_job(job.id).finished().await.unwrap();
    assert_eq!((report.state, report.columns_rebuilt), (JobState::Done, 1), "{report:#?}");
    cluster.put("b", KIB).await;
    cluster.verify().await;
    let listen = cluster.coordinator.address.to_string();
    cluster
        .run(&["health", "coordinator", "--listen", &listen])
        .await
        .fails_with(&["out of touch"]);
}

#[tokio::test]
async fn a_node_outlasts_the_refusal_of_one_of_its_coordinators() {
    let mut cluster = start(1).await;
    let foreign = setup(CODE).start(NODES.len()).await;
    let both = format!("{},{}", foreign.urls(), cluster.urls());
    cluster.put("a", KIB).await;
    cluster.stop_nodes(&["n1"]).await;
    cluster.node("n1").set_flag("--coordinator", &both);
    cluster.start_nodes(&["n1"]).await;
    let refused = async || cluster.nodes["n1"].log().contains("another cluster").then_some(());
    eventually("the other cluster refuses it", refused).await;
    cluster.verify_whole(&["n1"]).await;
}
