//! Small files against the last release, and what they cost once they are compacted.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use regrow_client::{Client, JobState};
use regrow_harness::{Cluster, Setup, data, files_under};

use crate::footprint::replace_and_repair;
use crate::network::{self, Network};
use crate::repair::{repair, wait_for_node};
use crate::{BINARY, MIB, TMPFS, paired, setup, transfer};

const REAL_TREE: &str = "/usr/include";
const LONE_REQUESTS: usize = 200;

pub fn release() -> PathBuf {
    let named = std::env::var_os("REGROW_RELEASE_BINARY");
    named.expect("REGROW_RELEASE_BINARY names a release build of the last release").into()
}

/// The last release's and ours, each with its defaults.
async fn both(parent: &Path) -> [Cluster; 2] {
    let start = |binary: PathBuf| {
        let setup = Setup::new(binary, "6+2").batching().variable("REGROW_COMPACT", "auto");
        setup.flag("--delete-grace", "15s").under(parent).start(8)
    };
    [start(release()).await, start(BINARY.into()).await]
}

pub async fn seconds(work: impl Future) -> f64 {
    let started = Instant::now();
    work.await;
    started.elapsed().as_secs_f64()
}

/// Unlike the harness it has no deadline.
async fn run(binary: &Path, flags: &[String], arguments: &[&str]) {
    let mut command = tokio::process::Command::new(binary);
    let output = command.args(flags).args(arguments).output().await.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

fn uniform_tree() -> tempfile::TempDir {
    let tree = tempfile::tempdir().unwrap();
    for number in 0..4000 {
        std::fs::write(tree.path().join(number.to_string()), data(number, 16 << 10)).unwrap();
    }
    tree
}

/// The number of regular files, and their bytes.
fn measure(tree: &Path) -> (usize, u64) {
    let files = files_under(tree).into_iter().map(|path| path.symlink_metadata().unwrap());
    let sizes: Vec<u64> = files.filter(|file| file.is_file()).map(|file| file.len()).collect();
    (sizes.len(), sizes.iter().sum())
}

pub async fn trees() {
    let uniform = uniform_tree();
    for (name, tree) in [("a real tree", Path::new(REAL_TREE)), ("files of 16 KiB", uniform.path())]
    {
        let (count, bytes) = measure(tree);
        println!("{name}: {count} files, {} MB", bytes / 1_000_000);
        let binaries = [release(), BINARY.into()];
        let source = tree.to_str().unwrap();
        // Each put has a new cluster, so that no compaction of one side runs in the other's time.
        let mut clusters = [None, None];
        paired(&format!("put -r of {name}"), 3, async |ours| {
            let side = usize::from(ours);
            clusters[side] = None;
            let setup = Setup::new(&binaries[side], "6+2").batching();
            let cluster = clusters[side].insert(setup.start(8).await);
            rustix::fs::sync();
            seconds(run(&binaries[side], &cluster.client_flags, &["put", "-r", source, "t"])).await
        })
        .await;
        let clusters = clusters.map(Option::unwrap);
        compact(&clusters[1].client).await;
        let nodes = clusters[1].nodes.values().flat_map(|node| files_under(&node.data));
        let on_disk: u64 =
            nodes.filter_map(|path| path.metadata().ok()).map(|file| 512 * file.blocks()).sum();
        println!(
            "  compacted, all files of the nodes take {:.3} x n/k",
            on_disk as f64 * 0.75 / bytes as f64
        );
        paired(&format!("get -r of {name}"), 3, async |ours| {
            let side = usize::from(ours);
            let copy = tempfile::tempdir().unwrap();
            let get = ["get", "-r", "t", copy.path().to_str().unwrap()];
            rustix::fs::sync();
            let time = seconds(run(&binaries[side], &clusters[side].client_flags, &get)).await;
            assert_eq!(measure(copy.path()), (count, bytes));
            time
        })
        .await;
    }
}

pub async fn compact(client: &Client) {
    let job = client.start_compaction(false).await.unwrap();
    let report = client.watch_job(job.id).finished().await.unwrap();
    assert_eq!(report.state, JobState::Done, "{report:#?}");
}

pub async fn lone_and_large() {
    let clusters = both(&std::env::temp_dir()).await;
    let bytes = data(1, 16 << 10);
    for is_put in [true, false] {
        let what =
            format!("{LONE_REQUESTS} lone {}s of 16 KiB", if is_put { "put" } else { "get" });
        let mut rounds = [0, 0];
        paired(&what, 5, async |ours| {
            let side = usize::from(ours);
            let client = &clusters[side].client;
            rounds[side] += 1;
            seconds(async {
                for key in (0..LONE_REQUESTS).map(|number| format!("{}/{number}", rounds[side])) {
                    match is_put {
                        true => drop(client.put_bytes(&key, bytes.clone()).await.unwrap()),
                        false => transfer::get(client, &key).await,
                    }
                }
            })
            .await
        })
        .await;
    }
    drop(clusters);

    let mut clusters = both(Path::new(TMPFS)).await;
    let mut count = 0;
    paired("put of 256 MiB", 7, async |ours| {
        count += 1;
        let key = ((count - 1) / 2).to_string();
        seconds(transfer::put(&clusters[usize::from(ours)].client, &key, 256)).await
    })
    .await;
    paired("get of 256 MiB", 7, async |ours| {
        seconds(transfer::get(&clusters[usize::from(ours)].client, "0")).await
    })
    .await;
    paired("repair of 7 x 256 MiB", 7, async |ours| {
        replace_and_repair(&mut clusters[usize::from(ours)]).await.seconds
    })
    .await;
}

/// The real tree and as many bytes in large objects, each repaired in turn.
pub async fn repair_time() {
    let (_, bytes) = measure(Path::new(REAL_TREE));
    let mut clusters = [setup("6+2").start(8).await, setup("6+2").batching().start(8).await];
    let mib = bytes as usize / MIB;
    for (number, start) in (0..mib).step_by(64).enumerate() {
        transfer::put(&clusters[0].client, &number.to_string(), 64.min(mib - start)).await;
    }
    run(Path::new(BINARY), &clusters[1].client_flags, &["put", "-r", REAL_TREE, "t"]).await;
    compact(&clusters[1].client).await;
    paired("repair of a compacted tree against large objects", 7, async |ours| {
        replace_and_repair(&mut clusters[usize::from(ours)]).await.seconds
    })
    .await;
}

/// All that the coordinator receives during a repair of the real tree.
pub async fn repair_traffic() {
    let flags = "--compact manual --delete-grace 1s --rebuild-on coordinator";
    let mut network = Network::start(flags, 8).await;
    run(Path::new(BINARY), &[], &["put", "-r", REAL_TREE, "t"]).await;
    compact(&network.client).await;
    network.nodes[0].wipe();
    network.nodes[0].start();
    let before = network::received_bytes().unwrap();
    wait_for_node(&network.client, 0, true).await;
    let report = repair(&network.client, Some("n1"), None).await;
    let received = network::received_bytes().unwrap() - before;
    let ratio = received as f64 / (3.5 * report.rebuilt_bytes as f64);
    println!("repair of a compacted tree: the kernel counts {ratio:.3} x (n-1)/r");
}
