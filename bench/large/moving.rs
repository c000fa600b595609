//! How long it takes to move a catalog from one PostgreSQL to another, and how much memory.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use regrow_harness::Postgres;

use crate::{BINARY, database};

async fn run(verb: &str, file: &str, postgres: &Postgres) {
    let (started, mut peak_kib) = (Instant::now(), 0);
    let mut command = Command::new(BINARY);
    command.args(["catalog", verb, file, "--catalog", &postgres.url()]).stdout(Stdio::null());
    let mut child = command.spawn().unwrap();
    while child.try_wait().unwrap().is_none() {
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        peak_kib = peak.map_or(peak_kib, |peak| peak.trim().parse().unwrap());
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    assert!(child.wait().unwrap().success());
    let seconds = started.elapsed().as_secs_f64();
    println!("  {verb}: {seconds:.1} s, with at most {} MiB", peak_kib >> 10);
}

pub async fn export_and_import(source: &Postgres) {
    let target = database().await;
    let file = target.path("export");
    run("export", &file, source).await;
    run("import", &file, &target).await;
}
