//! `catalog export` and `catalog import` on sled.

use std::fs;
use std::process::Stdio;
use std::time::Duration;

use regrow_client::NodeState;
use regrow_harness::{Outcome, eventually, flip_bit, run};

use crate::faults::wait_for_distrust;
use crate::{BINARY, setup};

#[tokio::test]
async fn a_backup_of_a_running_coordinator_replaces_its_lost_disk() {
    let mut cluster = setup("rs:2+1").start(3).await;
    cluster.put_many("a", 5, 1000).await;
    let file = cluster.path("export");
    let data = cluster.coordinator.data.clone();
    let [path, directory] = [&file, &data].map(|path| path.to_str().unwrap());
    // A change after the export, even by a background duty, would make it an old copy.
    eventually("the catalog is still", async || {
        let piped = cluster.run(&["catalog", "export", "-"]).await;
        tokio::time::sleep(Duration::from_secs(3)).await;
        let summary = cluster.run(&["catalog", "export", path]).await.text();
        assert!(summary.contains("1 pool and 5 objects"));
        (piped.stdout == fs::read(&file).unwrap()).then_some(())
    })
    .await;

    for verb in ["export", "import"] {
        let outcome = run(BINARY, ["catalog", verb, path, "--data", directory]).await;
        outcome.fails_with(&["another process is using it"]);
    }
    cluster.coordinator.wipe();
    cluster.coordinator.start();
    wait_for_distrust(&cluster, 3).await;
    cluster.run(&["catalog", "export", path]).await.fails_with(&["regrow recover"]);
    cluster.coordinator.terminate().await;
    let blank = ["catalog", "export", path, "--data", directory];
    run(BINARY, blank).await.fails_with(&["catalog of another cluster"]);
    cluster.coordinator.wipe();
    cluster.run(&["catalog", "export", path]).await.fails_with(&["cannot reach a coordinator"]);
    run(BINARY, ["catalog", "export", path, "--data", directory]).await.fails_with(&["no catalog"]);
    run(BINARY, ["catalog", "import", path]).await.fails_with(&["--data", "--catalog"]);
    flip_bit(&file, -20);
    run(BINARY, ["catalog", "import", path, "--data", directory]).await.fails_with(&["damaged"]);
    assert!(!data.exists());

    flip_bit(&file, -20);
    let mut import = tokio::process::Command::new(BINARY);
    import.args(["catalog", "import", "-", "--data", directory]);
    Outcome::of(import.stdin(Stdio::from(fs::File::open(&file).unwrap()))).await.text();
    cluster.coordinator.start();
    cluster.wait_for_nodes(&["n1", "n2", "n3"], NodeState::Up).await;
    cluster.put("a0", 2000).await;
    cluster.verify().await;
}
