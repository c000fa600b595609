//! Daemons that must not join or start.

use std::path::Path;

use regrow_client::Health;
use regrow_harness::{Cluster, Outcome};

use super::{KIB, column_files};
use crate::setup;

/// Runs a daemon that is expected to give up.
async fn run_daemon(cluster: &Cluster, arguments: &[&str], data: &Path) -> Outcome {
    let listen = format!("{}:0", cluster.coordinator.address.ip());
    cluster
        .run(&[arguments, &["--listen", &listen, "--data", data.to_str().unwrap()]].concat())
        .await
}

async fn assert_undisturbed(cluster: &Cluster) {
    let status = cluster.status().await;
    assert_eq!((status.health, status.nodes.len()), (Health::Healthy, 3));
    assert!(status.nodes.iter().all(|node| node.url == cluster.nodes[&node.name].url()));
    cluster.verify().await;
}

#[tokio::test]
async fn a_node_of_another_cluster_is_refused_and_keeps_its_files() {
    let mut ours = setup("rs:2+1").start(3).await;
    let mut theirs = setup("rs:2+1").start(3).await;
    ours.put("a", KIB).await;
    theirs.put("b", KIB).await;
    let their_id = theirs.status().await.cluster_id;
    let their_files = column_files(&theirs);
    theirs.stop_nodes(&["n1"]).await;

    let outcome = run_daemon(&ours, &["node", "--name", "n1"], &theirs.path("n1")).await;
    outcome.fails_with(&["belongs to another cluster", &their_id, "Check --coordinator"]);
    assert_undisturbed(&ours).await;
    assert_eq!(column_files(&theirs), their_files);
    theirs.start_nodes(&["n1"]).await;
    theirs.verify_whole(&["n1"]).await;
}

#[tokio::test]
async fn a_second_live_node_of_one_name_is_refused_whether_it_is_empty_or_a_copy() {
    let mut cluster = setup("rs:2+1").start(3).await;
    cluster.put("a", KIB).await;
    cluster.node("n1").freeze();
    super::copy_directory(&cluster.path("n1"), &cluster.path("copy"));
    cluster.node("n1").thaw();

    for directory in ["empty", "copy"] {
        let outcome =
            run_daemon(&cluster, &["node", "--name", "n1"], &cluster.path(directory)).await;
        outcome.fails_with(&["is already named n1", &cluster.nodes["n1"].url()]);
        assert_undisturbed(&cluster).await;
    }
}

#[tokio::test]
async fn a_directory_is_refused_to_a_second_process_and_to_the_wrong_daemon() {
    let mut cluster = setup("rs:2+1").start(3).await;
    cluster.put("a", KIB).await;
    let node = &["node", "--name", "n1"][..];
    let coordinator = &["coordinator"][..];
    for arguments in [node, coordinator] {
        for directory in ["n1", "coordinator"] {
            let outcome = run_daemon(&cluster, arguments, &cluster.path(directory)).await;
            outcome.fails_with(&["another process is using it", directory]);
        }
    }
    assert_undisturbed(&cluster).await;

    cluster.stop_nodes(&["n1"]).await;
    cluster.coordinator.terminate().await;
    for (arguments, directory, cause) in [
        (node, "coordinator", "it is a coordinator's"),
        (coordinator, "n1", "it is a node's"),
        (&["node", "--name", "other"], "n1", "it belongs to node n1"),
    ] {
        run_daemon(&cluster, arguments, &cluster.path(directory)).await.fails_with(&[cause]);
    }
    super::start_coordinator(&mut cluster).await;
    cluster.start_nodes(&["n1"]).await;
    assert_undisturbed(&cluster).await;
}
