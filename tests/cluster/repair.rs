//! Lost columns are rebuilt exactly, at the optimal traffic.

use regrow_client::{Health, JobState, NodeState};
use regrow_codec::CodeSpec;
use regrow_harness::eventually;

use crate::{MIB, setup};

/// Loses each column of an 8 MiB object in turn.
async fn every_column_is_rebuilt_at_the_bound(shape: &str) {
    let spec: CodeSpec = shape.parse().unwrap();
    let n = spec.n() as u64;
    let k = spec.k() as u64;
    let r = spec.r() as u64;
    for (family, optimal_columns) in [("all-node", spec.n()), ("long", spec.k())] {
        let setup = setup(&format!("{family}:{shape}")).flag("--rebuild-on", "coordinator");
        let mut cluster = setup.start(spec.n()).await;
        cluster.put("a", 8 * MIB).await;
        let bytes = cluster.client.stat("a").await.unwrap().segments[0].columns[0].bytes;
        for (index, node) in cluster.holders("a").await.iter().enumerate() {
            let path = cluster.column_file("a", index).await;
            let before = std::fs::read(&path).unwrap();
            std::fs::remove_file(path).unwrap();
            let report = cluster.repair(Some(node)).await;

            let after = std::fs::read(cluster.column_file("a", index).await).unwrap();
            assert!(
                before[..bytes as usize] == after[..bytes as usize],
                "column {index} of {family} differs"
            );
            assert_eq!(
                (report.columns_rebuilt, report.rebuilt_bytes, report.rs_baseline_bytes),
                (1, bytes, k * bytes)
            );
            let expected = if index < optimal_columns {
                (bytes / r * (n - 1), n - 1, 0)
            } else {
                (k * bytes, k, 1)
            };
            assert_eq!(
                (report.helper_payload_bytes, report.helpers.len() as u64, report.columns_decoded),
                expected,
                "column {index} of {family}"
            );
            let overhead = report.helper_wire_bytes as f64 / report.helper_payload_bytes as f64;
            assert!(overhead > 1.0 && overhead < 1.01, "{overhead}");
            assert_eq!(
                report.helpers.iter().map(|helper| helper.helper_wire_bytes).sum::<u64>(),
                report.helper_wire_bytes
            );
            assert!(
                (bytes..bytes + bytes / 100).contains(&report.delivery_wire_bytes),
                "{report:#?}"
            );
        }
        cluster.verify_whole(&[""]).await;
    }
}

#[tokio::test]
async fn every_column_is_rebuilt_at_the_bound_at_6_2() {
    every_column_is_rebuilt_at_the_bound("6+2").await;
}

#[tokio::test]
async fn every_column_is_rebuilt_at_the_bound_at_8_3() {
    every_column_is_rebuilt_at_the_bound("8+3").await;
}

#[tokio::test]
async fn every_column_is_rebuilt_at_the_bound_at_10_4() {
    every_column_is_rebuilt_at_the_bound("10+4").await;
}

#[tokio::test]
async fn a_dead_node_is_noticed_and_rebuilt_as_soon_as_there_is_a_spare() {
    let mut cluster = setup("4+2").automatic("6s").flag("--segment-size", "4MiB").start(6).await;
    cluster.put("large", 14 * MIB).await;
    cluster.put_many("small", 20, 5000).await;
    cluster.node("n3").kill();
    cluster.wait_for_nodes(&["n3"], NodeState::Dead).await;
    let status = cluster.status().await;
    assert_eq!(
        (status.health, status.degraded_segments, status.failures_survivable),
        (Health::Degraded, 24, 1)
    );
    assert_eq!(
        (status.waiting[0].segments, &status.waiting[0].reason[..]),
        (24, "needs one more node")
    );

    let spare = cluster.add_nodes(1).await;
    cluster.wait_until_healthy().await;
    let jobs = cluster.client.jobs().await.unwrap();
    assert_eq!(
        (jobs.len(), jobs[0].automatic, jobs[0].state, jobs[0].columns_rebuilt),
        (1, true, JobState::Done, 24)
    );
    assert_eq!(jobs[0].helper_payload_bytes * 2, jobs[0].rebuilt_bytes * 5);
    cluster.verify_whole(&spare).await;
}

#[tokio::test]
async fn a_repair_on_request_does_not_wait_and_can_be_made_to_decode() {
    let mut cluster = setup("4+2").start(6).await;
    cluster.put_many("a", 4, MIB).await;
    cluster.node("n1").kill();
    let outcome = cluster.run(&["repair", "start", "n1", "--wait"]).await;
    outcome.fails_with(&["4 columns were left undone", "Start one more node"]);

    let spare = cluster.add_nodes(1).await;
    let report = cluster
        .run(&["repair", "start", "n1", "--method", "decode", "--wait", "--json"])
        .await
        .json();
    assert_eq!(
        (&report["columns_rebuilt"], &report["columns_decoded"], &report["columns_failed"]),
        (&4.into(), &4.into(), &0.into())
    );
    assert_eq!(
        (&report["helper_payload_bytes"], &report["rs_baseline_bytes"]),
        (&(4 * MIB).into(), &(4 * MIB).into())
    );
    assert_eq!(
        cluster.run(&["repair", "show", &report["id"].to_string(), "--json"]).await.json(),
        report
    );
    assert_eq!(cluster.status().await.health, Health::Healthy);
    cluster.verify_whole(&spare).await;
}

#[tokio::test]
async fn a_target_that_rebuilds_for_itself_reports_the_same_payload_and_no_delivery() {
    let mut cluster = setup("4+2").flag("--rebuild-on", "target").start(6).await;
    cluster.put_many("a", 3, 9 * MIB).await;
    cluster.node("n2").wipe();
    cluster.start_nodes(&["n2"]).await;
    let report = cluster.repair(Some("n2")).await;
    assert_eq!(
        (report.columns_rebuilt, report.helper_payload_bytes * 2, report.delivery_wire_bytes),
        (3, report.rebuilt_bytes * 5, 0)
    );
    assert!(
        (report.helper_payload_bytes..report.helper_payload_bytes * 101 / 100)
            .contains(&report.helper_wire_bytes),
        "{report:#?}"
    );
    eventually("the node has its columns", async || {
        (cluster.nodes["n2"].column_files().len() == 3).then_some(())
    })
    .await;
    cluster.verify_whole(&["n2"]).await;
}

#[tokio::test]
async fn bench_rebuilds_only_its_own_columns_both_ways_and_leaves_nothing() {
    let mut cluster = setup("4+2").start(6).await;
    cluster.put("a", 1000).await;
    let files = |cluster: &regrow_harness::Cluster| -> Vec<_> {
        cluster.nodes.values().flat_map(|node| node.column_files()).collect()
    };
    let before = files(&cluster);
    let results =
        cluster.run(&["bench", "--size", "2MiB", "--objects", "3", "--json"]).await.json();
    assert_eq!(results["degraded_get"]["bytes"], 6 * MIB);
    for (run, payload) in [("repair", 3 * MIB / 2 * 5 / 2), ("decode_repair", 6 * MIB)] {
        assert_eq!(
            (&results[run]["columns_rebuilt"], &results[run]["helper_payload_bytes"]),
            (&3.into(), &payload.into())
        );
    }
    cluster.wait_for_no_garbage().await;
    assert_eq!((files(&cluster), cluster.client.pools().await.unwrap().len()), (before, 1));
}

#[tokio::test]
async fn a_get_around_a_node_does_not_read_its_column() {
    let mut cluster = setup("4+2").start(6).await;
    let bytes = cluster.put("a", MIB).await;
    regrow_harness::flip_bit(&cluster.column_file("a", 0).await, 0);
    let download = cluster.client.get_around("a", &cluster.holders("a").await[0]).await;
    assert!(download.unwrap().into_vec().await.unwrap() == bytes);
    assert_eq!(cluster.status().await.degraded_segments, 0);
    cluster.verify().await;
    assert_eq!(cluster.status().await.degraded_segments, 1);
}
