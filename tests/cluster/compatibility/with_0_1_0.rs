//! Today's daemons still have the paths for working beside those of 0.1.0.

use std::path::PathBuf;

use regrow_client::NodeState;
use regrow_harness::Setup;

use super::release;
use crate::BINARY;
use crate::faults::swap_disk;

fn old_binary() -> PathBuf {
    release::all().iter().find(|release| release.is_first()).unwrap().binary()
}

#[tokio::test]
#[ignore = "builds releases from git history"]
async fn a_name_that_was_stored_with_a_carriage_return_keeps_its_disk_and_gets_a_new_one() {
    let mut cluster = crate::setup("2+2").start(3).await;
    let mut node = cluster.node_daemon("old\r", "old", &[]);
    let todays = std::mem::replace(&mut node.binary, old_binary());
    cluster.nodes.insert("old\r".to_owned(), node);
    cluster.start_nodes(&["old\r"]).await;
    cluster.put_many("a", 4, 1000).await;

    cluster.stop_nodes(&["old\r"]).await;
    cluster.node("old\r").binary = todays;
    cluster.start_nodes(&["old\r"]).await;
    assert_eq!(cluster.repair(Some("old")).await.columns_rebuilt, 0);
    swap_disk(&mut cluster, "old\r").await;
    assert_eq!(cluster.repair(Some("old")).await.columns_rebuilt, 4);
    assert_eq!(cluster.status().await.nodes.len(), 4);
    cluster.verify_whole(&["old\r"]).await;
}

#[tokio::test]
#[ignore = "builds releases from git history"]
async fn an_old_node_is_asked_only_for_what_it_can_do() {
    let code = regrow_codec::Code::new("6+4".parse().unwrap()).unwrap();
    for rebuilder in ["coordinator", "target"] {
        let mut cluster = crate::setup("6+4").flag("--rebuild-on", rebuilder).start(10).await;
        let bytes = cluster.put("a", crate::MIB).await;
        let holders = cluster.holders("a").await;
        cluster.stop_nodes(&[&holders[0], &holders[1]]).await;
        cluster.node(&holders[1]).binary = old_binary();
        cluster.start_nodes(&holders[1..2]).await;
        for range in [100..5000, 170_000..180_000, 200_000..200_001] {
            let part = cluster.client.get_range("a", range.start as u64, Some(range.len() as u64));
            assert!(part.await.unwrap().into_vec().await.unwrap() == bytes[range]);
        }

        cluster.stop_nodes(&holders[9..]).await;
        swap_disk(&mut cluster, &holders[0]).await;
        let report = cluster.repair(Some(&holders[0])).await;
        assert!(report.problems.is_empty(), "{report:#?}");
        let plan = code.repair_plan(&[0], &Vec::from_iter(1..9)).unwrap();
        let fragments = plan.sources().iter().map(|source| source.projection().unwrap());
        let sub_chunks: usize = fragments.map(|it| it.fragment_sub_chunks()).sum();
        let expected = report.rebuilt_bytes as usize / code.l() * sub_chunks;
        assert_eq!(report.helper_payload_bytes as usize, expected);
        assert!(!cluster.coordinator.log().contains("going around"));
    }
}

#[tokio::test]
#[ignore = "builds releases from git history"]
async fn no_earlier_coordinator_opens_a_migrated_catalog() {
    let mut cluster = Setup::new(old_binary(), "2+2").start(4).await;
    cluster.put_many("old", 8, 1000).await;
    cluster.coordinator.terminate().await;
    cluster.coordinator.binary = BINARY.into();
    cluster.coordinator.start();
    cluster.wait_for_nodes(&["n1", "n2", "n3", "n4"], NodeState::Up).await;
    cluster.put_many("new", 8, 1000).await;
    cluster.coordinator.terminate().await;

    let data = cluster.coordinator.data.to_str().unwrap().to_owned();
    for release in release::all() {
        let old = ["coordinator", "--listen", "127.0.0.1:0", "--data", &data];
        regrow_harness::run(release.binary(), old).await.fails_with(&["format version 3"]);
    }
    cluster.coordinator.start();
    cluster.wait_for_nodes(&["n1", "n2", "n3", "n4"], NodeState::Up).await;
    cluster.verify().await;
}

#[tokio::test]
#[ignore = "builds releases from git history"]
async fn an_old_node_never_gets_a_wide_column() {
    use crate::wide::is_wide;
    let mut cluster = crate::wide::setup("2+2").start(4).await;
    cluster.put("wide", 5 * crate::MIB).await;
    cluster.compact().await;
    cluster.node("n1").binary = release::last().binary();
    swap_disk(&mut cluster, "n1").await;
    cluster.put("narrow", 5 * crate::MIB).await;
    assert_eq!(cluster.compact().await.compacted_bytes, 0);
    let outcome = cluster.run(&["repair", "start", "--wait"]).await;
    let report = String::from_utf8_lossy(&outcome.stdout);
    assert!(report.contains("cannot hold a wide segment") && report.contains("have refused"));
    let warns = |status: &regrow_client::Status, phrase: &str| {
        status.warnings.iter().any(|warning| warning.contains(phrase))
    };
    assert!(warns(&cluster.status().await, "run an earlier release: n1."));
    assert_eq!(cluster.nodes["n1"].column_files().len(), 1);

    cluster.stop_nodes(&["n1"]).await;
    cluster.node("n1").binary = BINARY.into();
    cluster.start_nodes(&["n1"]).await;
    assert_eq!(cluster.repair(None).await.columns_rebuilt, 1);
    cluster.compact().await;
    assert!(is_wide(&cluster.column_file("narrow", 0).await));

    cluster.stop_nodes(&["n2"]).await;
    cluster.node("n2").binary = release::last().binary();
    cluster.node("n2").start();
    let status = cluster.wait_for("n2 is refused", |it| warns(it, "cannot read its wide")).await;
    assert_eq!(status.health, regrow_client::Health::Degraded);
    cluster.node("n2").kill();
    cluster.node("n2").binary = BINARY.into();
    cluster.start_nodes(&["n2"]).await;
    cluster.verify_whole(&["n1"]).await;
}
