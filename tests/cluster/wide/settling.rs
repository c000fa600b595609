//! Which data gets the wide layout, and that it keeps it.

use regrow_harness::{Cluster, eventually};

use super::{is_wide, setup, with_object};
use crate::MIB;
use crate::faults::{lose_catalog, swap_disk};

async fn has_settled(cluster: &Cluster, key: &str) -> bool {
    is_wide(&cluster.column_file(key, 0).await)
}

#[tokio::test]
async fn a_compaction_widens_once_and_only_what_gains_by_it() {
    let mut cluster = crate::setup("6+4").batching().start(10).await;
    cluster.client.create_pool("plain", "rs:6+4").await.unwrap();
    let large = cluster.put("large", 72 * MIB).await;
    cluster.client.in_pool("plain").put_bytes("large", large).await.unwrap();
    cluster.put("medium", 5 * MIB).await;
    cluster.put_many("small", 720, 100 << 10).await;
    assert!(!has_settled(&cluster, "large").await);

    let report = cluster.compact().await;
    assert_eq!(report.compacted_bytes as usize, 72 * MIB + 720 * (100 << 10));
    assert_eq!(cluster.status().await.segments, 4);
    assert!(has_settled(&cluster, "large").await && has_settled(&cluster, "small0").await);
    assert!(!has_settled(&cluster, "medium").await);
    assert_eq!(cluster.compact().await.compacted_bytes, 0);
    cluster.verify().await;
}

#[tokio::test]
async fn a_put_is_widened_unasked_once_it_has_settled() {
    let setup = setup("2+2").flag("--compact", "auto");
    let mut cluster = setup.start(4).await;
    cluster.put("a", 9 * MIB).await;
    let first = cluster.client.stat("a").await.unwrap().segments.remove(0).id;
    let has_moved =
        async || (cluster.client.stat("a").await.unwrap().segments[0].id != first).then_some(());
    eventually("it is rewritten", has_moved).await;
    assert!(has_settled(&cluster, "a").await);
    cluster.verify_whole(&[""]).await;
}

#[tokio::test]
async fn it_stays_wide_through_a_move_a_scrub_and_a_recovery() {
    let mut cluster = with_object(setup("2+2"), "2+2", 9 * MIB).await;
    cluster.add_nodes(1).await;
    cluster.run(&["drain", "n1"]).await.text();
    cluster.run(&["scrub"]).await.text();
    lose_catalog(&mut cluster).await;
    cluster.client.recover().await.unwrap();
    let holders = cluster.holders("a").await;
    for node in &holders[..2] {
        swap_disk(&mut cluster, node).await;
    }
    cluster.verify().await;
    assert_eq!(cluster.repair(None).await.columns_rebuilt, 2);
    assert!(has_settled(&cluster, "a").await);
    assert_eq!(cluster.compact().await.compacted_bytes, 0);
}

#[tokio::test]
async fn a_compaction_does_not_fail_for_what_it_would_only_widen() {
    let mut cluster = setup("2+2").start(4).await;
    cluster.put("a", 5 * MIB).await;
    cluster.stop_nodes(&["n1"]).await;
    assert_eq!(cluster.compact().await.compacted_bytes, 0);
    cluster.start_nodes(&["n1"]).await;
    assert_eq!(cluster.compact().await.compacted_bytes, 5 * MIB as u64);
}

#[tokio::test]
async fn widening_leaves_room_for_puts() {
    let setup = setup("4+2").flag("--segment-size", "8MiB").flag("--delete-grace", "3s");
    let mut cluster = setup.node_flag("--capacity", "40MiB").start(6).await;
    cluster.put_many("a", 3, 24 * MIB).await;
    cluster.wait_for("the room is known", |status| status.usable_bytes < 80 * MIB as u64).await;
    let held = |cluster: &Cluster| -> u64 {
        let files = cluster.nodes["n1"].column_files();
        files.iter().filter_map(|file| Some(file.metadata().ok()?.len())).sum()
    };
    let mut most_bytes = 0;
    let watch = async {
        loop {
            most_bytes = most_bytes.max(held(&cluster));
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
    };
    tokio::select! {
        report = cluster.compact() => assert_eq!(report.compacted_bytes as usize, 72 * MIB),
        () = watch => {}
    }
    // The objects take 18 MiB of each node.
    assert!(most_bytes < 32 * MIB as u64, "{most_bytes}");
    cluster.verify().await;
}
