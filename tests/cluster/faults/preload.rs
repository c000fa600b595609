//! Libraries that are preloaded into daemons, for faults that need no root that way.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use regrow_harness::{Cluster, Daemon, Setup};
use rustix::io::Errno;
use tempfile::TempDir;

/// Builds a library from C in `directory`, and returns the value for `LD_PRELOAD`.
pub fn compile(source: &str, directory: &Path) -> String {
    let source_file = directory.join("preload.c");
    let library = directory.join("preload.so");
    fs::write(&source_file, source).unwrap();
    let mut compiler = Command::new("cc");
    compiler
        .args(["-shared", "-fPIC", "-pthread", "-o"])
        .args([&library, &source_file])
        .arg("-ldl");
    assert!(compiler.status().expect("this test needs a C compiler").success());
    library.to_str().unwrap().to_owned()
}

/// Starts a cluster whose disks can be made sick. The directory must outlive it.
pub async fn start_frail(setup: Setup, nodes: usize) -> (TempDir, Cluster) {
    let directory = tempfile::tempdir().unwrap();
    let library = compile(include_str!("sickness.c"), directory.path());
    (directory, setup.variable("LD_PRELOAD", &library).start(nodes).await)
}

pub enum Sickness<'a> {
    /// Every call on these files fails.
    Files(&'a [PathBuf], Errno),
    /// These files can be read, and not deleted.
    Immutable(&'a [PathBuf]),
    /// Every call on the disk fails.
    Disk(Errno),
    ReadOnly,
    /// Every call hangs on the paths that contain this.
    Hanging(&'a str),
    Cured,
}

pub fn afflict(node: &Daemon, sickness: Sickness) {
    let rule = |calls: &str, errno: Errno, part: &str| {
        format!("{calls} {} {part}\n", errno.raw_os_error())
    };
    let name = |file: &PathBuf| file.strip_prefix(&node.data).unwrap().display().to_string();
    let rules = match sickness {
        Sickness::Files(files, errno) => {
            files.iter().map(|file| rule("all", errno, &name(file))).collect()
        }
        Sickness::Immutable(files) => {
            files.iter().map(|file| rule("write", Errno::PERM, &name(file))).collect()
        }
        Sickness::Disk(errno) => rule("all", errno, "/"),
        Sickness::ReadOnly => rule("write", Errno::ROFS, "/"),
        Sickness::Hanging(part) => format!("all 0 {part}\n"),
        Sickness::Cured => String::new(),
    };
    let draft = node.data.with_extension("sickening");
    fs::write(&draft, rules).unwrap();
    fs::rename(draft, node.data.with_extension("sick")).unwrap();
}
