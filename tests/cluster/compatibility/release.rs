//! The releases so far, built from git history.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

/// One of the files that describe the releases.
pub fn file(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/release").join(name)
}

pub struct Release {
    pub version: String,
    directory: PathBuf,
}

impl Release {
    /// Its `regrow`.
    pub fn binary(&self) -> PathBuf {
        self.directory.join("regrow")
    }

    /// The user's program, built with its crates. Only the last release has it.
    pub fn program(&self) -> PathBuf {
        self.directory.join("examples/program")
    }

    /// The first release had neither packs nor S3.
    pub fn is_first(&self) -> bool {
        self.version == "0.1.0"
    }
}

pub fn last() -> &'static Release {
    &all()[0]
}

/// The last release, and then the earlier ones.
pub fn all() -> &'static [Release] {
    static BUILT: LazyLock<Vec<Release>> = LazyLock::new(build);
    &BUILT
}

fn build() -> Vec<Release> {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
    let features = cfg!(feature = "etcd").then_some("--all-features");
    let output = Command::new(file("build.sh")).arg(target).args(features).output().unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "cannot build the releases:\n{log}");
    let release = |line: &str| {
        let (version, directory) = line.split_once(' ').unwrap();
        Release { version: version.to_owned(), directory: directory.into() }
    };
    String::from_utf8(output.stdout).unwrap().lines().map(release).collect()
}
