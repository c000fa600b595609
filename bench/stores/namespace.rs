//! A network namespace that holds only the benchmark and its stores, so that the kernel's count of
//! its loopback is theirs.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

const INSIDE: &str = "REGROW_BENCH_IN_NAMESPACE";

/// Starts this program again in a new namespace, unless that has happened.
pub fn enter() -> Result<(), String> {
    if std::env::var_os(INSIDE).is_none() {
        let program = std::env::current_exe().map_err(|error| error.to_string())?;
        let mut unshare = Command::new("unshare");
        unshare.arg("--net").arg(program).args(std::env::args().skip(1)).env(INSIDE, "1");
        return Err(format!("cannot run unshare: {}", unshare.exec()));
    }
    match Command::new("ip").args(["link", "set", "lo", "up"]).status() {
        Ok(status) if status.success() => Ok(()),
        _ => Err("cannot start loopback with ip".to_owned()),
    }
}

/// The heartbeats and reports of both stores, which are no part of a refill.
pub async fn idle_bytes_per_second() -> f64 {
    let time = Duration::from_secs(4);
    let before = loopback_bytes();
    tokio::time::sleep(time).await;
    (loopback_bytes() - before) as f64 / time.as_secs_f64()
}

/// All that has crossed loopback, with its TCP and IP headers.
pub fn loopback_bytes() -> u64 {
    let devices = std::fs::read_to_string("/proc/self/net/dev").unwrap();
    let (_, counts) = devices.split_once("lo:").unwrap();
    counts.split_whitespace().next().unwrap().parse().unwrap()
}
