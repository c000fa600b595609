//! Nodes can be added, drained, forgotten and restarted without harm.

use regrow_client::{Health, JobState, NodeState, RepairOptions};
use regrow_harness::{Cluster, eventually};

use crate::load::Load;
use crate::setup;

async fn columns_on(cluster: &Cluster, name: &str) -> u64 {
    cluster.status().await.nodes.iter().find(|node| node.name == name).unwrap().columns
}

#[tokio::test]
async fn a_rebalance_fails_while_most_nodes_are_silent() {
    let mut cluster = setup("2+2").start(5).await;
    cluster.stop_nodes(&["n1", "n2", "n3"]).await;
    let doubts = |warning: &String| warning.contains("most nodes are silent");
    cluster.wait_for("it doubts itself", |status| status.warnings.iter().any(doubts)).await;
    let report = cluster.finish(cluster.client.start_rebalance().await.unwrap()).await;
    assert_eq!(report.state, JobState::Failed);
    assert!(report.problems.iter().any(doubts), "{report:#?}");
}

#[tokio::test]
async fn a_drain_copies_and_only_then_can_the_node_be_forgotten() {
    let mut cluster = setup("4+2").start(6).await;
    cluster.put_many("a", 10, 300_000).await;
    cluster.run(&["drain", "n1"]).await.fails_with(&["needs 6 nodes", "Add a node first"]);
    cluster.run(&["drain", "n0"]).await.fails_with(&["there is no node n0"]);
    cluster.run(&["forget", "n1"]).await.fails_with(&["up and in use", "regrow drain n1"]);
    let spare = cluster.add_nodes(1).await;

    // Held still, it is not safe to remove. Cancelled, it is a member again.
    cluster.client.set_paused(true).await.unwrap();
    let job = cluster.client.start_drain("n1").await.unwrap();
    cluster.wait_for_nodes(&["n1"], NodeState::Draining).await;
    cluster.run(&["forget", "n1"]).await.fails_with(&["still counts on node n1", "10 columns"]);
    cluster.client.cancel_job(job.id).await.unwrap();
    cluster.wait_for_nodes(&["n1"], NodeState::Up).await;
    cluster.client.set_paused(false).await.unwrap();

    assert!(cluster.run(&["drain", "n1", "--wait"]).await.text().contains("safe to remove"));
    cluster.node("n1").wipe();
    let report = cluster.client.jobs().await.unwrap().remove(0);
    assert_eq!((report.columns_moved, report.columns_rebuilt), (10, 0));
    assert_eq!(report.helper_payload_bytes, report.moved_bytes);
    assert!(cluster.run(&["status"]).await.text().contains("drained, safe to remove"));
    cluster.run(&["forget", "n1"]).await.text();
    let status = cluster.status().await;
    assert_eq!((status.health, status.nodes.len()), (Health::Healthy, 6));
    for key in 0..10 {
        assert!(!cluster.holders(&format!("a{key}")).await.contains(&"n1".to_owned()));
    }
    let records: usize = cluster.nodes.values().map(|node| node.record_files().len()).sum();
    assert!(records >= 3 * 11, "10 manifests and a pool have only {records} copies");
    cluster.verify_whole(&spare).await;
}

#[tokio::test]
async fn a_node_that_is_gone_is_drained_by_rebuilding() {
    let mut cluster = setup("4+2").start(6).await;
    cluster.put_many("a", 5, 300_000).await;
    let spare = cluster.add_nodes(1).await;
    cluster.stop_nodes(&["n2"]).await;
    cluster.run(&["forget", "n2"]).await.fails_with(&["still counts on node n2"]);
    let report = cluster.run(&["drain", "n2", "--wait", "--json"]).await.json();
    assert_eq!((&report["columns_rebuilt"], &report["columns_moved"]), (&5.into(), &0.into()));
    cluster.run(&["forget", "n2"]).await.text();
    cluster.verify_whole(&spare).await;
}

#[tokio::test]
async fn a_node_added_to_seven_gets_an_eighth_of_the_data_and_little_else_moves() {
    let mut cluster = setup("4+2").start(7).await;
    cluster.put_many("a", 120, 20_000).await;
    let new = cluster.add_nodes(1).await;
    let report = cluster.finish(cluster.client.start_rebalance().await.unwrap()).await;
    assert_eq!((report.state, report.columns_rebuilt), (JobState::Done, 0));
    let share = 120 * 6 / 8;
    assert!(report.columns_moved.abs_diff(share) <= share / 10, "{report:#?}");
    for node in cluster.status().await.nodes {
        assert!(node.columns.abs_diff(share) <= share / 10, "{node:?}");
    }
    let again = cluster.finish(cluster.client.start_rebalance().await.unwrap()).await;
    assert_eq!((again.state, again.columns_moved), (JobState::Done, 0));
    cluster.wait_for_no_garbage().await;
    cluster.verify_whole(&new).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_drain_a_rebalance_a_repair_and_writes_at_once_lose_nothing() {
    let mut cluster = setup("4+2").flag("--dead-after", "8s").start(7).await;
    cluster.put_many("a", 60, 200_000).await;
    let new = cluster.add_nodes(2).await;
    let mut load = Load::start(&cluster);
    cluster.node("n2").wipe();
    // A rebalance fails while a node is awaited.
    cluster.wait_for_nodes(&["n2"], NodeState::Dead).await;

    // All three have their lists before any of them may move a byte.
    let client = cluster.client.clone();
    client.set_paused(true).await.unwrap();
    client.set_limit(8_000_000).await.unwrap();
    let jobs = [
        client.start_repair(RepairOptions::default()).await.unwrap(),
        client.start_drain("n1").await.unwrap(),
        client.start_rebalance().await.unwrap(),
    ];
    eventually("every job has work", async || {
        client.jobs().await.unwrap().iter().all(|job| job.remaining_bytes > 0).then_some(())
    })
    .await;
    client.set_paused(false).await.unwrap();
    for job in jobs {
        let report = cluster.finish(job).await;
        assert_eq!(report.state, JobState::Done, "{report:#?}");
        assert!(report.columns_rebuilt + report.columns_moved > 0, "{report:#?}");
    }
    load.advance().await;
    load.finish(&mut cluster).await;

    // A put that was under way when n2 went may have been committed after the repair.
    cluster.repair(None).await;
    assert_eq!(columns_on(&cluster, "n1").await, 0);
    cluster.node("n1").wipe();
    cluster.client.forget("n1").await.unwrap();
    cluster.wait_until_healthy().await;
    cluster.wait_for_no_garbage().await;
    cluster.verify_whole(&new).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_rolling_restart_under_load_fails_no_request_and_rebuilds_nothing_that_is_held() {
    let mut cluster = setup("4+2").automatic("10m").start(6).await;
    cluster.put_many("a", 12, 300_000).await;
    // A column that is rebuilt gets a new file name.
    let held: Vec<_> = cluster.nodes.values().flat_map(|node| node.column_files()).collect();
    let mut load = Load::start(&cluster);
    for name in cluster.running() {
        cluster.stop_nodes(&[&name]).await;
        load.advance().await;
        cluster.start_nodes(&[&name]).await;
        cluster.wait_for("all is whole", |status| status.health == Health::Healthy).await;
    }
    load.finish(&mut cluster).await;
    cluster.wait_until_healthy().await;
    cluster.wait_for_no_garbage().await;
    assert_eq!(held.iter().filter(|file| file.exists()).count(), 12 * 6);
    cluster.verify_whole(&[""]).await;
}
