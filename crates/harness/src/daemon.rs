//! One daemon process, which can be killed, frozen and started again.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::command::command;
use crate::{eventually, files_under};

pub struct Daemon {
    binary: PathBuf,
    /// All but `--data` and `--listen`. Changes count from the next start.
    pub arguments: Vec<String>,
    /// Variables that it gets beside the caller's.
    pub environment: Vec<(String, String)>,
    pub data: PathBuf,
    /// Port 0 until the first start, after which it keeps its port.
    pub address: SocketAddr,
    /// Where it serves HTTP, once it has been started with `--http`.
    pub web_url: String,
    log: PathBuf,
    child: Option<Child>,
}

impl Daemon {
    /// It is not started yet. Its log lies beside `data`.
    pub fn new(binary: &Path, arguments: Vec<String>, data: PathBuf, address: SocketAddr) -> Self {
        Self {
            binary: binary.to_owned(),
            arguments,
            environment: Vec::new(),
            log: data.with_extension("log"),
            data,
            address,
            web_url: String::new(),
            child: None,
        }
    }

    /// Returns once it listens.
    pub fn start(&mut self) {
        assert!(self.child.is_none(), "it is running already");
        let mut command = command(&self.binary);
        command
            .envs(self.environment.iter().cloned())
            .args(&self.arguments)
            .args(["--exit-with-stdin", "--listen", &self.address.to_string(), "--data"])
            .arg(&self.data);
        let log = File::options().create(true).append(true).open(&self.log).unwrap();
        let child = self.child.insert(
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log).spawn().unwrap(),
        );
        let mut line = String::new();
        let mut stdout = BufReader::new(child.stdout.take().unwrap());
        stdout.read_line(&mut line).unwrap();
        let address = line
            .trim()
            .strip_prefix("listening on ")
            .unwrap_or_else(|| panic!("it did not start:\n{}", self.log()));
        self.address = address.parse().unwrap();
        if self.arguments.iter().any(|argument| argument == "--http") {
            let line = stdout.lines().next().unwrap().unwrap();
            self.web_url = line.strip_prefix("serving ").unwrap().to_owned();
        }
    }

    /// Sets a flag, from the next start on.
    pub fn set_flag(&mut self, name: &str, value: &str) {
        match self.arguments.iter().position(|argument| argument == name) {
            Some(position) => self.arguments[position + 1] = value.to_owned(),
            None => self.arguments.extend([name, value].map(String::from)),
        }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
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

    pub fn freeze(&self) {
        self.signal(Signal::STOP);
    }

    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.child.as_ref().expect("it is running")), signal).unwrap();
    }

    /// Kills it and removes its data, as when a disk is swapped.
    pub fn wipe(&mut self) {
        self.kill();
        fs::remove_dir_all(&self.data).unwrap();
    }

    /// All that it has logged, over all its starts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn column_files(&self) -> Vec<PathBuf> {
        files_under(&self.data.join("columns"))
    }

    pub fn record_files(&self) -> Vec<PathBuf> {
        files_under(&self.data.join("records"))
    }

    /// A number from `/proc/PID/FILE`, such as `read_bytes` of `io`. Linux only.
    pub fn proc_value(&self, file: &str, field: &str) -> u64 {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.id())).unwrap();
        let line =
            text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap();
        line.split_whitespace().next().unwrap().parse().unwrap()
    }

    /// The most memory that it has held. Linux only.
    pub fn peak_memory_bytes(&self) -> u64 {
        self.proc_value("status", "VmHWM") << 10
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<&str> = log.lines().collect();
            eprintln!(
                "--- {}\n{}",
                self.log.display(),
                lines[lines.len().saturating_sub(25)..].join("\n")
            );
        } else {
            assert!(!log.contains("panicked at crates/"), "a daemon panicked:\n{log}");
        }
    }
}
