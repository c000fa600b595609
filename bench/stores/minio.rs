//! MinIO in one process, with a directory on each disk. So no column crosses a socket.

use std::fs;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::{LocalBoxFuture, ready};
use regrow_harness::{Process, files_under};
use tempfile::TempDir;

use crate::disks::Disks;
use crate::store::{ACCESS_KEY, CodedStore, Refill, SECRET_KEY, Shape, Store, Traffic};
use crate::volumes::{Volume, run};
use crate::workload::{BUCKET, create_bucket};

const ADDRESS: &str = "127.0.0.1:9000";
const SAMPLE_INTERVAL: Duration = Duration::from_millis(20);
/// Far longer than any step takes.
const DEADLINE: Duration = Duration::from_secs(900);

pub struct MinIo {
    _server: Process,
    disks: Disks,
    _directory: TempDir,
}

async fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < DEADLINE, "gave up waiting until {what}");
        tokio::time::sleep(SAMPLE_INTERVAL).await;
    }
}

impl MinIo {
    pub async fn start(shape: Shape) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let disks = Disks::formatted("minio", shape.disks());
        let mut command = Command::new("minio");
        command.args(["server", "--address", ADDRESS, "--certs-dir"]).arg(directory.path());
        command.args(disks.volumes.iter().map(Volume::path)).stdout(Stdio::null());
        command.envs([("MINIO_ROOT_USER", ACCESS_KEY), ("MINIO_ROOT_PASSWORD", SECRET_KEY)]);
        command.envs([("MINIO_UPDATE", "off"), ("MINIO_BROWSER", "off")]);
        command.env("MINIO_STORAGE_CLASS_STANDARD", format!("EC:{}", shape.r));
        let mut server = Process::new(directory.path().join("minio.log"));
        disks.admit(server.spawn(&mut command).id());
        create_bucket(ADDRESS).await;
        Self { _server: server, disks, _directory: directory }
    }

    /// MinIO looks for empty disks every few seconds, and marks one with a file while it fills it.
    /// Only that time counts.
    async fn refill_first_disk(&self) -> Refill {
        let disk = self.disks.volumes[0].path();
        let count_files = || files_under(&disk.join(BUCKET)).len();
        let files = count_files();
        self.disks.volumes[0].wipe();
        self.empty_cache();
        let mark = disk.join(".minio.sys/buckets/.healing.bin");
        let is_healing = || fs::read(&mark).is_ok_and(|state| !has_finished(&state));
        let mut before = Traffic::so_far(&self.disks);
        wait_until("MinIO finds the empty disk", || {
            is_healing() || {
                before = Traffic::so_far(&self.disks);
                false
            }
        })
        .await;
        let started = Instant::now();
        wait_until("MinIO has filled the disk", || !is_healing()).await;
        let seconds = started.elapsed().as_secs_f64();
        let traffic = Traffic::since(&self.disks, before);
        assert_eq!(count_files(), files);
        Refill { seconds, traffic }
    }
}

/// The state is a map in MessagePack, where 0xc3 is true.
fn has_finished(state: &[u8]) -> bool {
    let finished = b"Finished\xc3";
    state.windows(finished.len()).any(|window| window == finished)
}

impl Store for MinIo {
    fn address(&self) -> String {
        ADDRESS.to_owned()
    }
}

impl CodedStore for MinIo {
    fn has_network(&self) -> bool {
        false
    }

    /// With the directory that each object has on each disk.
    fn disk_bytes(&self) -> u64 {
        let buckets = self.disks.volumes.iter().map(|volume| volume.path().join(BUCKET));
        let sizes = run(Command::new("du").args(["--summarize", "--block-size=1"]).args(buckets));
        let size = |line: &str| line.split_whitespace().next().unwrap().parse::<u64>().unwrap();
        sizes.lines().map(size).sum()
    }

    fn refill(&mut self) -> LocalBoxFuture<'_, Refill> {
        self.refill_first_disk().boxed_local()
    }

    /// A file takes the place of its directory, which MinIO would otherwise make again and fill.
    fn stop_second_disk(&mut self) -> LocalBoxFuture<'_, ()> {
        let disk = self.disks.volumes[1].path();
        fs::rename(&disk, disk.with_extension("away")).and_then(|()| fs::write(disk, "")).unwrap();
        ready(()).boxed_local()
    }
}
