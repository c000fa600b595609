//! Every family works in a cluster, and costs what `code show` says.

use regrow_client::ErrorKind;
use regrow_harness::data;

use crate::{MIB, setup};

/// Each code gets a pool on the same nodes, and each column is lost in turn.
async fn repairs_cost_what_is_predicted(codes: &[&str], nodes: usize) {
    let cluster = setup("4+2").start(nodes).await;
    for code in codes {
        cluster.run(&["pool", "create", code, code]).await.text();
        let pool = cluster.client.in_pool(*code);
        let bytes = data(7, MIB + 17);
        pool.put_bytes("a", bytes.clone()).await.unwrap();
        let predicted = cluster.run(&["code", "show", code, "--json"]).await.json();
        let segment = pool.stat("a").await.unwrap().segments.remove(0);
        assert_eq!(predicted["n"], segment.columns.len());
        for column in &segment.columns {
            let files = cluster.nodes[&column.node].column_files();
            std::fs::remove_file(
                files.iter().find(|path| path.to_str().unwrap().contains(&segment.id)).unwrap(),
            )
            .unwrap();
            let report = cluster.repair(Some(&column.node)).await;
            let in_bytes = |field: &str| {
                (predicted["columns"][column.index as usize][field].as_f64().unwrap()
                    * column.bytes as f64)
                    .round() as u64
            };
            let expected = (1, in_bytes("repair_traffic"), in_bytes("repair_disk_reads"));
            assert_eq!(
                (report.columns_rebuilt, report.helper_payload_bytes, report.helper_disk_bytes),
                expected,
                "column {} of {code}",
                column.index
            );
        }
        assert!(pool.get("a").await.unwrap().into_vec().await.unwrap() == bytes, "{code}");
    }
}

#[tokio::test]
async fn every_family_with_two_parities_costs_what_is_predicted() {
    let codes = [
        "long:6+2",
        "compact:4+2",
        "access:5+2",
        "update:6+2",
        "low-access:6+2",
        "all-node:6+2",
        "all-node-access:4+2",
        "rs:6+2",
    ];
    repairs_cost_what_is_predicted(&codes, 8).await;
}

#[tokio::test]
async fn every_family_with_more_parities_costs_what_is_predicted() {
    let codes = [
        "long:5+4",
        "access:6+3",
        "update:3+3",
        "low-access:6+3",
        "all-node:6+3",
        "all-node-access:5+4",
        "rs:3+1",
    ];
    repairs_cost_what_is_predicted(&codes, 9).await;
}

#[tokio::test]
async fn two_lost_columns_are_rebuilt_together_from_fragments() {
    for (code, rebuilder) in [("all-node:6+3", "coordinator"), ("all-node-access:6+3", "target")] {
        let mut cluster = setup(code).flag("--rebuild-on", rebuilder).start(9).await;
        cluster.put("a", MIB).await;
        // The parities share a digit, and so the first column is on another.
        for (pair, ninths) in [([6, 7], 42), ([0, 8], 46)] {
            for index in pair {
                std::fs::remove_file(cluster.column_file("a", index).await).unwrap();
            }
            let report = cluster.repair(None).await;
            assert_eq!(
                (report.columns_rebuilt, report.columns_decoded, report.helper_payload_bytes),
                (2, 0, report.rebuilt_bytes / 2 / 9 * ninths),
                "{code} {pair:?}"
            );
        }
        let parities = cluster.holders("a").await.split_off(6);
        cluster.verify_whole(&parities).await;
    }
}

#[tokio::test]
async fn a_repair_with_a_helper_away_moves_what_the_cheapest_plan_does() {
    let code = regrow_codec::Code::new("6+4".parse().unwrap()).unwrap();
    for rebuilder in ["coordinator", "target"] {
        let mut cluster = setup("6+4").flag("--rebuild-on", rebuilder).start(10).await;
        cluster.put("a", MIB).await;
        let holders = cluster.holders("a").await;
        cluster.stop_nodes(&holders[9..]).await;
        // The first is on another digit than the helper that is away, and the second on the same.
        for (lost, uses_two_digits) in [(0, true), (8, false)] {
            let path = cluster.column_file("a", lost).await;
            let before = std::fs::read(&path).unwrap();
            std::fs::remove_file(path).unwrap();
            let report = cluster.repair(Some(&holders[lost])).await;

            let plan = code.cheapest_plan(&[lost], &Vec::from_iter(0..9)).unwrap();
            let projections = || plan.sources().iter().map(|source| source.projection().unwrap());
            assert!(projections().all(|it| it.second_stride().is_some() == uses_two_digits));
            let sub_chunks: usize = projections().map(|it| it.fragment_sub_chunks()).sum();
            let bytes = report.rebuilt_bytes as usize;
            assert_eq!(report.helper_payload_bytes as usize, bytes / code.l() * sub_chunks);
            let bounds = [report.bound_ratio, report.available_bound_ratio];
            assert_eq!(bounds.map(|ratio| format!("{ratio:.2}")), ["2.25", "2.67"]);
            let after = std::fs::read(cluster.column_file("a", lost).await).unwrap();
            assert!(before[..bytes] == after[..bytes], "column {lost} differs");
        }
    }
}

#[tokio::test]
async fn pools_keep_their_objects_apart_and_go_only_when_empty() {
    let mut cluster = setup("2+2").start(4).await;
    cluster.put("a", 10).await;
    cluster.run(&["pool", "create", "cold", "RS : 3+1"]).await.text();
    cluster.run(&["pool", "create", "cold", "2+2"]).await.fails_with(&["exists already"]);
    let cold = cluster.client.in_pool("cold");
    cold.put_bytes("a", "other").await.unwrap();
    assert_eq!(cluster.run(&["get", "a", "-", "--pool", "cold"]).await.text(), "other");
    let pools = cluster.run(&["pool", "list", "--json"]).await.json();
    let writes = serde_json::json!({ "failures_survivable": 0, "zone_loss_survivable": null, "problem": "" });
    assert_eq!(
        pools["pools"][0],
        serde_json::json!({ "name": "cold", "code": "rs:3+1", "objects": 1, "bytes": 5, "stored_bytes": 8, "writes": writes,
            "versioning": "off", "versions": 1, "quota_bytes": null, "encrypt": false, "object_lock": false,
            "lifecycle": false, "public": false })
    );

    cluster.run(&["pool", "remove", "cold"]).await.fails_with(&["still holds objects"]);
    cold.delete("a").await.unwrap();
    cluster.run(&["pool", "remove", "cold"]).await.text();
    assert_eq!(cold.put_bytes("a", "x").await.unwrap_err().kind(), ErrorKind::NotFound);
    cluster.verify().await;
    cluster.wait_for_no_garbage().await;
}
