//! Starts clusters of real Regrow processes on loopback, for tests and benchmarks.
//!
//! Everything here panics on failure. A cluster that is dropped during a panic prints the ends of
//! its logs.

mod cluster;
mod command;
mod daemon;
mod etcd;
pub mod paced;
mod postgres;
mod process;
mod setup;
pub mod signing;
mod watchdog;

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bytes::Bytes;
pub use cluster::Cluster;
pub use command::{Outcome, run};
pub use daemon::Daemon;
pub use etcd::{Etcd, EtcdMember};
pub use postgres::{Postgres, PostgresServer};
pub use process::Process;
pub use setup::Setup;

/// Far longer than anything should take, so that a busy machine fails no test.
pub const DEADLINE: Duration = Duration::from_secs(120);

/// A line of master keys, for tests that need only one.
pub const MASTER_KEY: &str =
    "first 8f1c0de3a97b5246e0d19c7f3ab86452c7e9013d5fa2b84691e7c30d5b8fa246\n";

/// A loopback address for one cluster, so that no other can take a port while a daemon restarts.
fn own_host() -> Ipv4Addr {
    if cfg!(target_os = "linux") {
        Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255))
    } else {
        Ipv4Addr::LOCALHOST
    }
}

fn free_addresses(host: Ipv4Addr, count: usize) -> Vec<SocketAddr> {
    let sockets: Vec<_> = (0..count).map(|_| TcpListener::bind((host, 0)).unwrap()).collect();
    sockets.iter().map(|socket| socket.local_addr().unwrap()).collect()
}

/// Bytes that follow from `seed` alone.
pub fn data(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

/// Waits until `check` gives a value.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = check().await {
            return value;
        }
        assert!(started.elapsed() < DEADLINE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// All files under `directory`, in order.
pub fn files_under(directory: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(directory).into_iter().flatten().flatten();
    let expand = |entry: std::fs::DirEntry| {
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            files_under(&entry.path())
        } else {
            vec![entry.path()]
        }
    };
    let mut files: Vec<PathBuf> = entries.flat_map(expand).collect();
    files.sort();
    files
}

/// Flips one bit of a file in place. A negative `offset` counts from the end.
pub fn flip_bit(path: &Path, offset: i64) {
    use std::os::unix::fs::FileExt;
    let file = std::fs::File::options().read(true).write(true).open(path).unwrap();
    let offset = offset.rem_euclid(file.metadata().unwrap().len() as i64) as u64;
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 0x10], offset).unwrap();
}
