//! One bad file harms only itself, and a loss is checked again.

use std::collections::BTreeSet;
use std::fs;

use regrow_client::{Health, JobState, NodeState};
use regrow_harness::{Cluster, eventually};
use rustix::io::Errno;

use super::preload::{Sickness, afflict, start_frail};
use super::{KIB, LONG_GRACE, NOBODY, column_files, lose_catalog};
use crate::setup;

async fn scrub(cluster: &Cluster) -> regrow_client::Report {
    cluster.finish(cluster.client.start_scrub().await.unwrap()).await
}

#[tokio::test]
async fn a_file_with_a_corrupt_inode_is_rebuilt_and_stops_no_scrub_recovery_or_delete() {
    let (_library, mut cluster) = start_frail(setup("2+2"), 4).await;
    cluster.put_many("a", 8, 20 * KIB).await;
    let mut records = BTreeSet::new();
    for (name, errno) in [("n1", Errno::UCLEAN), ("n2", Errno::BADMSG), ("n3", Errno::ACCESS)] {
        let node = cluster.node(name);
        // A record needs three of the four nodes, so each of them has another that is bad.
        let record = node
            .record_files()
            .into_iter()
            .find(|file| records.insert(file.file_name().unwrap().to_owned()));
        let files = [node.column_files().remove(0), record.unwrap()];
        afflict(node, Sickness::Files(&files, errno));
        if name == "n1" {
            lose_catalog(&mut cluster).await;
            let recovery = cluster.client.recover().await.unwrap();
            assert_eq!((recovery.objects, recovery.degraded_segments), (8, 1), "{recovery:#?}");
        }
        let report = scrub(&cluster).await;
        assert_eq!((report.state, report.columns_rebuilt), (JobState::Done, 1), "{report:#?}");
    }
    let status = cluster.status().await;
    assert_eq!(status.health, Health::Healthy);
    assert!(status.nodes.iter().all(|node| node.state == NodeState::Up), "{status:#?}");

    for number in 0..6 {
        cluster.delete(&format!("a{number}")).await;
    }
    let only_bad_ones_stay = async || (column_files(&cluster).len() == 2 * 4 + 3).then_some(());
    eventually("the other files are deleted", only_bad_ones_stay).await;
    cluster.verify_whole(&["n1", "n2"]).await;
}

#[tokio::test]
async fn a_node_works_on_when_one_of_its_own_files_is_corrupt() {
    let (_library, mut cluster) = start_frail(setup("2+2"), 4).await;
    for (name, file) in [("n1", "probe"), ("n2", "identity.latest"), ("n3", "identity.new")] {
        let files = [cluster.path(name).join(file)];
        afflict(cluster.node(name), Sickness::Files(&files, Errno::UCLEAN));
    }
    cluster.put_many("a", 8, 20 * KIB).await;
    assert_eq!(cluster.repair(None).await.columns_rebuilt, 0);
    let status = cluster.status().await;
    assert_eq!((status.health, status.warnings), (Health::Healthy, vec![]));
    assert!(cluster.nodes.values().all(|node| !node.record_files().is_empty()));
}

#[tokio::test]
async fn files_that_cannot_be_deleted_keep_no_others_and_go_when_they_can() {
    let (_library, mut cluster) = start_frail(setup("2+2"), 4).await;
    cluster.put_many("a", 12, KIB).await;
    let stuck = cluster.node("n1").column_files()[3..9].to_vec();
    afflict(cluster.node("n1"), Sickness::Immutable(&stuck));
    for number in 0..12 {
        cluster.delete(&format!("a{number}")).await;
    }
    eventually("only those are left", async || (column_files(&cluster) == stuck).then_some(()))
        .await;
    assert_eq!(cluster.status().await.nodes[0].state, NodeState::Up);
    afflict(cluster.node("n1"), Sickness::Cured);
    cluster.wait_for_no_garbage().await;
}

#[tokio::test]
async fn a_node_that_is_out_of_descriptors_or_memory_has_lost_nothing() {
    let (_library, mut cluster) = start_frail(setup("2+2"), 4).await;
    cluster.put_many("a", 8, 20 * KIB).await;
    for errno in [Errno::MFILE, Errno::NOMEM] {
        afflict(cluster.node("n1"), Sickness::Disk(errno));
        cluster.verify().await;
        let report = scrub(&cluster).await;
        assert_eq!((report.state, report.columns_rebuilt), (JobState::Failed, 0), "{report:#?}");
    }
    afflict(cluster.node("n1"), Sickness::Cured);
    assert_eq!(cluster.repair(None).await.columns_rebuilt, 0);
    assert_eq!(cluster.status().await.health, Health::Healthy);
}

/// Makes three columns of "a" fail until the coordinator calls them lost, and then cures them.
async fn fail_for_a_moment(cluster: &mut Cluster) {
    let holders = cluster.holders("a").await;
    for (index, name) in holders.iter().enumerate().take(3) {
        let file = [cluster.column_file("a", index).await];
        afflict(cluster.node(name), Sickness::Files(&file, Errno::IO));
    }
    assert!(cluster.get("a").await.is_err());
    assert_eq!(cluster.status().await.health, Health::Unavailable);
    holders.iter().for_each(|name| afflict(cluster.node(name), Sickness::Cured));
}

#[tokio::test]
async fn passing_errors_on_too_many_disks_are_cleared_by_a_repair_by_a_scrub_and_unasked() {
    let (_library, mut cluster) = start_frail(setup("2+2"), 4).await;
    cluster.put("a", 100 * KIB).await;

    // If the coordinator clears one column unasked just before a job, that may rebuild the others.
    fail_for_a_moment(&mut cluster).await;
    assert_eq!(cluster.repair(None).await.lost_objects, []);
    assert_eq!(cluster.status().await.health, Health::Healthy);
    fail_for_a_moment(&mut cluster).await;
    assert_eq!(scrub(&cluster).await.state, JobState::Done);
    assert_eq!(cluster.status().await.health, Health::Healthy);
    fail_for_a_moment(&mut cluster).await;
    cluster.wait_for("it can be read", |status| status.health != Health::Unavailable).await;
    cluster.repair(None).await;
    cluster.verify_whole(NOBODY).await;
}

#[tokio::test]
async fn files_that_were_moved_away_and_are_put_back_count_again() {
    let mut cluster = setup("2+2").automatic(LONG_GRACE).start(4).await;
    cluster.put("a", 100 * KIB).await;
    let files = &column_files(&cluster)[..3];

    let aside = |number: usize| cluster.path(&format!("aside{number}"));
    files.iter().enumerate().for_each(|(number, file)| fs::rename(file, aside(number)).unwrap());

    let report = scrub(&cluster).await;
    assert_eq!((report.state, report.lost_objects.len()), (JobState::Failed, 1));

    files.iter().enumerate().for_each(|(number, file)| fs::rename(aside(number), file).unwrap());
    cluster.repair(None).await;
    cluster.wait_until_healthy().await;
    cluster.verify_whole(NOBODY).await;
}
