//! Power cuts: all processes end at one instant, and whatever they had not synced is gone.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use regrow_client::Health;
use regrow_harness::{Cluster, data};
use tempfile::TempDir;

use super::{KIB, NOBODY, compact_until, wait_for_distrust};
use crate::setup;

/// The other half of `power.c`, which says how the images come about.
struct Mains(TempDir);

impl Mains {
    async fn start_cluster() -> (Self, Cluster) {
        let mains = Self(tempfile::tempdir().unwrap());
        let library = super::preload::compile(include_str!("power.c"), mains.0.path());
        fs::create_dir(mains.path("live")).unwrap();

        let cluster = setup("2+2")
            .batching()
            .flag("--segment-size", "64KiB")
            .variable("LD_PRELOAD", &library)
            .variable("POWER_IMAGES", mains.path("live").to_str().unwrap())
            .start(4)
            .await;
        (mains, cluster)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Leaves every daemon dead, with only what it had synced in its directory.
    fn cut(&self, cluster: &mut Cluster) {
        fs::rename(self.path("live"), self.path("cut")).unwrap();
        let mut daemons: Vec<_> =
            std::iter::once(&mut cluster.coordinator).chain(cluster.nodes.values_mut()).collect();
        daemons.iter_mut().for_each(|daemon| daemon.kill());
        for daemon in daemons {
            fs::remove_dir_all(&daemon.data).unwrap();
            self.restore("cut", &daemon.data, &daemon.data);
        }
        fs::remove_dir_all(self.path("cut")).unwrap();
        fs::create_dir(self.path("live")).unwrap();
    }

    /// Writes what is durable of the directory `data` to `to`.
    fn restore(&self, images: &str, data: &Path, to: &Path) {
        let name = data.file_name().unwrap().to_str().unwrap();
        let images = self.path(images).join(name);
        let parent = data.parent().unwrap().metadata().unwrap().ino().to_string();
        let found = entries(&images, &parent).into_iter().find(|entry| entry.name == name);
        let entry = found.unwrap_or_else(|| panic!("the directory {name} was never synced"));
        entry.restore(&images, to);
    }
}

struct Entry {
    is_directory: bool,
    inode: String,
    name: String,
}

/// What was never synced is empty.
fn image(images: &Path, inode: &str) -> Vec<u8> {
    fs::read(images.join(inode)).unwrap_or_default()
}

fn entries(images: &Path, inode: &str) -> Vec<Entry> {
    let parse = |line: &str| {
        let (inode, name) = line[2..].split_once(' ').unwrap();
        Entry { is_directory: line.starts_with('d'), inode: inode.into(), name: name.into() }
    };
    String::from_utf8(image(images, inode)).unwrap().lines().map(parse).collect()
}

impl Entry {
    fn restore(&self, images: &Path, to: &Path) {
        if !self.is_directory {
            return fs::write(to, image(images, &self.inode)).unwrap();
        }
        fs::create_dir(to).unwrap();
        for entry in entries(images, &self.inode) {
            entry.restore(images, &to.join(&entry.name));
        }
    }
}

/// Asserts that redundancy hides nothing: each file that the catalog counts on is there, intact.
async fn restart_and_find_nothing_lost(cluster: &mut Cluster) {
    let earlier = cluster.coordinator.log().len();
    cluster.coordinator.start();
    cluster.start_nodes(&["n1", "n2", "n3", "n4"]).await;
    let status = cluster.status().await;
    assert_eq!((status.health, &status.warnings[..]), (Health::Healthy, &[][..]));
    let scrub = cluster.finish(cluster.client.start_scrub().await.unwrap()).await;
    assert_eq!((scrub.columns_rebuilt, scrub.problems), (0, vec![]));
    assert!(!cluster.coordinator.log()[earlier..].contains("is lost"));
}

#[tokio::test]
async fn every_change_that_was_acknowledged_just_before_a_power_cut_is_there() {
    let (mains, mut cluster) = Mains::start_cluster().await;
    cluster.put("deleted", KIB).await;
    cluster.put("overwritten", 100 * KIB).await;
    mains.cut(&mut cluster);
    restart_and_find_nothing_lost(&mut cluster).await;
    cluster.verify().await;

    cluster.put("overwritten", 10 * KIB).await;
    cluster.delete("deleted").await;
    mains.cut(&mut cluster);
    restart_and_find_nothing_lost(&mut cluster).await;
    cluster.verify().await;

    fs::remove_file(cluster.column_file("overwritten", 0).await).unwrap();
    assert_eq!(cluster.repair(None).await.columns_rebuilt, 1);
    mains.cut(&mut cluster);
    restart_and_find_nothing_lost(&mut cluster).await;
    cluster.verify_whole(NOBODY).await;
}

#[tokio::test]
async fn a_power_cut_among_many_puts_keeps_the_acknowledged_ones_and_mixes_none() {
    const PUTS: u64 = 16;
    let (mains, mut cluster) = Mains::start_cluster().await;
    // Of different lengths, so that they are at different steps when the power goes.
    let bytes = |number: u64| data(number, (1 + number as usize % 4) * 40 * KIB);
    let client = &cluster.client.clone();
    let put = |number: u64| async move {
        client.put_bytes(&number.to_string(), bytes(number)).await.ok().map(|_| number)
    };
    let mut puts: FuturesUnordered<_> = (0..PUTS).map(put).collect();
    let mut acknowledged: Vec<_> = puts.by_ref().take(5).map(Option::unwrap).collect().await;
    mains.cut(&mut cluster);
    acknowledged.extend(puts.collect::<Vec<_>>().await.into_iter().flatten());

    restart_and_find_nothing_lost(&mut cluster).await;
    for number in 0..PUTS {
        let key = number.to_string();
        if acknowledged.contains(&number) || cluster.client.stat(&key).await.is_ok() {
            cluster.objects.insert(key, bytes(number));
        }
    }
    cluster.wait_for_no_garbage().await;
    cluster.verify_whole(NOBODY).await;
}

#[tokio::test]
async fn after_a_power_cut_the_nodes_expose_an_old_catalog_and_can_replace_it() {
    let (mains, mut cluster) = Mains::start_cluster().await;
    cluster.put("early", KIB).await;
    cluster.coordinator.freeze();
    mains.restore("live", &cluster.coordinator.data, &cluster.path("old copy"));
    cluster.coordinator.thaw();
    cluster.put("last", KIB).await;
    mains.cut(&mut cluster);

    fs::remove_dir_all(&cluster.coordinator.data).unwrap();
    fs::rename(cluster.path("old copy"), &cluster.coordinator.data).unwrap();
    // With r nodes away, one holder of the last manifest may be all there is.
    cluster.coordinator.start();
    cluster.nodes.values_mut().take(2).for_each(|node| node.start());
    let status = wait_for_distrust(&cluster, 2).await;
    assert!(status.warnings[0].contains("it is an old copy"), "{status:#?}");
    cluster.client.recover().await.unwrap();
    cluster.verify().await;
}

#[tokio::test]
async fn a_power_cut_at_any_step_of_a_compaction_loses_nothing_and_brings_nothing_back() {
    let (mains, mut cluster) = Mains::start_cluster().await;
    // It stores four columns, commits, stores three records, and later deletes the old files.
    for changes in [2, 5, 7, 12] {
        cluster.put_many(&format!("a{changes}-"), 8, KIB).await;
        cluster.delete(&format!("a{changes}-3")).await;
        compact_until(&cluster, changes).await;
        mains.cut(&mut cluster);
        restart_and_find_nothing_lost(&mut cluster).await;
        cluster.verify().await;
        cluster.compact().await;
    }
    cluster.wait_for_no_garbage().await;
    cluster.verify_whole(NOBODY).await;
}
