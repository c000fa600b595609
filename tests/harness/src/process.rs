//! A process with a log, which can be killed, frozen and started again.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};

use rustix::process::{Pid, Signal, kill_process};

use crate::eventually;

pub struct Process {
    log: PathBuf,
    child: Option<Child>,
}

impl Process {
    pub fn new(log: PathBuf) -> Self {
        Self { log, child: None }
    }

    pub fn spawn(&mut self, command: &mut Command) -> &mut Child {
        assert!(self.child.is_none(), "it is running already");
        let log = File::options().create(true).append(true).open(&self.log).unwrap();
        let child = command.stderr(log).spawn();
        self.child.insert(child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")))
    }

    pub fn is_running(&mut self) -> bool {
        self.child.as_mut().is_some_and(|child| child.try_wait().unwrap().is_none())
    }

    pub fn id(&self) -> u32 {
        self.child.as_ref().expect("it is running").id()
    }

    /// SIGKILL.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().and_then(|()| child.wait()).unwrap();
        }
    }

    /// Ends it with `signal` if it runs, and waits for that.
    pub(crate) fn end_with(&mut self, signal: Signal) {
        if self.is_running() {
            self.signal(signal);
        }
        if let Some(mut child) = self.child.take() {
            child.wait().unwrap();
        }
    }

    /// SIGTERM, which must end it cleanly.
    pub async fn terminate(&mut self) {
        self.signal(Signal::TERM);
        let status = self.exit().await;
        assert!(status.success(), "{status}:\n{}", self.log());
    }

    /// Waits until it ends by itself.
    pub async fn exit(&mut self) -> ExitStatus {
        let mut child = self.child.take().expect("it is running");
        eventually("a daemon exits", async || child.try_wait().unwrap()).await
    }

    pub fn hang_up(&self) {
        self.signal(Signal::HUP);
    }

    pub fn freeze(&self) {
        self.signal(Signal::STOP);
    }

    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.child.as_ref().expect("it is running")), signal).unwrap();
    }

    /// All that it has logged, over all its starts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// A number from `/proc/PID/FILE`, such as `read_bytes` of `io`. Linux only.
    pub fn proc_value(&self, file: &str, field: &str) -> u64 {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.id())).unwrap();
        let line =
            text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap();
        line.split_whitespace().next().unwrap().parse().unwrap()
    }

    /// Its entries in `/proc/PID/fd`. Linux only.
    pub fn descriptors(&self) -> Vec<PathBuf> {
        let entries = fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap();
        entries.flatten().map(|entry| entry.path()).collect()
    }

    /// The most memory that it has held. Linux only.
    pub fn peak_memory_bytes(&self) -> u64 {
        self.proc_value("status", "VmHWM") << 10
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprint!("{}", end_of_log(&self.log));
        } else {
            let log = self.log();
            assert!(!log.contains("panicked at crates/"), "a daemon panicked:\n{log}");
        }
    }
}

pub(crate) fn end_of_log(path: &Path) -> String {
    let log = fs::read(path).unwrap_or_default();
    let log = String::from_utf8_lossy(&log);
    let lines: Vec<&str> = log.lines().collect();
    format!("--- {}\n{}\n", path.display(), lines[lines.len().saturating_sub(25)..].join("\n"))
}
