//! Clients and coordinators that are killed, paused or cut off.

use std::process::Stdio;
use std::time::Duration;

use regrow_client::{Health, JobState, NodeState};
use regrow_harness::{Cluster, data, eventually};
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use super::proxy::{Behaviour, Proxy};
use super::{
    KIB, SHORT_GRACE, column_files, drafts, let_duties_run, start_coordinator, start_repair,
    swap_disk,
};
use crate::{BINARY, MIB, setup};

/// Starts to overwrite `a`, and returns once some of the new columns are stored and the rest wait.
async fn begin_overwrite(cluster: &Cluster) -> Child {
    let before = column_files(cluster).len();
    let mut put = Command::new(BINARY)
        .args(&cluster.client_flags)
        .args(["put", "-", "a"])
        .stdin(Stdio::piped())
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    put.stdin.as_mut().unwrap().write_all(&data(7, 5 * MIB)).await.unwrap();
    let begun = async || (column_files(cluster).len() >= before + 6).then_some(());
    eventually("a new segment is stored", begun).await;
    put
}

async fn wait_for_the_space(cluster: &mut Cluster) {
    cluster.wait_for_no_garbage().await;
    let tidy = async || cluster.nodes.values().all(|node| drafts(node).is_empty()).then_some(());
    eventually("no partial file is left", tidy).await;
}

#[tokio::test]
async fn a_put_whose_client_or_coordinator_is_killed_leaves_the_old_version_and_no_garbage() {
    let mut cluster = setup("4+2").flag("--segment-size", "2MiB").start(6).await;
    cluster.put("a", 3 * MIB).await;
    let before = column_files(&cluster);

    begin_overwrite(&cluster).await.kill().await.unwrap();
    cluster.verify().await;
    wait_for_the_space(&mut cluster).await;
    assert_eq!(column_files(&cluster), before);

    let mut put = begin_overwrite(&cluster).await;
    cluster.coordinator.kill();
    assert!(!put.wait().await.unwrap().success());
    start_coordinator(&mut cluster).await;
    cluster.verify().await;
    wait_for_the_space(&mut cluster).await;
    assert_eq!(column_files(&cluster), before);
}

#[tokio::test]
async fn a_coordinator_that_is_killed_around_a_commit_keeps_the_old_version_or_the_new() {
    let mut cluster = setup("4+2").flag("--segment-size", "64KiB").start(6).await;
    cluster.put("a", 192 * KIB).await;
    // A put stores 18 columns, commits, and then stores three copies of its manifest.
    for (round, new_files) in [13, 18, 19, 21].into_iter().enumerate() {
        let files = |cluster: &Cluster| -> Vec<_> {
            let records = cluster.nodes.values().flat_map(|node| node.record_files());
            records.chain(column_files(cluster)).collect()
        };
        let before = files(&cluster);
        let new = data(round as u64, 192 * KIB);
        let client = cluster.client.clone();
        let bytes = new.clone();
        let put = tokio::spawn(async move { client.put_bytes("a", bytes).await });
        while !put.is_finished()
            && files(&cluster).iter().filter(|file| !before.contains(file)).count() < new_files
        {
            tokio::task::yield_now().await;
        }
        cluster.coordinator.kill();
        let acknowledged = put.await.unwrap().is_ok();

        start_coordinator(&mut cluster).await;
        let found = cluster.get("a").await.unwrap();
        assert!(found == new || (!acknowledged && found == cluster.objects["a"]), "round {round}");
        cluster.objects.insert("a".to_owned(), found.into());
    }
    wait_for_the_space(&mut cluster).await;
    cluster.verify_whole(super::NOBODY).await;
}

#[tokio::test]
async fn a_job_of_thousands_of_columns_resumes_with_its_counters_after_a_kill() {
    const SEGMENTS: u64 = 16 * 68;
    let mut cluster = setup("rs:2+2").flag("--segment-size", "8KiB").start(4).await;
    cluster.put_many("a", 16, 68 * 8 * KIB).await;
    swap_disk(&mut cluster, "n1").await;
    swap_disk(&mut cluster, "n2").await;

    cluster.client.set_limit(40 * KIB as u64).await.unwrap();
    let job = start_repair(&cluster, None).await;
    let beyond = async |columns: u64| {
        let report = async || cluster.client.job(job.id).await.ok();
        let further = async || report().await.filter(|report| report.columns_rebuilt > columns);
        eventually("the job gets further", further).await
    };
    // A report can be read just before it is synced, so it is the one before that must last.
    let before = beyond(0).await;
    beyond(before.columns_rebuilt).await;
    cluster.coordinator.kill();
    assert!(2 * SEGMENTS - before.columns_rebuilt >= 2000);

    start_coordinator(&mut cluster).await;
    let resumed = cluster.client.job(job.id).await.unwrap();
    assert!(
        resumed.state == JobState::Running
            && resumed.columns_rebuilt >= before.columns_rebuilt
            && resumed.helper_payload_bytes >= before.helper_payload_bytes
            && resumed.seconds >= before.seconds,
        "{before:#?} became {resumed:#?}"
    );
    cluster.client.set_limit(0).await.unwrap();
    let report = cluster.finish(job).await;
    // Columns that were synced and not committed at the kill may be taken back before the job gets to them.
    let taken_back = cluster.coordinator.log().matches("took a column back").count() as u64;
    let expected = 2 * SEGMENTS - taken_back..=2 * SEGMENTS;
    assert!(expected.contains(&report.columns_rebuilt), "{taken_back} taken back: {report:#?}");
    assert_eq!(
        (report.state, report.rebuilt_bytes),
        (JobState::Done, report.columns_rebuilt * 4 * KIB as u64)
    );
    assert!(report.helper_payload_bytes >= report.rs_baseline_bytes);
    assert_eq!(
        report.helpers.iter().map(|helper| helper.helper_payload_bytes).sum::<u64>(),
        report.helper_payload_bytes
    );
    assert_eq!(cluster.client.jobs().await.unwrap().len(), 1);
    cluster.verify_whole(&["n1", "n2"]).await;
}

/// Longer than `SHORT_GRACE`.
const ABSENCE: Duration = Duration::from_secs(8);

/// With a spare node, a repair could start as soon as any node were declared dead.
async fn cluster_that_could_rebuild() -> Cluster {
    let mut cluster = setup("rs:2+2").automatic(SHORT_GRACE).start(5).await;
    cluster.put_many("a", 10, 10 * KIB).await;
    cluster
}

async fn assert_nothing_is_rebuilt(cluster: &mut Cluster) {
    cluster.wait_for_nodes(&cluster.nodes.keys().collect::<Vec<_>>(), NodeState::Up).await;
    let_duties_run(cluster).await;
    assert_eq!(cluster.client.jobs().await.unwrap(), []);
    assert!(!cluster.coordinator.log().contains("liveness=Dead"));
    assert_eq!(cluster.status().await.health, Health::Healthy);
    cluster.verify().await;
}

#[tokio::test]
async fn a_coordinator_that_was_paused_past_the_grace_time_rebuilds_nothing() {
    let mut cluster = cluster_that_could_rebuild().await;
    // One node stays silent a moment longer, so that the first to be heard cannot vouch for all.
    cluster.coordinator.freeze();
    cluster.node("n1").freeze();
    tokio::time::sleep(ABSENCE).await;
    cluster.coordinator.thaw();
    cluster.wait_for_nodes(&["n1"], NodeState::Suspect).await;
    cluster.node("n1").thaw();
    assert_nothing_is_rebuilt(&mut cluster).await;
}

#[tokio::test]
async fn a_coordinator_that_was_cut_off_past_the_grace_time_rebuilds_nothing() {
    let mut cluster = cluster_that_could_rebuild().await;
    let mut links = Vec::new();
    for name in cluster.running() {
        let heartbeats = Proxy::to(cluster.coordinator.address).await;
        cluster.node(&name).set_flag("--coordinator", &heartbeats.url());
        links.push([heartbeats, Proxy::before_node(&mut cluster, &name).await]);
    }

    links.iter().flatten().for_each(|proxy| proxy.set(Behaviour::Silent));
    cluster
        .wait_for("the coordinator doubts itself", |status| {
            status.warnings.iter().any(|warning| warning.contains("most nodes are silent"))
        })
        .await;
    tokio::time::sleep(ABSENCE).await;
    // Networks heal unevenly: for a moment the last node looks like one that has failed.
    links[1..].iter().flatten().for_each(|proxy| proxy.set(Behaviour::Faithful));
    cluster.wait_for_nodes(&["n2", "n3", "n4", "n5"], NodeState::Up).await;
    links[0].iter().for_each(|proxy| proxy.set(Behaviour::Faithful));
    assert_nothing_is_rebuilt(&mut cluster).await;
}
