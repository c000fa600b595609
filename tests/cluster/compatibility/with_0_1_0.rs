//! Today's daemons still have the paths for working beside those of 0.1.0.

use std::path::{Path, PathBuf};

use regrow_client::NodeState;
use regrow_harness::{Cluster, Setup};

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
async fn one_old_node_holds_format_2_back_and_the_old_coordinator_refuses_it() {
    let mut cluster = Setup::new(old_binary(), "2+2").start(4).await;
    cluster.put_many("old", 8, 1000).await;
    let swap_coordinator = async |cluster: &mut Cluster, binary: &Path| {
        cluster.coordinator.terminate().await;
        cluster.coordinator.binary = binary.into();
        cluster.coordinator.start();
        cluster.wait_for_nodes(&["n1", "n2", "n3", "n4"], NodeState::Up).await;
    };
    swap_coordinator(&mut cluster, Path::new(BINARY)).await;
    upgrade_idle_nodes(&mut cluster, &["n1", "n2", "n3"]).await;
    cluster.put_many("mixed", 8, 1000).await;
    cluster.delete("old0").await;
    let warning = "packs and S3 writes wait until these are upgraded, or forgotten: node n4";
    assert_eq!(cluster.status().await.warnings, [warning]);
    let refusal = cluster.client.start_compaction(false).await.unwrap_err();
    assert!(refusal.to_string().contains("node n4"), "{refusal}");
    swap_coordinator(&mut cluster, &old_binary()).await;
    cluster.verify().await;
    assert!(cluster.client.jobs().await.is_ok());

    swap_coordinator(&mut cluster, Path::new(BINARY)).await;
    upgrade_idle_nodes(&mut cluster, &["n4"]).await;
    assert_eq!(cluster.compact().await.compacted_objects, 15);
    assert_eq!(cluster.status().await.warnings, [""; 0]);
    cluster.verify().await;
    cluster.coordinator.terminate().await;
    let data = cluster.coordinator.data.to_str().unwrap();
    let old = ["coordinator", "--listen", "127.0.0.1:0", "--data", data];
    regrow_harness::run(old_binary(), old).await.fails_with(&["format version 2"]);
}

async fn upgrade_idle_nodes(cluster: &mut Cluster, names: &[&str]) {
    cluster.stop_nodes(names).await;
    names.iter().for_each(|name| cluster.node(name).binary = BINARY.into());
    cluster.start_nodes(names).await;
}
