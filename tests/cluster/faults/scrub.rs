//! The scrub in the background, and the command.

use std::time::{Duration, Instant};

use regrow_harness::{eventually, flip_bit};

use super::{KIB, LONG_GRACE, mentions, record_with};
use crate::{MIB, setup};

#[tokio::test]
async fn the_background_scrub_is_on_by_default_and_keeps_to_its_rate() {
    let mut cluster = setup("4+2").automatic(LONG_GRACE).start(6).await;
    cluster.put("a", 12 * MIB).await;
    let node = cluster.holders("a").await.remove(5);

    // The damage is in the third stripe, so 2 MiB are read before it.
    for (rate, earliest) in [(None, Duration::ZERO), (Some("1MiB/s"), Duration::from_secs(2))] {
        cluster.stop_nodes(&[&node]).await;
        let file = cluster.column_file("a", 5).await;
        flip_bit(&file, 5 * MIB as i64 / 2);
        // Without its index, a node knows of no earlier pass and starts one at once.
        std::fs::remove_dir_all(cluster.path(&node).join("index")).unwrap();
        if let Some(rate) = rate {
            cluster.node(&node).set_flag("--scrub-rate", rate);
        }
        let findings = |log: String| log.matches("found a lost file").count();
        let started = Instant::now();
        let before = findings(cluster.node(&node).log());
        cluster.start_nodes(&[&node]).await;
        let found = async || (findings(cluster.nodes[&node].log()) > before).then_some(());
        eventually("the damage is found", found).await;
        assert!(started.elapsed() >= earliest, "it read too fast");
        eventually("the column is replaced", async || (!file.exists()).then_some(())).await;
        cluster.wait_until_healthy().await;
    }

    assert_eq!(mentions(&cluster.coordinator.log(), "a column is lost", &node), 2);
    for job in cluster.client.jobs().await.unwrap() {
        assert_eq!((job.automatic, job.helper_payload_bytes), (true, 3 * MIB as u64 * 5 / 2));
    }
    cluster.verify_whole(&[node]).await;
}

#[tokio::test]
async fn the_background_scrub_comes_round_again_and_finds_damaged_records_too() {
    let mut cluster =
        setup("rs:2+1").automatic(LONG_GRACE).node_flag("--scrub-interval", "1s").start(3).await;
    cluster.put("watched", KIB).await;
    let record = cluster.nodes.values().find_map(|node| record_with(node, "watched")).unwrap();
    let original = std::fs::read(&record).unwrap();
    for _ in 0..2 {
        flip_bit(&record, 30);
        let mended = async || (std::fs::read(&record).ok()? == original).then_some(());
        eventually("the record is mended", mended).await;
    }
}

#[tokio::test]
async fn the_scrub_command_reads_every_byte_and_fails_if_a_node_was_left_out() {
    let mut cluster = setup("4+2").start(6).await;
    cluster.put_many("a", 4, MIB).await;
    flip_bit(&cluster.nodes["n2"].column_files()[0], 0);
    let text = cluster.run(&["scrub", "--wait"]).await.text();
    assert!(
        text.contains("node n2: 1 of its files") && text.contains("rebuilt 1 column"),
        "{text}"
    );

    cluster.wait_for_no_garbage().await;
    let report = cluster.run(&["scrub", "--wait", "--json"]).await.json();
    let scrubbed = report["scrubbed_bytes"].as_u64().unwrap() as usize;
    assert!((6 * MIB..6 * MIB + 64 * KIB).contains(&scrubbed), "{report:#}");

    cluster.stop_nodes(&["n3"]).await;
    cluster.run(&["scrub", "--wait"]).await.fails_with(&["node n3 is away, and was not scrubbed"]);
}
