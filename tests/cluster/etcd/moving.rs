//! The catalog's way from sled to etcd and back.

use regrow_harness::{Etcd, run};

use super::{CODE, KIB, NODES, start_coordinator};
use crate::faults::{column_files, swap_disk, wait_for_distrust};
use crate::{BINARY, setup};

#[tokio::test]
async fn a_catalog_moves_to_etcd_and_back_and_the_one_left_behind_is_not_trusted() {
    let mut cluster = setup(CODE).start(NODES.len()).await;
    let etcd = Etcd::start(1).await;
    cluster.client.create_pool("plain", "rs:2+1").await.unwrap();
    cluster.put_many("a", 20, 10 * KIB).await;
    swap_disk(&mut cluster, "n1").await;
    let job = cluster.repair(None).await;
    let [file, old, new] = ["export", "coordinator", "back"].map(|name| cluster.path(name));
    let [file, old, new] = [&file, &old, &new].map(|path| path.to_str().unwrap());
    let url = etcd.url();
    let before = column_files(&cluster);

    cluster.coordinator.terminate().await;
    let early = ["coordinator", "--listen", "127.0.0.1:0", "--data", old, "--catalog", &url];
    run(BINARY, early).await.fails_with(&["etcd has none", "regrow catalog export"]);
    let exported = run(BINARY, ["catalog", "export", file, "--data", old, "--json"]).await.json();
    assert_eq!((&exported["pools"], &exported["objects"]), (&2.into(), &20.into()));
    let import = ["catalog", "import", file, "--catalog", &url, "--json"];
    assert_eq!(run(BINARY, import).await.json(), exported);
    cluster.coordinator.set_flag("--catalog", &url);
    start_coordinator(&mut cluster).await;
    run(BINARY, import).await.fails_with(&["already"]);
    assert_eq!(cluster.client.job(job.id).await.unwrap(), job);
    assert_eq!(column_files(&cluster), before);
    cluster.put("a0", 20 * KIB).await;
    cluster.delete("a1").await;
    cluster.verify().await;

    cluster.coordinator.terminate().await;
    run(BINARY, ["catalog", "export", file, "--catalog", &url]).await.text();
    run(BINARY, ["catalog", "import", file, "--data", new]).await.text();
    cluster.coordinator.remove_flag("--catalog");
    cluster.coordinator.start();
    wait_for_distrust(&cluster, NODES.len()).await;

    cluster.coordinator.terminate().await;
    cluster.coordinator.data = new.into();
    start_coordinator(&mut cluster).await;
    cluster.put("a2", 30 * KIB).await;
    cluster.wait_for_no_garbage().await;
    cluster.verify_whole(&["n1"]).await;
}

#[tokio::test]
async fn an_old_backup_is_noticed_even_in_an_etcd_whose_revisions_have_run_ahead() {
    let mut cluster = setup(CODE).on_etcd(1, 1).start(NODES.len()).await;
    cluster.put("a", KIB).await;
    let file = cluster.path("export");
    let url = cluster.etcd.as_ref().unwrap().url() + "/restored";
    cluster.run(&["catalog", "export", file.to_str().unwrap()]).await.text();
    cluster.put("a", 2 * KIB).await;

    cluster.coordinator.terminate().await;
    run(BINARY, ["catalog", "import", file.to_str().unwrap(), "--catalog", &url]).await.text();
    cluster.coordinator.set_flag("--catalog", &url);
    cluster.coordinator.start();
    wait_for_distrust(&cluster, NODES.len()).await;
    assert_eq!(cluster.client.recover().await.unwrap().objects, 1);
    cluster.verify().await;
}
