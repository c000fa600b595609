//! A recovery plans before it commits, and drops nothing in silence.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use regrow_client::{Health, Recovery, Status};
use regrow_harness::{Cluster, Daemon, data, eventually};

use super::{KIB, NOBODY, column_files, copy_directory, let_duties_run, lose_catalog};
use crate::setup;

fn all_files(cluster: &Cluster) -> BTreeSet<PathBuf> {
    cluster.nodes.values().flat_map(Daemon::record_files).chain(column_files(cluster)).collect()
}

fn stray_files(status: &Status) -> u64 {
    status.nodes.iter().map(|node| node.stray_files).sum()
}

async fn recover(cluster: &Cluster) -> Recovery {
    let recovery = cluster.client.recover().await.unwrap();
    assert_eq!(recovery.problems, [] as [String; 0]);
    recovery
}

async fn pool_names(cluster: &Cluster) -> Vec<String> {
    cluster.client.pools().await.unwrap().into_iter().map(|pool| pool.name).collect()
}

/// Ten objects in the pool "photos", and a catalog that was recovered without its record's holders.
async fn recovered_without_a_pool_record() -> (Cluster, Vec<String>) {
    let mut cluster = setup("2+2").start(8).await;
    let_duties_run(&mut cluster).await;
    let before = all_files(&cluster);
    cluster.client.create_pool("photos", "2+2").await.unwrap();
    let has_new = |node: &Daemon| node.record_files().iter().any(|file| !before.contains(file));
    let holders = cluster.nodes.iter().filter(|(_, node)| has_new(node));
    let holders: Vec<String> = holders.map(|(name, _)| name.clone()).collect();
    assert_eq!(holders.len(), 3);
    for number in 0..10 {
        cluster
            .client
            .in_pool("photos")
            .put_bytes(&format!("p{number}"), data(number, 20 * KIB))
            .await
            .unwrap();
    }
    cluster.stop_nodes(&holders).await;
    lose_catalog(&mut cluster).await;
    recover(&cluster).await;
    (cluster, holders)
}

async fn verify_photos(cluster: &Cluster, pool: &str) {
    for number in 0..10 {
        let download = cluster.client.in_pool(pool).get(&format!("p{number}")).await.unwrap();
        assert!(download.into_vec().await.unwrap() == data(number, 20 * KIB)[..]);
    }
}

#[tokio::test]
async fn a_pool_whose_name_was_used_again_is_restored_under_another() {
    let (mut cluster, holders) = recovered_without_a_pool_record().await;
    cluster.client.create_pool("photos", "rs:3+1").await.unwrap();
    cluster.client.in_pool("photos").put_bytes("new", "bytes").await.unwrap();
    cluster.start_nodes(&holders).await;

    let recovery = recover(&cluster).await;
    assert_eq!(
        (recovery.pools, recovery.objects, recovery.objects_lost),
        (3, 11, 0),
        "{recovery:#?}"
    );
    let name =
        pool_names(&cluster).await.into_iter().find(|name| name.starts_with("recovered-")).unwrap();
    assert!(recovery.notes[0].contains(&format!("named photos is now {name}")), "{recovery:#?}");
    verify_photos(&cluster, &name).await;

    let_duties_run(&mut cluster).await;
    lose_catalog(&mut cluster).await;
    assert_eq!(recover(&cluster).await.objects, 11);
    verify_photos(&cluster, &name).await;
    cluster.client.in_pool("photos").stat("new").await.unwrap();
    assert_eq!(stray_files(&cluster.status().await), 0);
}

#[tokio::test]
async fn a_pool_gets_its_own_name_back_when_that_is_found() {
    let (mut cluster, holders) = recovered_without_a_pool_record().await;
    cluster.start_nodes(&holders).await;
    let has_strays =
        |node: &&regrow_client::Node| holders.contains(&node.name) && node.stray_files > 0;
    let status = cluster
        .wait_for("the record is found", |status| {
            status.nodes.iter().filter(has_strays).count() == 3
        })
        .await;
    assert!(status.warnings.iter().any(|said| said.contains("before a recovery")), "{status:#?}");
    let with_strays = &holders[0];
    for command in [&["strays", "rm", with_strays][..], &["drain", with_strays]] {
        cluster.run(command).await.fails_with(&["before a recovery"]);
    }

    let recovery = recover(&cluster).await;
    assert_eq!((recovery.objects, recovery.notes.len()), (10, 0), "{recovery:#?}");
    assert_eq!(pool_names(&cluster).await, ["default", "photos"]);
    verify_photos(&cluster, "photos").await;
    cluster.wait_until_healthy().await;
    assert_eq!(cluster.status().await.warnings, [] as [String; 0]);
}

/// An object of many segments, and a catalog that was recovered without any column of one of them.
async fn recovered_without_a_segment() -> (Cluster, Vec<String>) {
    let mut cluster = setup("2+2").flag("--segment-size", "64KiB").start(8).await;
    cluster.put("big", 2000 * KIB).await;
    let segments = cluster.client.stat("big").await.unwrap().segments;
    let holders = |position: usize| {
        segments[position].columns.iter().map(|column| column.node.clone()).collect::<Vec<_>>()
    };
    let records = super::record_holders(&cluster);
    let leaves_every_record = |away: &Vec<String>| {
        records.values().all(|holders| holders.iter().any(|name| !away.contains(name)))
    };
    let away = (0..segments.len()).map(holders).find(leaves_every_record).unwrap();
    cluster.stop_nodes(&away).await;
    lose_catalog(&mut cluster).await;

    let outcome = cluster.run(&["recover"]).await;
    outcome.fails_with(&["1 object could not be restored"]);
    assert!(String::from_utf8_lossy(&outcome.stdout).contains("big"));
    let status = cluster.status().await;
    assert_eq!((status.objects, status.health), (1, Health::Unavailable));
    assert!(cluster.get("big").await.is_err());
    (cluster, away)
}

#[tokio::test]
async fn an_object_that_lacks_a_segment_is_listed_as_lost_and_returns_with_its_nodes() {
    let (mut cluster, away) = recovered_without_a_segment().await;
    cluster.start_nodes(&away).await;
    cluster.wait_until_healthy().await;
    cluster.verify_whole(&away).await;
}

#[tokio::test]
async fn an_object_that_lacks_a_segment_goes_with_rm() {
    let (mut cluster, away) = recovered_without_a_segment().await;
    cluster.delete("big").await;
    cluster.wait_for("nothing is lost", |status| status.unavailable_segments == 0).await;
    // The nodes that are away might have the record of a copy, so what can be repaired is kept.
    cluster.repair(None).await;
    cluster.wait_until_healthy().await;

    assert!(cluster.status().await.warnings.iter().any(|it| it.contains("neither freed")));

    cluster.start_nodes(&away).await;
    // Their spare columns are being deleted. One that goes while it is listed counts as damaged, and
    // a recovery that has met damage keeps the blob.
    let has_read_all = async || {
        let recovery = recover(&cluster).await;
        assert_eq!(recovery.objects, 0);
        (recovery.damaged_files == 0).then_some(())
    };
    eventually("a recovery reads every file", has_read_all).await;
    cluster.wait_for_no_garbage().await;
    cluster.verify().await;
}

#[tokio::test]
async fn keys_that_are_deleted_after_a_recovery_do_not_return_with_the_nodes_that_missed_it() {
    let mut cluster = setup("2+2").start(6).await;
    cluster.put_many("a", 12, 20 * KIB).await;
    cluster.put_many("empty", 6, 0).await;
    cluster.stop_nodes(&["n1", "n2"]).await;
    lose_catalog(&mut cluster).await;
    recover(&cluster).await;
    for key in cluster.objects.clone().keys() {
        cluster.delete(key).await;
    }
    let_duties_run(&mut cluster).await;
    let_duties_run(&mut cluster).await;

    cluster.start_nodes(&["n1", "n2"]).await;
    assert_eq!(recover(&cluster).await.objects_lost, 0);
    cluster.verify().await;
}

#[tokio::test]
async fn an_object_whose_nodes_return_one_by_one_is_named_and_guarded_until_it_is_back() {
    let mut cluster = setup("2+2").start(4).await;
    cluster.put_many("early", 4, 20 * KIB).await;
    let early = ["n1", "n2", "n3", "n4"];
    cluster.stop_nodes(&early).await;
    // The early nodes never hear of these.
    let late = cluster.add_nodes(4).await;
    cluster.put_many("late", 8, 20 * KIB).await;
    // The first version stays on its nodes, since they are away for as long as the catalog lives.
    let first_version = cluster.objects["early0"].clone();
    cluster.put("early0", 20 * KIB).await;
    cluster.stop_nodes(&late).await;
    cluster.coordinator.wipe();
    early.iter().for_each(|name| cluster.node(name).start());
    cluster.coordinator.start();
    super::wait_for_distrust(&cluster, early.len()).await;
    assert_eq!(recover(&cluster).await.objects, 4);

    cluster.start_nodes(&late[..1]).await;
    let recovery = recover(&cluster).await;
    assert!(
        recovery.lost_objects.iter().any(|object| object.key.starts_with("late")),
        "{recovery:#?}"
    );
    assert!(late[1..].iter().all(|name| recovery.notes.concat().contains(name)), "{recovery:#?}");
    cluster.run(&["strays", "rm", &late[0]]).await.fails_with(&["Start every missing node"]);
    assert!(cluster.get("early0").await.unwrap() == first_version[..]);
    cluster.start_nodes(&late[1..2]).await;
    recover(&cluster).await;
    cluster.verify().await;
}

/// Twelve keys are deleted for good, and then `names` are stopped and get their directories from before
/// that. Also returns how many files that has brought back.
async fn restore_old_directories(names: &[&str]) -> (Cluster, u64) {
    let mut cluster = setup("2+2").start(4).await;
    cluster.put_many("kept", 3, 20 * KIB).await;
    let kept = all_files(&cluster);
    cluster.put_many("deleted", 12, 20 * KIB).await;
    cluster.stop_nodes(names).await;
    names.iter().for_each(|name| {
        copy_directory(&cluster.path(name), &cluster.path(&format!("{name} backup")))
    });
    cluster.start_nodes(names).await;
    for number in 0..12 {
        cluster.delete(&format!("deleted{number}")).await;
    }
    let is_tidy = |cluster: &Cluster| all_files(cluster).is_subset(&kept).then_some(());
    eventually("the tombstones are gone too", async || is_tidy(&cluster)).await;
    // Files stay in the catalog's trash until their node has answered, and would not be strays.
    super::let_duties_run(&mut cluster).await;
    eventually("the marker's tombstone is gone", async || is_tidy(&cluster)).await;

    for name in names {
        cluster.node(name).wipe();
        fs::rename(cluster.path(&format!("{name} backup")), cluster.path(name)).unwrap();
    }
    let count = all_files(&cluster).difference(&kept).count() as u64;
    (cluster, count)
}

async fn with_old_directories(names: &[&str]) -> Cluster {
    let (mut cluster, count) = restore_old_directories(names).await;
    cluster.start_nodes(names).await;
    cluster.repair(None).await;
    assert_eq!(stray_files(&cluster.status().await), count);
    cluster
}

#[tokio::test]
async fn the_files_of_a_directory_from_a_backup_are_shown_bring_no_key_back_and_can_be_removed() {
    let mut cluster = with_old_directories(&["n1"]).await;
    assert!(cluster.run(&["status"]).await.text().contains("cannot explain: n1"));
    let listing = cluster.run(&["strays"]).await.text();
    assert!(listing.contains("node n1: 12 columns") && listing.contains("deleted"), "{listing}");

    for is_catalog_lost in [false, true, false] {
        if is_catalog_lost {
            lose_catalog(&mut cluster).await;
        }
        let recovery = recover(&cluster).await;
        assert_eq!(
            (recovery.objects, recovery.objects_lost, recovery.unexplained_columns),
            (3, 0, 12)
        );
        cluster.verify().await;
    }
    // The new catalog cannot know that they are of deleted objects.
    cluster.run(&["strays", "rm", "n1"]).await.fails_with(&["--force"]);
    cluster.run(&["strays", "rm", "n1", "--force"]).await.text();
    cluster.wait_for_no_garbage().await;
    assert_eq!(cluster.run(&["strays"]).await.text().trim(), "no stray files");
    cluster.verify_whole(&["n1"]).await;
}

#[tokio::test]
async fn a_directory_from_a_backup_that_misses_the_first_recovery_brings_no_key_back() {
    let (mut cluster, _) = restore_old_directories(&["n1"]).await;
    lose_catalog(&mut cluster).await;
    recover(&cluster).await;
    cluster.start_nodes(&["n1"]).await;
    assert_eq!(recover(&cluster).await.objects, 3);
    cluster.verify().await;
}

#[tokio::test]
async fn readable_strays_return_only_on_request() {
    let mut cluster = with_old_directories(&["n1", "n2"]).await;
    assert_eq!(recover(&cluster).await.objects, 3);
    cluster.stop_nodes(&["n1"]).await;
    lose_catalog(&mut cluster).await;
    assert_eq!(recover(&cluster).await.objects, 3);
    cluster.start_nodes(&["n1"]).await;
    assert_eq!(recover(&cluster).await.objects, 3);

    assert_eq!(cluster.run(&["recover", "--strays", "--json"]).await.json()["objects"], 15);
    cluster
        .objects
        .extend((0..12).map(|number| (format!("deleted{number}"), data(3 + number, 20 * KIB))));
    cluster.repair(None).await;
    assert_eq!(stray_files(&cluster.status().await), 0);
    lose_catalog(&mut cluster).await;
    assert_eq!(recover(&cluster).await.objects, 15);
    cluster.verify_whole(NOBODY).await;
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[tokio::test]
async fn a_disk_that_cannot_be_read_is_named_and_stops_no_recovery() {
    use super::preload::{Sickness, afflict, start_frail};
    let (_library, mut cluster) = start_frail(setup("2+2"), 4).await;
    cluster.put_many("a", 6, 20 * KIB).await;
    lose_catalog(&mut cluster).await;
    afflict(cluster.node("n1"), Sickness::Disk(rustix::io::Errno::IO));
    let outcome = cluster.run(&["recover"]).await;
    outcome.fails_with(&["1 node could not be read"]);
    assert!(String::from_utf8_lossy(&outcome.stdout).contains("node n1"));
    cluster.verify().await;

    afflict(cluster.node("n1"), Sickness::Cured);
    cluster.wait_until_healthy().await;
    cluster.verify_whole(&["n1"]).await;
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[tokio::test]
async fn a_disk_that_a_recovery_could_not_read_can_be_forgotten_after_its_replacement() {
    use super::preload::{Sickness, afflict, start_frail};
    let (_library, mut cluster) = start_frail(setup("2+2"), 4).await;
    cluster.put_many("a", 2, KIB).await;
    lose_catalog(&mut cluster).await;
    afflict(cluster.node("n1"), Sickness::Disk(rustix::io::Errno::IO));
    cluster.run(&["recover"]).await.fails_with(&["1 node could not be read"]);
    afflict(cluster.node("n1"), Sickness::Cured);
    super::swap_disk(&mut cluster, "n1").await;
    cluster.repair(None).await;
    cluster.client.forget("n1").await.unwrap();
    for key in ["a0", "a1"] {
        cluster.delete(key).await;
    }
    crate::packs::wait_until_empty(&cluster).await;
}

#[tokio::test]
async fn a_drained_node_is_forgotten_together_with_its_earlier_disk_that_no_recovery_has_read() {
    let mut cluster = setup("2+2").start(5).await;
    cluster.put_many("a", 2, KIB).await;
    let_duties_run(&mut cluster).await;
    cluster.stop_nodes(&["n1"]).await;
    lose_catalog(&mut cluster).await;
    recover(&cluster).await;
    super::swap_disk(&mut cluster, "n1").await;
    cluster.repair(None).await;
    cluster.run(&["drain", "n1", "--wait"]).await.text();
    cluster.run(&["forget", "n1"]).await.text();
    let status = cluster.status().await;
    assert!(status.nodes.iter().all(|node| node.name != "n1"), "{status:#?}");
    assert!(!status.warnings.concat().contains("has not read"), "{status:#?}");
}
