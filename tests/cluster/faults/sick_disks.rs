//! A node counts only while its disk works and the coordinator can reach it.

use std::fs;

use regrow_client::{Health, JobState, NodeState, Status};
use regrow_harness::{Cluster, eventually};
use rustix::io::Errno;

use super::mounts::{Firewall, Mount};
use super::preload::{Sickness, afflict, start_frail};
use super::{KIB, LONG_GRACE, SHORT_GRACE, column_files, start_repair};
use crate::load::Load;
use crate::setup;

const OBJECTS: usize = 9;

/// Waits until `status` calls the nodes failing, and asserts that it says `cause` of each.
async fn wait_until_named(cluster: &Cluster, names: &[&str], cause: &str) -> Status {
    cluster.wait_for_nodes(names, NodeState::Failing).await;
    let status = cluster.status().await;
    for node in status.nodes.iter().filter(|node| names.contains(&&node.name[..])) {
        assert!(node.problem.contains(cause), "{node:#?}");
        let warning = format!("node {} is failing: ", node.name);
        assert!(status.warnings.iter().any(|said| said.starts_with(&warning)), "{status:#?}");
    }
    status
}

async fn wait_until_emptied(cluster: &Cluster, name: &str) {
    let is_empty =
        |status: &Status| status.nodes.iter().any(|node| node.name == name && node.columns == 0);
    cluster.wait_for("the failing node is emptied", is_empty).await;
    cluster.wait_until_healthy().await;
}

/// Two more nodes fail, and neither is the one that has taken the place of `name`.
async fn verify_whole_without(cluster: &mut Cluster, name: &str, spare: &str) {
    cluster.node(name).kill();
    cluster.verify_whole(&[spare]).await;
}

#[tokio::test]
#[ignore = "mounts a loop device, which needs root"]
async fn a_file_system_that_shuts_down_under_load_is_named_and_rebuilt_unattended() {
    let mut cluster = setup("2+2").automatic(SHORT_GRACE).start(3).await;
    let disk = Mount::ext4(cluster.path("n4"));
    cluster.add_nodes(1).await;
    cluster.put_many("a", OBJECTS, 100 * KIB).await;
    let mut load = Load::light(&cluster);
    load.advance().await;

    disk.shut_down();
    let status = wait_until_named(&cluster, &["n4"], "its disk").await;
    assert_eq!((status.health, status.failures_survivable), (Health::Degraded, 1));
    cluster.run(&["repair", "start", "n4", "--wait"]).await.fails_with(&[]);
    load.advance().await;
    load.finish(&mut cluster).await;
    cluster.add_nodes(1).await;
    wait_until_emptied(&cluster, "n4").await;
    verify_whole_without(&mut cluster, "n4", "n5").await;
}

#[tokio::test]
async fn an_idle_disk_that_fails_is_named_everywhere_and_rebuilt_unattended() {
    let setup = setup("2+2").automatic(SHORT_GRACE).flag("--http", "127.0.0.1:0");
    let (_library, mut cluster) = start_frail(setup, 4).await;
    cluster.put_many("a", OBJECTS, 20 * KIB).await;
    afflict(cluster.node("n1"), Sickness::Disk(Errno::IO));

    let status = wait_until_named(&cluster, &["n1"], "Input/output error").await;
    assert_eq!((status.health, status.failures_survivable), (Health::Degraded, 1));
    assert!(
        cluster
            .run(&["status"])
            .await
            .text()
            .contains("node n1 is failing: its disk cannot be read")
    );
    let page = crate::http::get(&cluster.coordinator.web_url, "/").await;
    assert!(page.contains("state failing") && page.contains("Input/output error"), "{page}");
    let metrics = crate::http::get(&cluster.coordinator.web_url, "/metrics").await;
    assert!(
        metrics.contains(r#"regrow_node_state{node="n1",zone="",state="failing"} 1"#),
        "{metrics}"
    );

    cluster.add_nodes(1).await;
    wait_until_emptied(&cluster, "n1").await;
    verify_whole_without(&mut cluster, "n1", "n5").await;
}

#[tokio::test]
async fn a_repair_that_is_asked_for_tries_the_disk_itself() {
    let (_library, mut cluster) = start_frail(setup("2+2"), 4).await;
    cluster.put_many("a", OBJECTS, 20 * KIB).await;
    cluster.add_nodes(1).await;
    afflict(cluster.node("n1"), Sickness::Disk(Errno::IO));
    assert_eq!(cluster.repair(Some("n1")).await.columns_rebuilt, OBJECTS as u64);
    verify_whole_without(&mut cluster, "n1", "n5").await;
}

#[tokio::test]
async fn a_read_only_disk_serves_what_it_has_and_is_emptied_by_copying() {
    let (_library, mut cluster) = start_frail(setup("2+2").automatic(LONG_GRACE), 4).await;
    cluster.put_many("a", OBJECTS, 20 * KIB).await;
    afflict(cluster.node("n1"), Sickness::ReadOnly);
    let status = wait_until_named(&cluster, &["n1"], "cannot be written to").await;
    assert_eq!(status.failures_survivable, 1);

    cluster.stop_nodes(&["n2", "n3"]).await;
    let status = cluster.status().await;
    assert_eq!((status.health, status.failures_survivable), (Health::Degraded, 0));
    cluster.verify().await;
    cluster.start_nodes(&["n2", "n3"]).await;

    cluster.add_nodes(1).await;
    let report = cluster.repair(Some("n1")).await;
    assert_eq!((report.columns_moved, report.columns_rebuilt), (OBJECTS as u64, 0));
    verify_whole_without(&mut cluster, "n1", "n5").await;
}

#[tokio::test]
async fn a_disk_that_hangs_is_named_and_counts_again_once_it_answers() {
    let (_library, mut cluster) = start_frail(setup("2+2").automatic(LONG_GRACE), 4).await;
    cluster.put_many("a", OBJECTS, 20 * KIB).await;
    let before = column_files(&cluster);
    afflict(cluster.node("n1"), Sickness::Hanging("/"));
    wait_until_named(&cluster, &["n1"], "hangs").await;
    cluster.verify().await;

    afflict(cluster.node("n1"), Sickness::Cured);
    cluster.wait_until_healthy().await;
    assert_eq!(column_files(&cluster), before);
}

#[tokio::test]
async fn a_file_that_hangs_and_a_directory_that_is_corrupt_are_named() {
    let (_library, mut cluster) = start_frail(setup("2+2"), 4).await;
    cluster.put("a", 20 * KIB).await;
    let file = cluster.node("n1").column_files().remove(0);
    afflict(cluster.node("n1"), Sickness::Hanging(file.file_name().unwrap().to_str().unwrap()));
    let directory = [cluster.path("n2").join("columns")];
    afflict(cluster.node("n2"), Sickness::Files(&directory, Errno::UCLEAN));
    wait_until_named(&cluster, &["n2"], "columns: Structure needs cleaning").await;
    cluster.client.start_scrub().await.unwrap();
    let status = wait_until_named(&cluster, &["n1"], "hangs on the file").await;
    assert_eq!(status.failures_survivable, 0);
}

#[tokio::test]
async fn disks_that_are_unmounted_together_are_not_rebuilt_and_lose_nothing() {
    let mut cluster = setup("2+2").automatic(SHORT_GRACE).start(7).await;
    cluster.put_many("a", OBJECTS, 20 * KIB).await;
    let before = column_files(&cluster);
    let names = ["n1", "n2", "n3", "n4"];
    for name in names {
        fs::rename(cluster.path(name), cluster.path(&format!("{name} away"))).unwrap();
        fs::create_dir(cluster.path(name)).unwrap();
    }
    let status = wait_until_named(&cluster, &names, "unmounted").await;
    assert_ne!(status.health, Health::Healthy);
    outlast_the_grace_time(&cluster).await;

    for name in names {
        // Nothing may have been written to the bare mount point.
        fs::rename(cluster.path(&format!("{name} away")), cluster.path(name)).unwrap();
    }
    cluster.wait_until_healthy().await;
    assert_eq!(column_files(&cluster), before);
    cluster.verify_whole(&["n1", "n2"]).await;
}

async fn outlast_the_grace_time(cluster: &Cluster) {
    let says_why =
        |status: &Status| status.warnings.iter().any(|said| said.starts_with("most nodes are"));
    cluster.wait_for("a shared cause is suspected", says_why).await;
    tokio::time::sleep(humantime::parse_duration(SHORT_GRACE).unwrap().mul_f32(1.5)).await;
    assert_eq!(cluster.client.jobs().await.unwrap(), []);
}

#[tokio::test]
#[ignore = "sets a firewall rule, which needs root"]
async fn nodes_behind_a_firewall_are_named_and_gone_around_without_a_mass_rebuild() {
    let mut cluster = setup("2+2").automatic(SHORT_GRACE).start(4).await;
    cluster.put_many("a", OBJECTS, 20 * KIB).await;
    let before = column_files(&cluster);
    let names = ["n1", "n2", "n3"];
    let firewall = Firewall::close(&names.map(|name| cluster.nodes[name].address));
    let status = wait_until_named(&cluster, &names, "cannot reach it").await;
    assert_eq!(status.health, Health::Unavailable);
    outlast_the_grace_time(&cluster).await;
    assert!(cluster.get("a0").await.unwrap_err().to_string().contains("cannot reach it"));
    drop(firewall);
    cluster.wait_until_healthy().await;
    assert_eq!(column_files(&cluster), before);

    let firewall = Firewall::refuse_new_connections(&[cluster.nodes["n1"].address]);
    wait_until_named(&cluster, &["n1"], "cannot reach it").await;
    let bytes = regrow_harness::data(1, 20 * KIB);
    assert_eq!(cluster.client.put_bytes("around", bytes.clone()).await.unwrap().columns_missing, 1);
    cluster.objects.insert("around".to_owned(), bytes);
    assert_eq!(
        cluster.finish(start_repair(&cluster, Some("n1")).await).await.state,
        JobState::Failed
    );
    drop(firewall);
    let is_filled =
        async || (cluster.nodes["n1"].column_files().len() == OBJECTS + 1).then_some(());
    eventually("n1 gets its column", is_filled).await;
    cluster.wait_until_healthy().await;
    cluster.verify_whole(&["n1"]).await;
}
