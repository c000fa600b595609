//! One coordinator or node.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::process::{ChildStdout, Stdio};

use crate::command::command;
use crate::{Process, files_under};

pub struct Daemon {
    /// Changes count from the next start.
    pub binary: PathBuf,
    /// All but `--data` and `--listen`. Changes count from the next start.
    pub arguments: Vec<String>,
    /// Variables that it gets beside the caller's.
    pub environment: Vec<(String, String)>,
    pub data: PathBuf,
    /// Port 0 until the first start, after which it keeps its port.
    pub address: SocketAddr,
    /// Where it serves HTTP, once it has been started with `--http`.
    pub web_url: String,
    /// Where it serves S3, once it has been started with `--s3`. It keeps that port too.
    pub s3_url: String,
    /// The network namespace in which it runs.
    pub namespace: Option<String>,
    process: Process,
}

impl Daemon {
    /// It is not started yet. Its log lies beside `data`.
    pub fn new(binary: &Path, arguments: Vec<String>, data: PathBuf, address: SocketAddr) -> Self {
        Self {
            binary: binary.to_owned(),
            arguments,
            environment: Vec::new(),
            process: Process::new(data.with_extension("log")),
            data,
            address,
            web_url: String::new(),
            s3_url: String::new(),
            namespace: None,
        }
    }

    /// Returns at once, with its output.
    pub fn launch(&mut self) -> ChildStdout {
        let mut command =
            command(self.namespace.as_ref().map_or(&self.binary, |_| Path::new("ip")));
        if let Some(namespace) = &self.namespace {
            command.args(["netns", "exec", namespace]).arg(&self.binary);
        }
        command
            .envs(self.environment.iter().cloned())
            .args(&self.arguments)
            .args(["--exit-with-stdin", "--listen", &self.address.to_string(), "--data"])
            .arg(&self.data);
        let child = self.process.spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        child.stdout.take().unwrap()
    }

    /// Returns once it listens.
    pub fn start(&mut self) {
        let mut line = String::new();
        let mut stdout = BufReader::new(self.launch());
        stdout.read_line(&mut line).unwrap();
        let address = line
            .trim()
            .strip_prefix("listening on ")
            .unwrap_or_else(|| panic!("it did not start:\n{}", self.log()));
        self.address = address.parse().unwrap();
        let mut lines = stdout.lines().map(Result::unwrap);
        for (flag, start, url) in
            [("--http", "serving ", &mut self.web_url), ("--s3", "S3 at ", &mut self.s3_url)]
        {
            if self.arguments.iter().any(|argument| argument == flag) {
                *url = lines.next().unwrap().strip_prefix(start).unwrap().to_owned();
            }
        }
        if let Some((_, address)) = self.s3_url.clone().split_once("://") {
            self.set_flag("--s3", address);
        }
    }

    /// Sets a flag, from the next start on.
    pub fn set_flag(&mut self, name: &str, value: &str) {
        match self.arguments.iter().position(|argument| argument == name) {
            Some(position) => self.arguments[position + 1] = value.to_owned(),
            None => self.arguments.extend([name, value].map(String::from)),
        }
    }

    /// Drops a flag and its value, from the next start on.
    pub fn remove_flag(&mut self, name: &str) {
        let position = self.arguments.iter().position(|argument| argument == name).unwrap();
        self.arguments.drain(position..position + 2);
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Kills it and removes its data, as when a disk is swapped.
    pub fn wipe(&mut self) {
        self.kill();
        fs::remove_dir_all(&self.data).unwrap();
    }

    pub fn column_files(&self) -> Vec<PathBuf> {
        files_under(&self.data.join("columns"))
    }

    pub fn record_files(&self) -> Vec<PathBuf> {
        files_under(&self.data.join("records"))
    }
}

impl Deref for Daemon {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Daemon {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
