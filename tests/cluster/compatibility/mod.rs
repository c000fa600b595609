//! What worked with the last release keeps working.

mod contract;
mod holdings;
#[allow(dead_code, reason = "its `main` is for the build with the release's crates")]
#[path = "../../release/program.rs"]
mod program;
mod release;
mod upgrade;

#[tokio::test]
async fn a_program_for_the_last_release_compiles_and_works_with_todays_crates() {
    let mut cluster = crate::setup("2+2").start(4).await;
    program::run(&cluster.client_flags).await;
    cluster.wait_for_no_garbage().await;
}

#[tokio::test]
#[ignore = "builds the last release from git history"]
async fn a_name_that_was_stored_with_a_carriage_return_keeps_its_disk_and_gets_a_new_one() {
    let mut cluster = crate::setup("2+2").start(3).await;
    let mut node = cluster.node_daemon("old\r", "old", &[]);
    let todays = std::mem::replace(&mut node.binary, release::binary());
    cluster.nodes.insert("old\r".to_owned(), node);
    cluster.start_nodes(&["old\r"]).await;
    cluster.put_many("a", 4, 1000).await;

    cluster.stop_nodes(&["old\r"]).await;
    cluster.node("old\r").binary = todays;
    cluster.start_nodes(&["old\r"]).await;
    assert_eq!(cluster.repair(Some("old")).await.columns_rebuilt, 0);
    crate::faults::swap_disk(&mut cluster, "old\r").await;
    assert_eq!(cluster.repair(Some("old")).await.columns_rebuilt, 4);
    assert_eq!(cluster.status().await.nodes.len(), 4);
    cluster.verify_whole(&["old\r"]).await;
}
