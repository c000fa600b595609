//! Runs the `regrow` command as a user would.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Stdio;

use serde_json::Value;

use crate::DEADLINE;

/// The binary, with none of the caller's `REGROW_*` variables.
pub(crate) fn command(binary: &Path) -> std::process::Command {
    let mut command = std::process::Command::new(binary);
    for (name, _) in
        std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"REGROW_"))
    {
        command.env_remove(name);
    }
    command
}

/// Runs `binary` to its end.
pub async fn run(
    binary: impl AsRef<Path>,
    arguments: impl IntoIterator<Item = impl AsRef<OsStr>>,
) -> Outcome {
    let mut command = tokio::process::Command::from(command(binary.as_ref()));
    command.args(arguments).stdin(Stdio::null()).kill_on_drop(true);
    Outcome::of(&mut command).await
}

#[derive(Debug)]
pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Outcome {
    pub async fn of(command: &mut tokio::process::Command) -> Self {
        let output = tokio::time::timeout(DEADLINE, command.output())
            .await
            .unwrap_or_else(|_| panic!("{command:?} hangs"))
            .unwrap();
        Self {
            code: output.status.code(),
            stdout: output.stdout,
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }

    /// The output of a command that must have succeeded.
    #[track_caller]
    pub fn text(&self) -> String {
        let text = String::from_utf8_lossy(&self.stdout).into_owned();
        assert_eq!(self.code, Some(0), "{text}\n{}", self.stderr);
        text
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text()).expect("the output is one JSON document")
    }

    /// Asserts that the command failed, and said each of `phrases`.
    #[track_caller]
    pub fn fails_with(&self, phrases: &[&str]) {
        assert!(
            matches!(self.code, Some(1 | 2)),
            "{:?}: {}\n{}",
            self.code,
            String::from_utf8_lossy(&self.stdout),
            self.stderr
        );
        for phrase in phrases {
            assert!(self.stderr.contains(phrase), "{phrase:?} is not in {:?}", self.stderr);
        }
    }
}
