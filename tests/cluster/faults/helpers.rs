//! Helpers and targets that lie, die, freeze or crawl while they are needed.

use regrow_client::{JobState, NodeState, Report};
use regrow_harness::{Cluster, eventually};

use super::proxy::{Behaviour, Proxy};
use super::{KIB, blames, column_bytes, drafts, mentions, start_repair, swap_disk};
use crate::{MIB, setup};

async fn a_liar_is_found_named_and_repaired(rebuilder: &str) {
    let mut cluster = setup("4+2").flag("--rebuild-on", rebuilder).start(6).await;
    let proxy = Proxy::before_node(&mut cluster, "n2").await;
    cluster.put("a", MIB).await;
    let bytes = column_bytes(&cluster, "a").await;
    let holders = cluster.holders("a").await;
    let mut originals = Vec::new();
    for index in 0..6 {
        originals.push(std::fs::read(cluster.column_file("a", index).await).unwrap());
    }

    // The second liar tells the truth when its whole column is read to check on it.
    for (behaviour, cause) in
        [(Behaviour::Lying, "wrong bytes"), (Behaviour::LyingOnce, "wrong fragments")]
    {
        swap_disk(&mut cluster, "n1").await;
        proxy.set(behaviour);
        let report = cluster.repair(Some("n1")).await;
        assert!(blames(&report, "n2", cause) && report.problems.len() == 1, "{report:#?}");
        assert_eq!((report.columns_rebuilt, report.columns_failed), (2, 0), "{report:#?}");

        assert_eq!(cluster.holders("a").await, holders);
        for (index, original) in originals.iter().enumerate() {
            let stored = std::fs::read(cluster.column_file("a", index).await).unwrap();
            assert!(stored[..bytes as usize] == original[..bytes as usize], "column {index}");
        }
    }
    cluster.wait_for_no_garbage().await;
    cluster.verify_whole(&["n1", "n2"]).await;
}

#[tokio::test]
async fn a_helper_that_sends_wrong_bytes_is_found_named_and_repaired() {
    a_liar_is_found_named_and_repaired("coordinator").await;
}

#[tokio::test]
async fn a_helper_that_sends_wrong_bytes_to_a_target_is_found_named_and_repaired() {
    a_liar_is_found_named_and_repaired("target").await;
}

#[tokio::test]
async fn a_liar_is_found_while_another_helper_is_away() {
    for rebuilder in ["coordinator", "target"] {
        let mut cluster = setup("6+4").flag("--rebuild-on", rebuilder).start(10).await;
        cluster.put("a", 2 * MIB).await;
        let holders = cluster.holders("a").await;
        let proxy = Proxy::before_node(&mut cluster, &holders[1]).await;
        cluster.stop_nodes(&holders[9..]).await;
        swap_disk(&mut cluster, &holders[0]).await;
        proxy.set(Behaviour::LyingOnce);
        let report = cluster.repair(Some(&holders[0])).await;
        assert!(blames(&report, &holders[1], "wrong fragments"), "{report:#?}");
        assert_eq!(report.columns_rebuilt, 2, "{report:#?}");
        cluster.start_nodes(&holders[9..]).await;
        cluster.verify_whole(&holders[..2]).await;
    }
}

#[tokio::test]
async fn a_node_that_sends_wrong_bytes_for_a_get_is_gone_around_and_named() {
    let mut cluster = setup("4+2").start(6).await;
    cluster.put("a", MIB).await;
    let liar = cluster.holders("a").await.remove(0);
    let proxy = Proxy::before_node(&mut cluster, &liar).await;
    proxy.set(Behaviour::Lying);
    cluster.verify().await;
    assert_eq!(mentions(&cluster.coordinator.log(), "wrong bytes", &liar), 1);
}

/// Repairs a column of six stripes onto `n1`, and kills `victim` after the first has arrived.
async fn kill_in_mid_stream(rebuilder: &str, victim: &str) -> (Cluster, Report) {
    let mut cluster = setup("4+2").flag("--rebuild-on", rebuilder).start(6).await;
    cluster.put("a", 24 * MIB).await;
    cluster.add_nodes(1).await;
    swap_disk(&mut cluster, "n1").await;

    cluster.client.set_limit(3 * MIB as u64 / 2).await.unwrap();
    let job = start_repair(&cluster, Some("n1")).await;
    let is_long = |draft: &std::path::PathBuf| {
        draft.metadata().is_ok_and(|metadata| metadata.len() >= MIB as u64)
    };
    eventually("a stripe has arrived and is counted", async || {
        let counted = cluster.client.job(job.id).await.unwrap().helper_payload_bytes > 0;
        (counted && drafts(&cluster.nodes["n1"]).iter().any(is_long)).then_some(())
    })
    .await;
    cluster.client.set_paused(true).await.unwrap();
    cluster.node(victim).kill();
    assert_eq!(cluster.status().await.degraded_segments, 1);
    assert!(cluster.nodes["n1"].column_files().is_empty(), "a partial column has a name");
    cluster.client.set_limit(0).await.unwrap();
    cluster.client.set_paused(false).await.unwrap();

    let report = cluster.finish(job).await;
    assert_eq!(
        (report.state, report.columns_rebuilt, report.rebuilt_bytes),
        (JobState::Done, 1, 6 * MIB as u64),
        "{report:#?}"
    );
    assert!(blames(&report, victim, ""), "{report:#?}");
    cluster.start_nodes(&[victim]).await;
    cluster.wait_for_no_garbage().await;
    let no_drafts = async || drafts(&cluster.nodes["n1"]).is_empty().then_some(());
    eventually("the partial column is gone", no_drafts).await;
    (cluster, report)
}

/// What five helpers send for one stripe of a column: half of 1 MiB each.
const STRIPE_PAYLOAD_BYTES: u64 = 5 * MIB as u64 / 2;

async fn another_plan_finishes(rebuilder: &str) {
    let (mut cluster, report) = kill_in_mid_stream(rebuilder, "n2").await;
    assert_eq!(report.columns_decoded, 1);
    assert!(
        report.helper_payload_bytes >= 4 * report.rebuilt_bytes + STRIPE_PAYLOAD_BYTES,
        "the wasted bytes are missing: {report:#?}"
    );
    cluster.verify_whole(&["n1"]).await;
}

async fn another_target_finishes(rebuilder: &str) {
    let (mut cluster, report) = kill_in_mid_stream(rebuilder, "n1").await;
    assert_eq!(report.columns_decoded, 0);
    assert!(
        report.helper_payload_bytes >= 7 * STRIPE_PAYLOAD_BYTES,
        "the wasted bytes are missing: {report:#?}"
    );
    assert!(cluster.holders("a").await.contains(&"n7".to_owned()));
    cluster.verify_whole(&["n1", "n7"]).await;
}

#[tokio::test]
async fn another_plan_finishes_when_a_helper_is_killed_in_mid_stream() {
    another_plan_finishes("coordinator").await;
}

#[tokio::test]
async fn another_plan_finishes_when_the_helper_of_a_target_is_killed_in_mid_stream() {
    another_plan_finishes("target").await;
}

#[tokio::test]
async fn another_target_finishes_when_the_target_is_killed_in_mid_stream() {
    another_target_finishes("coordinator").await;
}

#[tokio::test]
async fn another_target_finishes_when_one_that_rebuilds_for_itself_is_killed_in_mid_stream() {
    another_target_finishes("target").await;
}

async fn a_slow_connection_is_replaced(code: &str, rebuilder: &str) -> Report {
    let mut cluster = setup(code).flag("--rebuild-on", rebuilder).start(4).await;
    cluster.put("a", 8 * MIB).await;
    let holders = cluster.holders("a").await;
    let proxy = Proxy::before_node(&mut cluster, &holders[1]).await;
    swap_disk(&mut cluster, &holders[0]).await;
    proxy.set(Behaviour::CrawlingOnce);
    let report = cluster.repair(Some(&holders[0])).await;
    assert_eq!(proxy.behaviour(), Behaviour::Faithful, "no connection has crawled");
    assert!(report.problems.is_empty(), "{report:#?}");
    cluster.verify_whole(&holders[..1]).await;
    report
}

#[tokio::test]
async fn a_sound_helper_on_a_slow_connection_is_kept() {
    for rebuilder in ["coordinator", "target"] {
        let report = a_slow_connection_is_replaced("2+2", rebuilder).await;
        assert_eq!((report.columns_rebuilt, report.columns_decoded), (1, 0));
    }
}

#[tokio::test]
async fn a_whole_column_goes_on_where_its_slow_connection_left_off() {
    let report = a_slow_connection_is_replaced("rs:2+2", "coordinator").await;
    assert_eq!(report.helper_payload_bytes, report.rs_baseline_bytes);
}

const SEGMENTS: u64 = 40;

async fn cluster_of_many_segments() -> Cluster {
    let mut cluster = setup("4+2").flag("--segment-size", "256KiB").start(6).await;
    cluster.put("a", SEGMENTS as usize * 256 * KIB).await;
    // Under this limit a job has eight segments under way, and only those can meet a node at once.
    cluster.client.set_limit(30 << 20).await.unwrap();
    cluster
}

/// How often `n2` has been waited for in vain. No wait may have run to the last-resort timeout.
fn waits(cluster: &Cluster) -> usize {
    let log = cluster.coordinator.log();
    assert_eq!(mentions(&log, "no answer within", "n2"), 0, "{log}");
    mentions(&log, "going around a node", "n2")
}

async fn read_and_wait_only_once(cluster: &Cluster) {
    cluster.verify().await;
    assert!((1..=2).contains(&waits(cluster)), "{}", cluster.coordinator.log());
}

async fn repair_and_wait_only_once(cluster: &Cluster) {
    let before = waits(cluster);
    let report = cluster.repair(Some("n1")).await;
    assert_eq!((report.columns_rebuilt, report.columns_decoded), (SEGMENTS, SEGMENTS));
    assert!(blames(&report, "n2", ""), "{report:#?}");
    assert!((1..=16).contains(&(waits(cluster) - before)), "{}", cluster.coordinator.log());
}

#[tokio::test]
async fn reads_and_repairs_go_around_a_frozen_node_and_wait_for_it_only_once() {
    let mut cluster = cluster_of_many_segments().await;
    cluster.node("n2").freeze();
    read_and_wait_only_once(&cluster).await;
    cluster.wait_for_nodes(&["n2"], NodeState::Suspect).await;
    cluster.node("n2").thaw();
    cluster.wait_for_nodes(&["n2"], NodeState::Up).await;

    swap_disk(&mut cluster, "n1").await;
    cluster.node("n2").freeze();
    repair_and_wait_only_once(&cluster).await;
    cluster.node("n2").kill();
    cluster.start_nodes(&["n2"]).await;
    cluster.verify_whole(&["n1"]).await;
}

#[tokio::test]
async fn reads_and_repairs_go_around_a_slow_node_and_wait_for_it_only_once() {
    let mut cluster = cluster_of_many_segments().await;
    let proxy = Proxy::before_node(&mut cluster, "n2").await;
    proxy.set(Behaviour::Crawling);
    read_and_wait_only_once(&cluster).await;

    // A restart makes the coordinator forget that the node was slow.
    cluster.node("n2").kill();
    cluster.start_nodes(&["n2"]).await;
    swap_disk(&mut cluster, "n1").await;
    repair_and_wait_only_once(&cluster).await;
    proxy.set(Behaviour::Faithful);
    cluster.verify_whole(&["n1"]).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_coordinator_rebuilds_at_the_bound_for_a_target_that_cannot_reach_a_helper() {
    let mut cluster = setup("4+2").start(6).await;
    let proxy = Proxy::before_node(&mut cluster, "n2").await;
    cluster.put_many("a", 40, 64 * KIB).await;
    swap_disk(&mut cluster, "n1").await;
    assert_eq!(cluster.repair(Some("n1")).await.delivery_wire_bytes, 0);

    proxy.set(Behaviour::OnlyFor(cluster.coordinator.id()));
    swap_disk(&mut cluster, "n1").await;
    let report = cluster.repair(Some("n1")).await;
    assert_eq!((report.columns_rebuilt, report.columns_decoded), (40, 0), "{report:#?}");
    assert!(report.delivery_wire_bytes > report.rebuilt_bytes, "{report:#?}");
    let says_so = |problem: &String| problem.starts_with("node n1 cannot reach node n2");
    assert!(!report.problems.is_empty() && report.problems.iter().all(says_so), "{report:#?}");
    cluster.verify_whole(&["n1", "n2"]).await;
}

#[tokio::test]
async fn a_decode_is_spread_evenly_over_all_helpers() {
    let mut cluster = setup("rs:3+3").start(6).await;
    cluster.put_many("a", 20, 30 * KIB).await;
    swap_disk(&mut cluster, "n1").await;
    let report = cluster.repair(Some("n1")).await;
    let shares = Vec::from_iter(report.helpers.iter().map(|helper| helper.helper_payload_bytes));
    assert_eq!(shares, [20 * 3 * 10 * KIB as u64 / 5; 5]);
}
