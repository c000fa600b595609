//! Disks that fill up.

use regrow_client::{ErrorKind, Health};
use regrow_harness::{Cluster, data, eventually};

use super::{KIB, drafts};
use crate::setup;

const OBJECT_BYTES: usize = 256 * KIB;

/// Asserts that a put is refused for lack of space on `n6`, and that it changes nothing.
async fn assert_refused(cluster: &mut Cluster) {
    let file = cluster.path("file");
    std::fs::write(&file, data(0, OBJECT_BYTES)).unwrap();
    let outcome = cluster.run(&["put", file.to_str().unwrap(), "refused"]).await;
    outcome.fails_with(&["out of space", "node n6", "Remove objects or add a node"]);
    cluster.verify().await;
}

async fn wait_for_a_whole_put(cluster: &mut Cluster, key: &str) {
    let bytes = data(1, OBJECT_BYTES);
    let put = async || cluster.client.put_bytes(key, bytes.clone()).await.ok();
    assert_eq!(eventually("a put is taken", put).await.columns_missing, 0);
    cluster.objects.insert(key.to_owned(), bytes);
}

#[tokio::test]
async fn a_full_node_refuses_puts_keeps_room_for_repair_and_recovers_without_a_restart() {
    let mut cluster = setup("4+2").start(6).await;
    cluster.stop_nodes(&["n6"]).await;
    cluster.put("degraded", OBJECT_BYTES).await;
    cluster.node("n6").set_flag("--capacity", "1500KiB");
    cluster.start_nodes(&["n6"]).await;

    let refusal = loop {
        let number = cluster.objects.len();
        let key = format!("a{number}");
        let bytes = data(number as u64, OBJECT_BYTES);
        assert!(number < 25, "--capacity has no effect");
        match cluster.client.put_bytes(&key, bytes.clone()).await {
            Ok(_) => cluster.objects.insert(key, bytes),
            Err(refusal) => break refusal,
        };
    };
    assert_eq!(refusal.kind(), ErrorKind::Exhausted, "{refusal}");
    assert_refused(&mut cluster).await;

    // The column is as large as the one that was just refused.
    assert_eq!(cluster.repair(None).await.columns_rebuilt, 1);
    assert!(cluster.holders("degraded").await.contains(&"n6".to_owned()));
    cluster
        .wait_for("the node shows as full", |status| {
            status.warnings.contains(&"full, and taking no puts: n6".to_owned())
        })
        .await;

    for key in ["a1", "a2", "a3"] {
        cluster.delete(key).await;
    }
    wait_for_a_whole_put(&mut cluster, "afterwards").await;
    cluster.wait_for_no_garbage().await;
    assert!(cluster.nodes.values().all(|node| drafts(node).is_empty()));
    assert_eq!(cluster.status().await.health, Health::Healthy);
    cluster.verify_whole(&["n6"]).await;
}

#[cfg(target_os = "linux")]
mod file_system {
    use super::*;
    use crate::faults::column_files;
    use crate::faults::mounts::Mount;

    /// Objects on four nodes that each have a file system of their own.
    async fn on_small_disks(inodes: u64) -> (Cluster, Vec<Mount>) {
        let mut cluster = setup("2+2").start(0).await;
        let disks = (1..=4)
            .map(|number| Mount::tmpfs(cluster.path(&format!("n{number}")), inodes))
            .collect();
        cluster.add_nodes(4).await;
        cluster.put_many("a", 60, 64 * KIB).await;
        (cluster, disks)
    }

    async fn wait_for_warning(cluster: &Cluster, trouble: &str) {
        let warns = |status: &regrow_client::Status| {
            status.warnings.iter().any(|said| {
                said.starts_with(trouble)
                    && ["n1", "n2", "n3", "n4"].iter().all(|name| said.contains(name))
            })
        };
        cluster.wait_for(trouble, warns).await;
    }

    async fn delete_all(cluster: &mut Cluster) {
        wait_for_warning(cluster, "full").await;
        assert_eq!(
            cluster.client.put_bytes("refused", data(0, OBJECT_BYTES)).await.unwrap_err().kind(),
            ErrorKind::Exhausted
        );
        assert_eq!(cluster.status().await.health, Health::Healthy);
        for key in cluster.objects.clone().keys() {
            cluster.delete(key).await;
        }
        eventually("the files are gone", async || column_files(cluster).is_empty().then_some(()))
            .await;
        cluster.verify().await;
    }

    #[tokio::test]
    #[ignore = "mounts a tmpfs, which needs root"]
    async fn deletes_work_when_every_disk_is_out_of_inodes() {
        let (mut cluster, disks) = on_small_disks(3000).await;
        disks.iter().for_each(|disk| disk.use_up_inodes(250));
        wait_for_warning(&cluster, "running out of inodes").await;
        cluster.put("still room", KIB).await;
        disks.iter().for_each(|disk| disk.use_up_inodes(0));
        delete_all(&mut cluster).await;
    }

    #[tokio::test]
    #[ignore = "mounts a tmpfs, which needs root"]
    async fn deletes_work_when_other_data_fills_every_disk() {
        let (mut cluster, disks) = on_small_disks(0).await;
        disks.iter().for_each(|disk| drop(disk.fill("filler")));
        delete_all(&mut cluster).await;
    }

    #[tokio::test]
    #[ignore = "mounts btrfs, which needs root and mkfs.btrfs"]
    async fn nodes_on_btrfs_warn_beforehand_and_delete_when_other_data_fills_every_disk() {
        let mut cluster = setup("2+2").start(0).await;
        let disks = ["n1", "n2", "n3", "n4"].map(|name| Mount::btrfs(cluster.path(name)));
        cluster.add_nodes(4).await;
        cluster.put_many("a", 20, 64 * KIB).await;
        wait_for_warning(&cluster, "nodes n1, n2, n3, n4: its btrfs has less than 1 GiB").await;
        disks.iter().for_each(|disk| drop(disk.fill("filler")));
        delete_all(&mut cluster).await;
    }

    #[tokio::test]
    #[ignore = "mounts a tmpfs, which needs root"]
    async fn a_delete_frees_room_after_tombstones_of_a_pack_have_taken_every_spare() {
        let (mut cluster, disks) = on_small_disks(0).await;
        cluster.put_many("b", 200, KIB).await;
        cluster.compact().await;
        cluster.put("large", 5000 * KIB).await;
        disks.iter().for_each(|disk| drop(disk.fill("filler")));
        wait_for_warning(&cluster, "full").await;
        // Some keys of every record stay, or it would go and take its tombstones with it.
        let keys = Vec::from_iter(cluster.objects.keys().cloned());
        let mut keys = keys.into_iter().filter(|key| !key.ends_with('0'));
        let refusal = loop {
            let key = keys.next().unwrap();
            assert_ne!(key, "large", "the spares have not run out");
            cluster.objects.remove(&key);
            if let Err(refusal) = cluster.client.delete(&key).await {
                break refusal;
            }
        };
        assert!(refusal.to_string().contains("not yet safe"), "{refusal}");
        cluster.delete("large").await;
        cluster.verify().await;
    }

    #[tokio::test]
    #[ignore = "mounts a tmpfs, which needs root"]
    async fn a_node_whose_file_system_is_full_serves_restarts_deletes_and_recovers() {
        let mut cluster = setup("4+2").start(5).await;
        let disk = Mount::tmpfs(cluster.path("n6"), 0);
        cluster.add_nodes(1).await;
        cluster.put_many("a", 8, OBJECT_BYTES).await;

        let filler = disk.fill("filler");
        assert_refused(&mut cluster).await;
        // Records are not held to a reserve, so these meet the file system's own refusal.
        cluster.put_many("empty", 16, 0).await;
        std::fs::remove_file(filler).unwrap();
        wait_for_a_whole_put(&mut cluster, "without a restart").await;

        cluster.node("n6").kill();
        let filler = disk.fill("filler");
        cluster.start_nodes(&["n6"]).await;
        assert_refused(&mut cluster).await;
        cluster.stop_nodes(&["n1", "n2"]).await;
        cluster.verify().await;
        cluster.start_nodes(&["n1", "n2"]).await;
        cluster.delete("a0").await;
        cluster.wait_for_no_garbage().await;

        std::fs::remove_file(filler).unwrap();
        wait_for_a_whole_put(&mut cluster, "after a restart").await;
        assert_eq!(cluster.repair(None).await.columns_rebuilt, 0);
        cluster.verify_whole(&["n6"]).await;
    }
}
