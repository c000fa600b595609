//! Every job ends, and succeeds only if its promise then holds.

use std::fs;

use regrow_client::{Health, JobKind, JobState, NodeState, RepairOptions, Status};
use regrow_harness::{Cluster, eventually};

use super::{KIB, LONG_GRACE, NOBODY, record_with, swap_disk};
use crate::setup;

fn columns(status: &Status) -> Vec<u64> {
    status.nodes.iter().map(|node| node.columns).collect()
}

async fn add_node_of(cluster: &mut Cluster, capacity: &str) {
    let name = format!("n{}", cluster.nodes.len() + 1);
    let node = cluster.node_daemon(&name, &name, &["--capacity", capacity]);
    cluster.nodes.insert(name.clone(), node);
    cluster.start_nodes(&[&name]).await;
    cluster.wait_for_nodes(&[&name], NodeState::Up).await;
}

#[tokio::test]
async fn a_second_drain_empties_the_node_though_the_first_was_cancelled() {
    let mut cluster = setup("2+2").start(4).await;
    cluster.put_many("a", 12, 20 * KIB).await;
    cluster.add_nodes(1).await;
    cluster.client.set_paused(true).await.unwrap();
    let first = cluster.client.start_drain("n1").await.unwrap();
    let second = cluster.client.start_drain("n1").await.unwrap();
    assert_eq!(cluster.client.cancel_job(first.id).await.unwrap().state, JobState::Cancelled);
    cluster.client.set_paused(false).await.unwrap();

    assert_eq!(cluster.finish(second).await.state, JobState::Done);
    assert_eq!(cluster.status().await.nodes[0].state, NodeState::Drained);
    assert_eq!(cluster.node("n1").column_files(), [] as [std::path::PathBuf; 0]);
    cluster.node("n1").wipe();
    cluster.verify_whole(&["n5"]).await;
}

#[tokio::test]
async fn a_drain_fails_if_a_new_disk_takes_the_name_meanwhile() {
    let mut cluster = setup("2+2").start(4).await;
    cluster.put_many("a", 4, 20 * KIB).await;
    cluster.add_nodes(1).await;
    cluster.client.set_paused(true).await.unwrap();
    let drain = cluster.client.start_drain("n1").await.unwrap();
    swap_disk(&mut cluster, "n1").await;
    cluster.client.set_paused(false).await.unwrap();
    let report = cluster.finish(drain).await;
    assert_eq!(report.state, JobState::Failed);
    assert!(report.problems[0].contains("must not be removed yet"), "{report:#?}");
}

#[tokio::test]
async fn a_node_is_not_safe_to_remove_while_its_old_files_may_be_needed() {
    let mut cluster = setup("2+2").start(4).await;
    cluster.put_many("a", 4, 20 * KIB).await;
    cluster.add_nodes(1).await;
    cluster.stop_nodes(&["n1"]).await;
    cluster.run(&["drain", "n1", "--wait"]).await.text();
    assert_eq!(cluster.status().await.nodes[0].state, NodeState::Drained);
    cluster.stop_nodes(&["n5"]).await;
    assert_eq!(cluster.status().await.nodes[0].state, NodeState::Suspect);
}

#[tokio::test]
async fn a_drain_leaves_the_room_that_is_kept_for_repair() {
    let mut cluster = setup("2+2").start(4).await;
    cluster.put_many("a", 40, 64 * KIB).await;
    let used = cluster
        .node("n1")
        .column_files()
        .iter()
        .map(|file| fs::metadata(file).unwrap().len())
        .sum::<u64>();
    // Enough for all of n1, but not beside the reserve.
    add_node_of(&mut cluster, &format!("{}KiB", used * 103 / 100 / KIB as u64 + 8)).await;

    let report = cluster.finish(cluster.client.start_drain("n1").await.unwrap()).await;
    assert_eq!(report.state, JobState::Failed, "{report:#?}");
    assert!(report.problems.iter().any(|problem| problem.contains("full")), "{report:#?}");
    assert!(columns(&cluster.status().await)[0] > 0);

    cluster.node("n1").wipe();
    assert!(cluster.repair(Some("n1")).await.columns_rebuilt > 0);
    cluster.verify_whole(&["n5"]).await;
}

#[tokio::test]
async fn a_rebalance_shares_out_what_the_largest_node_cannot_take() {
    let mut cluster = setup("2+2").start(0).await;
    for capacity in ["8MB", "8MB", "8MB", "40MB"] {
        add_node_of(&mut cluster, capacity).await;
    }
    cluster.put_many("a", 40, 20 * KIB).await;
    for capacity in ["40MB", "400MB"] {
        add_node_of(&mut cluster, capacity).await;
    }
    assert_eq!(
        cluster.finish(cluster.client.start_rebalance().await.unwrap()).await.state,
        JobState::Done
    );
    let held = columns(&cluster.status().await);
    // The three large nodes can hold one column of each segment, and the small share the rest.
    let shares = [40.0 / 3.0, 40.0 / 3.0, 40.0 / 3.0, 40.0, 40.0, 40.0];
    assert!(
        held.iter().zip(shares).all(|(&count, share)| (count as f64 - share).abs() <= 1.0),
        "{held:?}"
    );
    cluster.verify_whole(NOBODY).await;
}

#[tokio::test]
async fn a_rebalance_and_a_drill_fail_while_a_node_is_away() {
    let mut cluster = setup("2+2").flag("--dead-after", LONG_GRACE).start(4).await;
    cluster.put_many("a", 4, 20 * KIB).await;
    cluster.stop_nodes(&["n2"]).await;
    let report = cluster.finish(cluster.client.start_rebalance().await.unwrap()).await;
    assert_eq!(report.state, JobState::Failed);
    assert!(report.problems[0].contains("node n2 is away"), "{report:#?}");

    let mut drill = RepairOptions::default();
    drill.node = Some("n1".to_owned());
    drill.drill = true;
    let report = cluster.finish(cluster.client.start_repair(drill).await.unwrap()).await;
    assert_eq!((report.state, report.columns_failed), (JobState::Failed, 4), "{report:#?}");
}

#[tokio::test]
async fn repair_does_not_wait_for_a_scrub() {
    let mut cluster = setup("2+2").automatic(LONG_GRACE).start(4).await;
    cluster.put_many("a", 4, 20 * KIB).await;
    // A pipe in place of a file holds the scrub of n5 for as long as the test wishes.
    cluster.add_nodes(1).await;
    cluster.put_many("later", 16, 20 * KIB).await;
    let file = record_with(cluster.node("n5"), "later").unwrap();
    let bytes = fs::read(&file).unwrap();
    fs::remove_file(&file).unwrap();
    assert!(std::process::Command::new("mkfifo").arg(&file).status().unwrap().success());
    let scrub = cluster.client.start_scrub().await.unwrap();
    let is_running =
        async || (cluster.client.job(scrub.id).await.unwrap().scrubbed_bytes > 0).then_some(());
    eventually("the scrub runs", is_running).await;

    swap_disk(&mut cluster, "n1").await;
    let is_repaired = async || {
        let jobs = cluster.client.jobs().await.unwrap();
        let has_run = jobs.iter().any(|job| job.kind == JobKind::Repair && job.state.is_finished());
        (has_run && cluster.status().await.health == Health::Healthy).then_some(())
    };
    eventually("n1 is repaired", is_repaired).await;
    assert_eq!(cluster.client.job(scrub.id).await.unwrap().state, JobState::Running);
    fs::write(&file, bytes).unwrap();
}
