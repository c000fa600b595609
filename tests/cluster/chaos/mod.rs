//! Clients work against a model while processes are killed and frozen, and disks fail and return.
//!
//! The seed fixes the faults and each client's requests, but not how the system interleaves them.

mod episode;
mod harm;
mod model;
mod s3;
mod watch;
mod workload;

use std::collections::BTreeSet;
use std::env;
use std::time::{Duration, Instant};

use episode::Episode;
use regrow_harness::{Cluster, DEADLINE, Daemon, Setup, eventually, files_under};
use watch::Watch;
pub use workload::Workload;

const DATA: usize = 3;
const PARITY: usize = 2;
/// Two more than the code needs, so that columns also move between nodes.
const NODES: usize = 7;

fn number(variable: &str) -> Option<u64> {
    env::var(variable).ok().map(|text| text.parse().expect("the variable is a number"))
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn on_sled_no_write_is_lost_no_byte_is_wrong_and_no_space_leaks() {
    run(|setup| setup).await
}

#[cfg(feature = "etcd")]
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn on_etcd_no_write_is_lost_no_byte_is_wrong_and_no_space_leaks() {
    run(|setup| setup.on_etcd(3, 2)).await
}

async fn run(catalog: fn(Setup) -> Setup) {
    let seed = number("REGROW_CHAOS_SEED").unwrap_or_else(|| fastrand::u64(..));
    let length = Duration::from_secs(number("REGROW_CHAOS_SECONDS").unwrap_or(12));
    let binary = env::var("REGROW_CHAOS_BINARY").unwrap_or_else(|_| crate::BINARY.to_owned());
    eprintln!("REGROW_CHAOS_SEED={seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    let setup = Setup::new(binary, &format!("{DATA}+{PARITY}"))
        .automatic("3s")
        .batching()
        .flag("--compact", "auto")
        .s3(crate::s3::KEYS)
        .flag("--s3-part-size", "1")
        .flag("--upload-expiry", "10s")
        .flag("--segment-size", "256KiB");
    let mut cluster = catalog(setup).start(NODES).await;

    let mut load = Workload::start(&cluster, &mut random);
    load.advance().await;
    cluster.nodes.values().for_each(harm::back_up);
    let mut watch = Watch::default();
    let started = Instant::now();
    while started.elapsed() < length {
        let workload = &load.workload;
        Episode { cluster: &mut cluster, workload, watch: &mut watch, random: random.fork() }
            .run()
            .await;
        load.check();
        // A coordinator that restarts gets to choose the other way to rebuild.
        let rebuilder = random.choice(["coordinator", "target"]).unwrap();
        cluster.coordinators().into_iter().for_each(|it| it.set_flag("--rebuild-on", rebuilder));
    }
    load.finish(&mut cluster).await;
    watch.hold_until_whole(&cluster).await;
    eprintln!("failures_survivable was too high for at most {:?}", watch.longest_overstatement);
    cluster.wait_for_no_garbage().await;
    eprintln!("{} objects are left", cluster.objects.len());

    let mut stopped = cluster.running();
    random.shuffle(&mut stopped);
    cluster.stop_nodes(&stopped[..PARITY]).await;
    for (key, bytes) in &cluster.objects {
        let read =
            eventually("a key is readable without r nodes", async || cluster.get(key).await.ok());
        assert!(read.await == bytes[..], "{key} differs");
    }
    cluster.start_nodes(&stopped[..PARITY]).await;

    for key in std::mem::take(&mut cluster.objects).keys() {
        let gone = async || {
            cluster.client.delete(key).await.ok();
            lacks(&cluster, key).await.then_some(())
        };
        eventually("a key is deleted", gone).await;
    }
    wait_until_empty(&cluster).await;
}

async fn lacks(cluster: &Cluster, key: &str) -> bool {
    let stat = cluster.client.stat(key).await;
    stat.is_err_and(|error| error.kind() == regrow_client::ErrorKind::NotFound)
}

/// With every object deleted, only the records of the pool and of the list of disks may stay.
/// Requests that copy one at the same time can leave more than r + 1 copies.
async fn wait_until_empty(cluster: &Cluster) {
    let files = |node: &Daemon| {
        [node.column_files(), node.record_files(), files_under(&node.data.join("drafts"))].concat()
    };
    let started = Instant::now();
    loop {
        let left: Vec<_> = cluster.nodes.values().flat_map(files).collect();
        let records: BTreeSet<_> = left.iter().map(|path| path.file_name()).collect();
        if left.len() >= 2 * (PARITY + 1)
            && records.len() == 2
            && cluster.status().await.segments == 0
        {
            return;
        }
        assert!(started.elapsed() < DEADLINE, "space has leaked: {left:#?}");
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}
