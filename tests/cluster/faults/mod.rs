//! Faults of disks, processes, networks and power, and what must follow each.

#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod bad_files;
mod catalog;
#[cfg(target_os = "linux")]
mod catalog_disk;
mod crashes;
mod damage;
mod helpers;
mod last_copy;
mod losses;
#[cfg(target_os = "linux")]
pub mod mounts;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod power;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod preload;
mod promises;
pub mod proxy;
mod recovery;
mod refusals;
mod repeated_recoveries;
mod returns;
mod scrub;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod sick_disks;
mod space;
mod stranded_jobs;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use regrow_client::{Health, NodeState, RepairOptions, Report, Status};
use regrow_harness::{Cluster, Daemon, eventually, files_under};

const KIB: usize = 1 << 10;

/// A grace time that no test outlasts.
const LONG_GRACE: &str = "1h";

/// The shortest grace time at which nodes get the full time to show that they live.
const SHORT_GRACE: &str = "6s";

/// For `verify_whole`, where any nodes may be stopped.
const NOBODY: &[&str] = &[];

/// Brings a node back with an empty disk.
pub async fn swap_disk(cluster: &mut Cluster, name: &str) {
    cluster.node(name).wipe();
    cluster.start_nodes(&[name]).await;
}

pub async fn start_repair(cluster: &Cluster, node: Option<&str>) -> Report {
    let mut options = RepairOptions::default();
    options.node = node.map(String::from);
    cluster.client.start_repair(options).await.unwrap()
}

/// Starts the coordinator again, and waits until it has heard from the running nodes.
async fn start_coordinator(cluster: &mut Cluster) {
    cluster.coordinator.start();
    let running = cluster.running();
    cluster.wait_for_nodes(&running, NodeState::Up).await;
}

/// Waits until the coordinator refuses to trust its catalog, and `nodes` nodes have come to it.
pub async fn wait_for_distrust(cluster: &Cluster, nodes: usize) -> Status {
    let gathered = format!("{nodes} nodes wait for the recovery");
    let status = cluster
        .wait_for("the catalog is distrusted", |status| {
            status.warnings.iter().any(|warning| warning.starts_with(&gathered))
        })
        .await;
    assert_eq!(status.health, Health::Unavailable);
    assert!(status.warnings[0].contains("regrow recover"), "{status:#?}");
    status
}

/// Starts the coordinator on an empty directory, and waits until it has noticed.
pub async fn lose_catalog(cluster: &mut Cluster) {
    cluster.coordinator.wipe();
    cluster.coordinator.start();
    let nodes = cluster.running().len();
    wait_for_distrust(cluster, nodes).await;
}

/// Returns once the coordinator has had the time to do what it was going to do unasked: garbage
/// takes longer to collect than a job takes to start.
pub async fn let_duties_run(cluster: &mut Cluster) {
    cluster.put("marker", 1).await;
    let mut files = Vec::new();
    for index in 0..cluster.holders("marker").await.len() {
        files.push(cluster.column_file("marker", index).await);
    }
    cluster.delete("marker").await;
    let collected = async || files.iter().all(|file| !file.exists()).then_some(());
    eventually("the marker is collected", collected).await;
}

/// A rebuilt or moved column has a new generation in its name, so this shows any such change.
pub fn column_files(cluster: &Cluster) -> Vec<PathBuf> {
    cluster.nodes.values().flat_map(Daemon::column_files).collect()
}

/// Those of columns and of records.
pub fn stored_files(cluster: &Cluster) -> BTreeSet<PathBuf> {
    cluster.nodes.values().flat_map(Daemon::record_files).chain(column_files(cluster)).collect()
}

/// The nodes of each record, by its file's name. One listing, since outdated records go at any time.
fn record_holders(cluster: &Cluster) -> BTreeMap<OsString, Vec<String>> {
    let mut records = BTreeMap::<_, Vec<String>>::new();
    for (name, node) in &cluster.nodes {
        for file in node.record_files() {
            records.entry(file.file_name().unwrap().to_owned()).or_default().push(name.clone());
        }
    }
    records
}

/// A record that has `text` in a key. Just any record might be an old list of disks, which soon goes.
fn record_with(node: &Daemon, text: &str) -> Option<PathBuf> {
    let has_text = |bytes: Vec<u8>| bytes.windows(text.len()).any(|part| part == text.as_bytes());
    node.record_files().into_iter().find(|file| std::fs::read(file).is_ok_and(has_text))
}

/// Starts a compaction, and returns once `changes` files have come or gone, or it has ended.
pub async fn compact_until(cluster: &Cluster, changes: usize) {
    let before = stored_files(cluster);
    let job = cluster.client.start_compaction(false).await.unwrap();
    while stored_files(cluster).symmetric_difference(&before).count() < changes {
        if cluster.client.job(job.id).await.unwrap().state.is_finished() {
            break;
        }
    }
}

/// The files that a node is in the middle of writing.
pub fn drafts(node: &Daemon) -> Vec<PathBuf> {
    files_under(&node.data.join("drafts"))
}

/// How many lines of a log say `event` about `node`.
fn mentions(log: &str, event: &str, node: &str) -> usize {
    let name = format!("node={node} ");
    log.lines().filter(|line| line.contains(event) && line.contains(&name)).count()
}

/// Whether a report names `node` as being at fault, for `cause`.
fn blames(report: &Report, node: &str, cause: &str) -> bool {
    let name = format!("node {node}:");
    report.problems.iter().any(|problem| problem.starts_with(&name) && problem.contains(cause))
}

async fn column_bytes(cluster: &Cluster, key: &str) -> u64 {
    cluster.client.stat(key).await.unwrap().segments[0].columns[0].bytes
}

fn copy_directory(from: &Path, to: &Path) {
    for file in files_under(from) {
        let copy = to.join(file.strip_prefix(from).unwrap());
        std::fs::create_dir_all(copy.parent().unwrap()).unwrap();
        std::fs::copy(file, copy).unwrap();
    }
}
