//! A cluster of the last release is upgraded as the manual says, while clients work. That of any
//! release is upgraded while it is stopped.
//!
//! `cluster.run` is the old command throughout, and `cluster.client` is today's library.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::time::{Duration, Instant};

use regrow_client::{Health, JobState, NodeState};
use regrow_harness::{Cluster, DEADLINE, Daemon, Setup, eventually};

use super::holdings::Holdings;
use super::program;
use super::release::{self, Release};
use crate::BINARY;
use crate::faults::{swap_disk, wait_for_distrust};
use crate::load::Load;

const EARLY_NODES: [&str; 3] = ["n1", "n2", "n3"];
/// With these there is one more than the widest code needs, so that any can be drained.
const LATE_NODES: [&str; 4] = ["n4", "n5", "n6", "n7"];
const NODES: usize = EARLY_NODES.len() + LATE_NODES.len();

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "builds releases from git history"]
async fn on_sled_with_the_nodes_first() {
    // The tests' S3 client has no TLS, so this is the one cluster without a bucket.
    upgrade(old_setup(release::last()).secure(), async |cluster, holdings| {
        upgrade_nodes(cluster, &EARLY_NODES).await;
        operate(cluster, holdings, "n3").await;
        upgrade_nodes(cluster, &LATE_NODES).await;
        upgrade_coordinators(cluster).await;
    })
    .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "builds releases from git history"]
async fn on_sled_with_the_coordinator_first() {
    let setup = with_s3(old_setup(release::last())).flag("--rebuild-on", "target");
    upgrade(setup, async |cluster, holdings| {
        upgrade_coordinators(cluster).await;
        upgrade_nodes(cluster, &EARLY_NODES).await;
        operate(cluster, holdings, "n7").await;
        upgrade_nodes(cluster, &LATE_NODES).await;
    })
    .await;
}

#[cfg(feature = "etcd")]
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "builds releases from git history"]
async fn on_etcd_with_the_nodes_first_and_then_both_coordinators() {
    upgrade(with_s3(old_setup(release::last())).on_etcd(1, 2), async |cluster, holdings| {
        upgrade_nodes(cluster, &EARLY_NODES).await;
        operate(cluster, holdings, "n7").await;
        upgrade_nodes(cluster, &LATE_NODES).await;

        // A new coordinator changes nothing while an old one runs.
        let early = &mut cluster.others[0];
        early.terminate().await;
        early.binary = BINARY.into();
        let _output = early.launch();
        let waits = async || early.log().contains("waiting for the coordinators").then_some(());
        eventually("it waits", waits).await;
        cluster.run(&["pool", "create", "passing", "2+2"]).await.text();
        cluster.run(&["pool", "remove", "passing"]).await.text();
        cluster.others[0].kill();
        upgrade_coordinators(cluster).await;
    })
    .await;
}

#[tokio::test]
#[ignore = "builds releases from git history"]
async fn on_sled_the_data_of_every_release_opens_whole_and_can_be_recovered() {
    open_every_release(|setup| setup).await
}

#[cfg(feature = "etcd")]
#[tokio::test]
#[ignore = "builds releases from git history"]
async fn on_etcd_the_data_of_every_release_opens_whole_and_can_be_recovered() {
    open_every_release(|setup| setup.on_etcd(1, 1)).await
}

async fn open_every_release(catalog: fn(Setup) -> Setup) {
    for release in release::all() {
        eprintln!("opening the data of {}", release.version);
        let setup = catalog(old_setup(release));
        let setup = if release.is_first() { setup } else { with_s3(setup) };
        let (mut cluster, mut holdings) = fill(release, setup).await;
        let names = cluster.running();
        cluster.coordinator.terminate().await;
        cluster.stop_nodes(&names).await;
        cluster.coordinator.binary = BINARY.into();
        cluster.nodes.values_mut().for_each(|node| node.binary = BINARY.into());
        kill_while_it_migrates(&mut cluster.coordinator).await;
        cluster.coordinator.start();
        cluster.start_nodes(&names).await;
        wait_until_settled(&cluster).await;

        // No compaction comes first, so the recovery reads the files that the release has written.
        verify_whole(&mut cluster, &holdings, ["n1", "n4"]).await;
        recover(&mut cluster).await;
        verify_whole(&mut cluster, &holdings, ["n2", "n6"]).await;
        holdings.finish_upload(&cluster).await;
        holdings.change(&cluster).await;
        assert!(cluster.compact().await.compacted_objects > 4);
        verify_whole(&mut cluster, &holdings, ["n3", "n7"]).await;
    }
}

fn old_setup(release: &Release) -> Setup {
    let setup = Setup::new(release.binary(), "3+2").automatic("1h").batching();
    setup.flag("--segment-size", "192KiB")
}

fn with_s3(setup: Setup) -> Setup {
    setup.s3(crate::s3::KEYS).flag("--s3-part-size", "1KiB")
}

/// Starts a cluster of the release, and has it write every kind of file that it can.
async fn fill(release: &Release, setup: Setup) -> (Cluster, Holdings) {
    let mut cluster = setup.start(NODES).await;
    cluster.put_many("old", 4, 50_000).await;
    cluster.put_many("compacted", 8, 1000).await;
    let mut holdings = Holdings::store(&cluster).await;
    if !release.is_first() {
        assert_ne!(cluster.compact().await.compacted_objects, 0);
    }
    // Since 0.2.0 these share packs, and the deleted ones leave gaps there.
    cluster.put_many("batched", 8, 1000).await;
    cluster.delete("compacted3").await;
    cluster.delete("batched3").await;
    replace_disk(&mut cluster, "n2").await;
    holdings.change(&cluster).await;
    (cluster, holdings)
}

/// Fills a cluster of the last release, lets `steps` upgrade it, and checks the outcome.
async fn upgrade(setup: Setup, steps: impl AsyncFnOnce(&mut Cluster, &mut Holdings)) {
    let (mut cluster, mut holdings) = fill(release::last(), setup).await;
    let jobs = cluster.client.jobs().await.unwrap();
    assert!(jobs.iter().any(|job| job.columns_rebuilt > 0), "{jobs:#?}");

    steps(&mut cluster, &mut holdings).await;

    assert!(cluster.nodes.values().all(|node| node.binary == Path::new(BINARY)));
    assert!(cluster.coordinators().iter().all(|daemon| daemon.binary == Path::new(BINARY)));
    for old in jobs.iter().filter(|job| job.state.is_finished()) {
        let kept = cluster.client.job(old.id).await.unwrap();
        assert_eq!(kept.state, old.state);
        assert_eq!(kept.helper_payload_bytes, old.helper_payload_bytes);
    }
    holdings.verify(&cluster).await;
    holdings.change(&cluster).await;
    assert!(cluster.compact().await.compacted_objects > 4);
    holdings.change(&cluster).await;
    holdings.finish_upload(&cluster).await;
    cluster.compact().await;
    run_programs(&cluster).await;
    verify_whole(&mut cluster, &holdings, ["n1", "n4"]).await;
    recover(&mut cluster).await;
    verify_whole(&mut cluster, &holdings, ["n2", "n6"]).await;
}

/// Follows the manual. No request may fail.
async fn upgrade_nodes(cluster: &mut Cluster, names: &[&str]) {
    let mut load = Load::light(cluster);
    for &name in names {
        cluster.stop_nodes(&[name]).await;
        load.advance().await;
        cluster.node(name).binary = BINARY.into();
        cluster.start_nodes(&[name]).await;
        wait_until_settled(cluster).await;
    }
    load.finish(cluster).await;
}

/// Requests may have to be repeated. A job, the pause and the limit from before must outlast it.
async fn upgrade_coordinators(cluster: &mut Cluster) {
    let steering = cluster.run(&["repair", "limit", "900MB/s", "--json"]).await.json();
    cluster.run(&["repair", "pause"]).await.text();
    let drill = cluster.run(&["repair", "start", "n5", "--drill", "--json"]).await.json();

    let mut load = Load::patient(cluster);
    load.advance().await;
    cluster.coordinator.terminate().await;
    for coordinator in cluster.coordinators() {
        coordinator.binary = BINARY.into();
        coordinator.start();
    }
    wait_until_all_are_up(cluster).await;
    load.advance().await;
    load.finish(cluster).await;

    let kept = cluster.status().await.steering;
    assert!(kept.paused);
    assert_eq!(kept.limit_bytes_per_second, steering["limit_bytes_per_second"]);
    cluster.run(&["repair", "resume"]).await.text();
    let id = drill["id"].to_string();
    let report = cluster.run(&["repair", "show", &id, "--wait", "--json"]).await.json();
    assert_ne!(report["columns_rebuilt"], 0);
    wait_until_settled(cluster).await;
}

/// Kills it a little later each time, until its migration has ended.
async fn kill_while_it_migrates(coordinator: &mut Daemon) {
    for delay_ms in (0..).step_by(15) {
        let known = coordinator.log().len();
        let mut output = BufReader::new(coordinator.launch()).lines();
        let listens = tokio::task::spawn_blocking(move || output.next().is_some());
        let started = Instant::now();
        while !coordinator.log()[known..].contains("migrating") && !listens.is_finished() {
            assert!(started.elapsed() < DEADLINE, "{}", coordinator.log());
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        tokio::time::sleep(Duration::from_millis(delay_ms)).await;
        assert!(coordinator.is_running(), "{}", coordinator.log());
        coordinator.kill();
        if listens.await.unwrap() {
            return eprintln!("the migration was killed {} times", delay_ms / 15);
        }
    }
}

/// What an operator may have to do while versions are mixed. No request may fail.
async fn operate(cluster: &mut Cluster, holdings: &mut Holdings, drained: &str) {
    let mut load = Load::light(cluster);
    holdings.change(cluster).await;
    for name in [EARLY_NODES[0], LATE_NODES[0]] {
        replace_disk(cluster, name).await;
        load.advance().await;
    }

    let drain = cluster.run(&["drain", drained, "--wait", "--json"]).await.json();
    assert_ne!(drain["columns_moved"], 0);
    cluster.stop_nodes(&[drained]).await;
    cluster.run(&["forget", drained]).await.text();
    swap_disk(cluster, drained).await;
    wait_until_settled(cluster).await;
    // On a busy machine, endless overwrites would outrun the rebalance, which then rightly gives up.
    let rebalance = cluster.run(&["rebalance", "--json"]).await.json();
    load.advance().await;
    load.finish(cluster).await;
    cluster.run(&["repair", "show", &rebalance["id"].to_string(), "--wait"]).await.text();

    // Today's command, which may meet an old coordinator.
    let scrub = cluster.client_flags.iter().map(String::as_str).chain(["scrub", "--wait"]);
    regrow_harness::run(BINARY, scrub).await.text();
    holdings.verify(cluster).await;
    run_programs(cluster).await;
}

async fn replace_disk(cluster: &mut Cluster, name: &str) {
    cluster.stop_nodes(&[name]).await;
    swap_disk(cluster, name).await;
    wait_until_all_are_up(cluster).await;
    cluster.run(&["repair", "start", name, "--wait"]).await.text();
    wait_until_settled(cluster).await;
    assert!(!cluster.nodes[name].column_files().is_empty());
}

/// The user's program, as built with the old crates and with today's.
async fn run_programs(cluster: &Cluster) {
    let old = regrow_harness::run(release::last().program(), &cluster.client_flags).await.text();
    let new = program::run(&cluster.client_flags).await;
    assert!(old == new, "the codec computes other bytes than the release's");
}

/// As every coordinator sees it.
async fn wait_until_all_are_up(cluster: &Cluster) {
    let mut clients = vec![cluster.client.clone()];
    if !cluster.others.is_empty() {
        clients = (0..=cluster.others.len()).map(|number| cluster.client_of(number)).collect();
    }
    for client in clients {
        eventually("all nodes are up", async || {
            let nodes = client.status().await.ok()?.nodes;
            let up = nodes.iter().filter(|node| node.state == NodeState::Up);
            (up.count() == NODES).then_some(())
        })
        .await;
    }
}

async fn wait_until_settled(cluster: &Cluster) {
    wait_until_all_are_up(cluster).await;
    cluster.wait_until_healthy().await;
}

/// Asserts that no file is damaged, missing or left over, and that all reads without `stopped`.
async fn verify_whole(cluster: &mut Cluster, holdings: &Holdings, stopped: [&str; 2]) {
    wait_until_settled(cluster).await;
    let scrub = cluster.finish(cluster.client.start_scrub().await.unwrap()).await;
    assert_eq!(scrub.state, JobState::Done, "{scrub:#?}");
    assert!(scrub.columns_rebuilt == 0 && scrub.problems.is_empty(), "{scrub:#?}");
    let columns = count_columns(cluster).await + holdings.count_staged_columns();
    eventually("the nodes hold only the objects' columns", async || {
        let files = cluster.nodes.values().flat_map(|node| node.column_files());
        (files.count() == columns).then_some(())
    })
    .await;
    assert_eq!(cluster.status().await.failures_survivable, 2);

    cluster.stop_nodes(&stopped).await;
    cluster.verify().await;
    holdings.verify(cluster).await;
    cluster.start_nodes(&stopped).await;
    wait_until_settled(cluster).await;
}

async fn count_columns(cluster: &Cluster) -> usize {
    let mut columns = BTreeMap::new();
    for pool in cluster.client.pools().await.unwrap() {
        let client = cluster.client.in_pool(pool.name);
        for object in client.list("", None).await.unwrap().objects {
            let segments = client.stat(&object.key).await.unwrap().segments;
            columns.extend(segments.into_iter().map(|segment| (segment.id, segment.columns.len())));
        }
    }
    columns.values().sum()
}

/// Loses the catalog, and restores it from the nodes' files.
async fn recover(cluster: &mut Cluster) {
    let before = cluster.status().await;
    let empty_etcd = cluster.etcd.as_ref().map(|etcd| format!("{}/empty", etcd.url()));
    cluster.coordinators().into_iter().for_each(|daemon| daemon.wipe());
    // With one coordinator, the recovery cannot go to another than the one that has heard all nodes.
    cluster.others.clear();
    if let Some(url) = &empty_etcd {
        cluster.coordinator.set_flag("--catalog", url);
    }
    cluster.coordinator.start();
    wait_for_distrust(cluster, NODES).await;

    let found = cluster.run(&["recover", "--json"]).await.json();
    assert_eq!(found["objects"], before.objects, "{found}");
    for count in ["objects_lost", "degraded_segments", "damaged_files", "unexplained_columns"] {
        assert_eq!(found[count], 0, "{found}");
    }
    let after = cluster.wait_for("it is healthy", |status| status.health == Health::Healthy).await;
    assert_eq!(after.cluster_id, before.cluster_id);
}
