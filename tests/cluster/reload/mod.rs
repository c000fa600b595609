//! SIGHUP ends no daemon, and makes it read its files again.

mod keys;
mod secrets;

use std::fs;
use std::process::Stdio;

use regrow_harness::{Daemon, Process, eventually, run};
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::{BINARY, setup};

fn reloads(log: &str) -> usize {
    log.matches(": reloaded").count()
}

/// Returns once the daemon has read its files.
pub async fn reload(daemon: &Daemon) {
    let before = reloads(&daemon.log());
    daemon.hang_up();
    eventually("it has reloaded", async || (reloads(&daemon.log()) > before).then_some(())).await;
}

#[tokio::test]
async fn a_daemon_without_secrets_outlives_a_hangup() {
    let mut cluster = setup("rs:2+1").start(3).await;
    reload(&cluster.coordinator).await;
    reload(&cluster.nodes["n1"]).await;
    cluster.put("a", 1000).await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_hangup_during_the_start_is_neither_fatal_nor_lost() {
    for daemon in [&["coordinator"][..], &["node", "--name", "n1", "--coordinator", "127.0.0.1:1"]]
    {
        let directory = tempfile::tempdir().unwrap();
        let token = directory.path().join("node.token");
        run("mkfifo", [&token]).await.text();
        let mut command = std::process::Command::new(BINARY);
        command.env_clear().current_dir(&directory).stdout(Stdio::null()).args(daemon);
        command.args(["--listen", "127.0.0.1:0", "--data", "data", "--secrets", "."]);
        let mut process = Process::new(directory.path().join("log"));
        process.spawn(&mut command);

        // The pipe opens once the daemon reads it, and holds the start up until it is closed.
        let open = async || tokio::net::unix::pipe::OpenOptions::new().open_sender(&token).ok();
        let pipe = eventually("the daemon reads its token", open).await;
        fs::remove_file(&token).unwrap();
        fs::write(&token, "the-second-token-of-two").unwrap();
        process.hang_up();
        pipe.writable().await.unwrap();
        pipe.try_write(b"the-first-token-of-two").unwrap();
        drop(pipe);
        eventually("it has reloaded", async || (reloads(&process.log()) == 1).then_some(())).await;
        process.terminate().await;
    }
}

#[tokio::test]
async fn dev_says_that_it_discards_its_data_and_passes_a_hangup_on() {
    let temporary = tempfile::tempdir().unwrap();
    let mut command = Command::new(BINARY);
    command.args(["dev", "--code", "rs:2+1"]).env("TMPDIR", temporary.path());
    command.args(["--listen", "--http", "--s3"].into_iter().flat_map(|flag| [flag, "127.0.0.1:0"]));
    let mut dev = command.stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let mut lines = BufReader::new(dev.stdout.take().unwrap()).lines();
    while !lines.next_line().await.unwrap().unwrap().contains("data is discarded") {}

    let id = Pid::from_raw(dev.id().unwrap() as i32).unwrap();
    kill_process(id, Signal::HUP).unwrap();
    let root = fs::read_dir(&temporary).unwrap().next().unwrap().unwrap().path();
    for log in ["coordinator.log", "node1.log"] {
        let count = || reloads(&fs::read_to_string(root.join(log)).unwrap());
        eventually("a daemon has reloaded", async || (count() == 1).then_some(())).await;
    }
    kill_process(id, Signal::TERM).unwrap();
    assert!(dev.wait().await.unwrap().success() && !root.exists());
}
