//! A command never stores or destroys what its user did not mean.

mod get;
mod put;
mod remove;
mod settings;
mod texts;

use std::path::Path;
use std::process::Stdio;

use regrow_harness::{Cluster, Outcome};
use tokio::process::Command;

use crate::BINARY;

/// A program that runs in the cluster's directory, finds `regrow`, and is pointed at the cluster.
fn command(cluster: &Cluster, program: &str) -> Command {
    let directory = Path::new(BINARY).parent().unwrap();
    let mut command = Command::new(program);
    command
        .env_clear()
        .env("PATH", format!("{}:{}", directory.display(), std::env::var("PATH").unwrap()))
        .env("REGROW_COORDINATOR", cluster.urls())
        .current_dir(cluster.path(""))
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true);
    command
}

async fn shell(cluster: &Cluster, script: &str) -> Outcome {
    Outcome::of(command(cluster, "sh").args(["-ec", script])).await
}

/// Asserts that the command succeeded, and warned with `phrase`.
#[track_caller]
fn assert_warns(outcome: &Outcome, phrase: &str) {
    outcome.text();
    let warned = outcome.stderr.starts_with("warning: ") && outcome.stderr.contains(phrase);
    assert!(warned, "{phrase:?} is not in {:?}", outcome.stderr);
}
