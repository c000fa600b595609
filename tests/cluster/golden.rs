//! Data directories of formats 1 and 2, which every later build must open. Format 3 is in `protection`.

use std::fs;
use std::path::Path;
use std::process::Command;

use regrow_client::{Health, JobState};
use regrow_harness::{Cluster, Setup, eventually};

use crate::setup;

pub const DIRECTORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden");
/// Each has an archive, and the same catalog as `regrow catalog export` saves it. In version 2, a
/// compacted pack also lists an object that was then overwritten, and one that was deleted.
const VERSIONS: [&str; 2] = ["v1", "v2"];
const CODE: &str = "all-node:2+2";
pub const NODES: [&str; 4] = ["n1", "n2", "n3", "n4"];
/// The pool, key and length of each. In version 1 the last has two segments.
const OBJECTS: [(&str, &str, usize); 4] = [
    ("default", "empty", 0),
    ("default", "overwritten", 700),
    ("default", "répaired/🌱", 1001),
    ("plain", "long", 9000),
];

/// By a formula, since a library's generator may change.
pub fn contents(length: usize) -> Vec<u8> {
    (length..2 * length).map(|position| (position * position % 251) as u8).collect()
}

pub fn tar(directory: &Path, arguments: &[&str]) {
    // The variable keeps macOS from adding files of its own.
    let mut tar = Command::new("tar");
    tar.env("COPYFILE_DISABLE", "1").current_dir(directory).args(arguments);
    assert!(tar.status().unwrap().success());
}

/// A stopped cluster on the golden directories.
pub async fn unpack(setup: Setup, version: &str) -> Cluster {
    let mut cluster = setup.start(NODES.len()).await;
    cluster.coordinator.wipe();
    NODES.iter().for_each(|name| cluster.node(name).wipe());
    tar(&cluster.path(""), &["-xzf", &format!("{DIRECTORY}/{version}.tar.gz")]);
    cluster
}

async fn verify(cluster: &Cluster) {
    let pools = cluster.client.pools().await.unwrap();
    let pools: Vec<_> = pools.iter().map(|pool| (&*pool.name, &*pool.code, pool.objects)).collect();
    assert_eq!(pools, [("default", CODE, 3), ("plain", "rs:2+1", 1)]);
    for (pool, key, length) in OBJECTS {
        let download = cluster.client.in_pool(pool).get(key).await.unwrap();
        assert_eq!(download.object().attributes["pool"], pool);
        assert!(download.into_vec().await.unwrap() == contents(length), "{key} differs");
    }
}

async fn lose_and_repair_a_column(cluster: &Cluster, index: usize) {
    let key = OBJECTS[2].1;
    let bytes = cluster.client.stat(key).await.unwrap().segments[0].columns[index].bytes as usize;
    let path = cluster.column_file(key, index).await;
    let before = fs::read(&path).unwrap();
    fs::remove_file(path).unwrap();
    let report = cluster.repair(None).await;
    assert_eq!((report.columns_rebuilt, report.columns_decoded), (1, 0));
    assert!(fs::read(cluster.column_file(key, index).await).unwrap()[..bytes] == before[..bytes]);
}

#[tokio::test]
async fn the_golden_packs_open_are_repaired_and_are_compacted() {
    let mut cluster = unpack(setup(CODE), "v2").await;
    cluster.coordinator.start();
    cluster.start_nodes(&NODES).await;
    cluster.wait_until_healthy().await;
    verify(&cluster).await;
    assert_eq!(cluster.client.job(1).await.unwrap().compacted_objects, 3);
    lose_and_repair_a_column(&cluster, 3).await;
    assert_eq!(cluster.compact().await.reclaimed_bytes, 2 * (300 + 200));
    verify(&cluster).await;
}

#[tokio::test]
async fn the_golden_cluster_opens_reads_repairs_and_collects_its_garbage() {
    let mut cluster = unpack(setup(CODE), "v1").await;
    cluster.coordinator.start();
    cluster.start_nodes(&NODES).await;
    cluster.wait_until_healthy().await;
    verify(&cluster).await;
    let job = cluster.client.job(1).await.unwrap();
    assert_eq!((job.state, job.columns_rebuilt, job.helpers.len()), (JobState::Done, 1, 3));

    lose_and_repair_a_column(&cluster, 3).await;
    let scrub = cluster.finish(cluster.client.start_scrub().await.unwrap()).await;
    assert_eq!((scrub.state, scrub.columns_rebuilt, scrub.problems), (JobState::Done, 0, vec![]));
    eventually("the old versions are gone", async || {
        let columns = cluster.nodes.values().flat_map(|node| node.column_files());
        (columns.count() == 2 * 4 + 2 * 3).then_some(())
    })
    .await;
}

#[tokio::test]
async fn the_golden_nodes_alone_bring_the_catalog_back() {
    for version in VERSIONS {
        let mut cluster = unpack(setup(CODE), version).await;
        cluster.coordinator.wipe();
        cluster.coordinator.start();
        NODES.iter().for_each(|name| cluster.node(name).start());
        eventually("every node waits", async || {
            let waits =
                |node: &regrow_harness::Daemon| node.log().contains("waits for `regrow recover`");
            cluster.nodes.values().all(waits).then_some(())
        })
        .await;
        let found = cluster.client.recover().await.unwrap();
        assert_eq!(
            (found.pools, found.objects, found.objects_lost, found.damaged_files),
            (2, 4, 0, 0)
        );
        cluster.wait_for("it is healthy", |status| status.health == Health::Healthy).await;
        verify(&cluster).await;
    }
}

#[tokio::test]
async fn the_golden_export_is_imported() {
    for version in VERSIONS {
        let mut cluster = unpack(setup(CODE), version).await;
        cluster.coordinator.wipe();
        let data = cluster.coordinator.data.to_str().unwrap();
        cluster
            .run(&["catalog", "import", &format!("{DIRECTORY}/{version}.export"), "--data", data])
            .await
            .text();
        cluster.coordinator.start();
        cluster.start_nodes(&NODES).await;
        verify(&cluster).await;
    }
}

#[cfg(feature = "etcd")]
#[tokio::test]
async fn the_golden_keys_of_etcd_are_read() {
    let mut cluster = unpack(setup(CODE), "v1").await;
    let etcd = regrow_harness::Etcd::start(1).await;
    let keys = fs::read_to_string(format!("{DIRECTORY}/v1.etcd")).unwrap();
    for (key, value) in keys.lines().map(|line| line.split_once(':').unwrap()) {
        let put = serde_json::json!({ "key": key, "value": value });
        etcd.members[0].call("kv/put", put).await.unwrap();
    }
    cluster.coordinator.wipe();
    cluster.coordinator.set_flag("--catalog", &etcd.url());
    cluster.coordinator.start();
    cluster.start_nodes(&NODES).await;
    verify(&cluster).await;
}
