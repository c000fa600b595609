//! A cluster of real processes on this machine, for `demo` and `dev`.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use regrow_client::{Client, NodeState, Status};
use regrow_transport::{MASTER_KEYS_FILE, S3_KEYS_FILE, create_master_key, create_s3_key};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::daemon::{LISTENING, S3_AT, SERVING};

const WAIT_TIMEOUT: Duration = Duration::from_secs(60);
const STOP_TIME: Duration = Duration::from_secs(8);

/// Dropping it ends every process, and then removes a temporary directory.
pub struct LocalCluster {
    processes: Vec<(String, Child)>,
    pub root: PathBuf,
    pub url: String,
    /// The status page, if the coordinator was given `--http`.
    pub web_url: Option<String>,
    /// If it was given `--s3`.
    pub s3_url: Option<String>,
    temporary: Option<TempDir>,
}

impl LocalCluster {
    /// Starts a coordinator with `flags`, in `data` or else in a temporary directory. If they have
    /// `--s3`, its keys are in that directory.
    pub async fn start(data: Option<&Path>, flags: &[&str]) -> Result<Self> {
        let temporary = data
            .is_none()
            .then(|| tempfile::Builder::new().prefix("regrow-").tempdir())
            .transpose()
            .with_context(|| {
                format!("cannot make a directory in {}", std::env::temp_dir().display())
            })?;
        let root = data
            .or(temporary.as_ref().map(TempDir::path))
            .expect("one of the two is there")
            .to_owned();
        fs::create_dir_all(&root).with_context(|| format!("cannot make {}", root.display()))?;
        let keys = root.join(S3_KEYS_FILE);
        let keys_flag = format!("--s3-keys={}", keys.display());
        let master_keys = root.join(MASTER_KEYS_FILE);
        create_master_key(&master_keys)?;
        let master_flag = format!("--encryption-keys={}", master_keys.display());
        let mut flags = [flags, &[&master_flag]].concat();
        if flags.contains(&"--s3") {
            create_s3_key(&keys, &root)?;
            flags.push(&keys_flag);
        }
        let mut cluster = Self {
            processes: Vec::new(),
            root,
            url: String::new(),
            web_url: None,
            s3_url: None,
            temporary,
        };
        cluster.url =
            format!("http://{}", cluster.spawn("coordinator", "coordinator", &flags).await?);
        Ok(cluster)
    }

    pub fn client(&self) -> Result<Client> {
        Ok(Client::builder().coordinator(&self.url).build()?)
    }

    /// Starts the nodes with these numbers, and waits until the coordinator has heard them.
    pub async fn add_nodes(&mut self, numbers: impl IntoIterator<Item = usize>) -> Result<()> {
        let names: Vec<_> = numbers.into_iter().map(|number| format!("node{number}")).collect();
        let url = self.url.clone();
        for name in &names {
            self.spawn(
                "node",
                name,
                &["--name", name, "--listen", "127.0.0.1:0", "--coordinator", &url],
            )
            .await?;
        }
        let heard = |status: &Status, name: &String| {
            status.nodes.iter().any(|node| {
                node.name == *name && !matches!(node.state, NodeState::Suspect | NodeState::Dead)
            })
        };
        self.wait_for("the nodes to join", |status| names.iter().all(|name| heard(status, name)))
            .await
    }

    pub async fn wait_for(&self, what: &str, condition: impl Fn(&Status) -> bool) -> Result<()> {
        let client = self.client()?;
        let started = Instant::now();
        loop {
            let status = client.status().await?;
            if condition(&status) {
                return Ok(());
            }
            if started.elapsed() > WAIT_TIMEOUT {
                bail!("gave up waiting for {what}. {}", status.warnings.join("; "));
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    /// The daemons' names and process ids.
    pub fn processes(&self) -> impl Iterator<Item = (&str, u32)> {
        self.processes.iter().map(|(name, child)| (name.as_str(), child.id()))
    }

    /// Has every daemon that still runs read its files again.
    pub fn reload(&mut self) -> Result<()> {
        for (_, child) in &mut self.processes {
            if child.try_wait()?.is_none() {
                kill_process(Pid::from_child(child), Signal::HUP)?;
            }
        }
        Ok(())
    }

    /// Ends a daemon as a crash would.
    pub fn kill(&mut self, name: &str) -> Result<()> {
        for (_, child) in self.processes.iter_mut().filter(|(other, _)| other == name) {
            child.kill()?;
            child.wait()?;
        }
        Ok(())
    }

    /// Returns the address that the daemon listens on.
    async fn spawn(&mut self, kind: &str, name: &str, flags: &[&str]) -> Result<String> {
        let log_path = self.root.join(format!("{name}.log"));
        let mut command = Command::new(std::env::current_exe()?);
        command.args([kind, "--exit-with-stdin", "--data"]).arg(self.root.join(name)).args(flags);
        // Variables that are meant for the user's real cluster must not reach this one.
        for (variable, _) in std::env::vars_os()
            .filter(|(variable, _)| variable.as_encoded_bytes().starts_with(b"REGROW_"))
        {
            command.env_remove(variable);
        }
        let log = File::options().create(true).append(true).open(&log_path);
        let log = log.with_context(|| format!("cannot write {}", log_path.display()))?;
        // In a group of its own it does not get the terminal's Ctrl-C, and is stopped in good order.
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log);
        let mut child = command.spawn().with_context(|| format!("cannot start {name}"))?;
        let stdout = child.stdout.take().expect("it is piped");
        self.processes.push((name.to_owned(), child));

        let mut lines = BufReader::new(tokio::process::ChildStdout::from_std(stdout)?).lines();
        let line = lines.next_line().await?;
        for (flag, start, url) in
            [("--http", SERVING, &mut self.web_url), ("--s3", S3_AT, &mut self.s3_url)]
        {
            if flags.contains(&flag) {
                let next = lines.next_line().await?.unwrap_or_default();
                *url = next.strip_prefix(start).map(String::from);
            }
        }
        match line.as_deref().and_then(|line| line.strip_prefix(LISTENING)) {
            Some(address) => Ok(address.to_owned()),
            None => bail!(
                "{name} did not start: {}",
                fs::read_to_string(log_path)?
                    .lines()
                    .last()
                    .unwrap_or_default()
                    .trim_start_matches("error: ")
            ),
        }
    }
}

impl Drop for LocalCluster {
    fn drop(&mut self) {
        // Data that is kept deserves a clean stop, which the end of standard input asks for.
        let deadline =
            Instant::now() + if self.temporary.is_some() { Duration::ZERO } else { STOP_TIME };
        self.processes.iter_mut().for_each(|(_, child)| child.stdin = None);
        for (_, child) in &mut self.processes {
            while Instant::now() < deadline && matches!(child.try_wait(), Ok(None)) {
                std::thread::sleep(Duration::from_millis(10));
            }
            child.kill().and_then(|()| child.wait()).ok();
        }
    }
}
