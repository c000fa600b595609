//! The last release, built from git history.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

/// One of the files that describe the release.
pub fn file(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/release").join(name)
}

/// Its `regrow`.
pub fn binary() -> PathBuf {
    BUILT.join("regrow")
}

/// The user's program, built with its crates.
pub fn program() -> PathBuf {
    BUILT.join("examples/program")
}

static BUILT: LazyLock<PathBuf> = LazyLock::new(|| {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
    let features = cfg!(feature = "etcd").then_some("--all-features");
    let output = Command::new(file("build.sh")).arg(target).args(features).output().unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "cannot build the last release:\n{log}");
    String::from_utf8(output.stdout).unwrap().trim_end().into()
});
