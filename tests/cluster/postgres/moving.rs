//! The catalog's way from sled to PostgreSQL and back, and the lead's from one coordinator to another.

use regrow_client::NodeState;
use regrow_harness::run;

use super::{CODE, KIB, database};
use crate::faults::swap_disk;
use crate::{BINARY, setup};

#[tokio::test]
async fn a_catalog_moves_to_postgres_and_back() {
    let Some(postgres) = database().await else { return };
    let mut cluster = setup(CODE).start(4).await;
    let nodes = cluster.running();
    cluster.put_many("a", 20, 10 * KIB).await;
    let [file, old, new] = ["export", "coordinator", "back"].map(|name| cluster.path(name));
    let [file, old, new] = [&file, &old, &new].map(|path| path.to_str().unwrap());
    let url = postgres.url();

    cluster.coordinator.terminate().await;
    let early = ["coordinator", "--listen", "127.0.0.1:0", "--data", old, "--catalog", &url];
    run(BINARY, early).await.fails_with(&["PostgreSQL has none", "regrow catalog export"]);
    run(BINARY, ["catalog", "export", file, "--data", old]).await.text();
    run(BINARY, ["catalog", "import", file, "--catalog", &url]).await.text();
    cluster.coordinator.set_flag("--catalog", &url);
    cluster.coordinator.start();
    cluster.wait_for_nodes(&nodes, NodeState::Up).await;
    cluster.put("a0", 20 * KIB).await;
    cluster.delete("a1").await;
    swap_disk(&mut cluster, "n1").await;
    cluster.repair(None).await;
    cluster.compact().await;
    cluster.verify().await;

    cluster.coordinator.terminate().await;
    run(BINARY, ["catalog", "export", file, "--catalog", &url]).await.text();
    run(BINARY, ["catalog", "import", file, "--data", new]).await.text();
    cluster.coordinator.remove_flag("--catalog");
    cluster.coordinator.data = new.into();
    cluster.coordinator.start();
    cluster.wait_for_nodes(&nodes, NodeState::Up).await;
    cluster.wait_for_no_garbage().await;
    cluster.verify_whole(&["n1"]).await;
}

#[tokio::test]
async fn another_coordinator_leads_when_the_first_is_killed() {
    let Some(postgres) = database().await else { return };
    let mut cluster = setup(CODE).sharing(&postgres.url(), 2).start(4).await;
    cluster.put_many("a", 5, KIB).await;
    assert!(!cluster.client_of(1).status().await.unwrap().leader);
    cluster.coordinator.kill();
    cluster.wait_for_lead(1).await;
    cluster.delete("a1").await;
    cluster.wait_for_no_garbage().await;
    cluster.verify().await;
}
