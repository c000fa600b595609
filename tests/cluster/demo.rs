//! `demo` and `dev` work, and leave nothing behind.

use std::path::Path;
use std::process::Stdio;

use regrow_harness::{Outcome, data, eventually, run};
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::BINARY;

fn command(temporary: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    command.args(arguments).env("TMPDIR", temporary).stdout(Stdio::piped()).kill_on_drop(true);
    command
}

/// The processes whose command line names `directory`. Always none without `/proc`.
fn processes_in(directory: &Path) -> usize {
    let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    let command_lines =
        entries.filter_map(|entry| std::fs::read(entry.path().join("cmdline")).ok());
    command_lines
        .filter(|line| String::from_utf8_lossy(line).contains(directory.to_str().unwrap()))
        .count()
}

async fn line_with(child: &mut Child, phrase: &str) -> String {
    let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
    loop {
        let line = lines.next_line().await.unwrap().expect("it says more");
        if line.contains(phrase) {
            return line;
        }
    }
}

async fn signal(mut child: Child, signal: Signal) -> Option<i32> {
    kill_process(Pid::from_raw(child.id().unwrap() as i32).unwrap(), signal).unwrap();
    child.wait().await.unwrap().code()
}

#[tokio::test]
async fn the_demo_measures_both_codes_on_a_users_file() {
    let temporary = tempfile::tempdir().unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, data(1, 3_000_000)).unwrap();
    let result = Outcome::of(&mut command(
        temporary.path(),
        &["demo", file.path().to_str().unwrap(), "--code", "4+2", "--json"],
    ))
    .await
    .json();
    let ratio = |run: &str| {
        result[run]["helper_payload_bytes"].as_f64().unwrap()
            / result[run]["rebuilt_bytes"].as_f64().unwrap()
    };
    assert_eq!(
        (ratio("repair"), ratio("reed_solomon"), result["bound_ratio"].as_f64()),
        (2.5, 4.0, Some(2.5))
    );
    assert_eq!(
        (processes_in(temporary.path()), std::fs::read_dir(&temporary).unwrap().count()),
        (0, 0)
    );
}

#[tokio::test]
async fn an_interrupted_demo_leaves_nothing_and_a_killed_one_no_process() {
    for (how, exit_code) in [(Signal::INT, Some(130)), (Signal::KILL, None)] {
        let temporary = tempfile::tempdir().unwrap();
        let mut demo = command(temporary.path(), &["demo", "--code", "2+2"]).spawn().unwrap();
        line_with(&mut demo, "stored").await;
        assert!(processes_in(temporary.path()) >= 4 || !cfg!(target_os = "linux"));
        assert_eq!(signal(demo, how).await, exit_code);
        if how == Signal::INT {
            assert_eq!(
                (processes_in(temporary.path()), std::fs::read_dir(&temporary).unwrap().count()),
                (0, 0)
            );
        }
        eventually("the daemons are gone", async || {
            (processes_in(temporary.path()) == 0).then_some(())
        })
        .await;
    }
}

#[tokio::test]
async fn dev_keeps_its_data_from_one_run_to_the_next() {
    let temporary = tempfile::tempdir().unwrap();
    let directory = temporary.path().join("data");
    let file = temporary.path().join("file");
    std::fs::write(&file, "hello").unwrap();
    for arguments in [["put", file.to_str().unwrap(), "a"], ["get", "a", "-"]] {
        let mut dev = command(
            temporary.path(),
            &[
                "dev",
                "--code",
                "2+2",
                "--listen",
                "127.0.0.1:0",
                "--http",
                "127.0.0.1:0",
                "--data",
                directory.to_str().unwrap(),
            ],
        )
        .spawn()
        .unwrap();
        let line = line_with(&mut dev, "is running at").await;
        let url = line
            .split_whitespace()
            .find(|word| word.starts_with("http"))
            .unwrap()
            .trim_end_matches(':');
        let said = run(BINARY, [&arguments[..], &["--coordinator", url]].concat()).await.text();
        assert!(said == "hello" || arguments[0] == "put", "{said}");
        assert_eq!((signal(dev, Signal::INT).await, processes_in(&directory)), (Some(0), 0));
    }
}
