//! A coordinator and its nodes, and a record of what has been stored on them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::path::PathBuf;

use bytes::Bytes;
use regrow_client::{Client, Health, JobState, NodeState, RepairOptions, Report, Status};
use tempfile::TempDir;

use crate::watchdog::Watchdog;
use crate::{Daemon, Etcd, Outcome, Setup, data, eventually};

pub struct Cluster {
    pub coordinator: Daemon,
    /// The coordinators after the first.
    pub others: Vec<Daemon>,
    pub nodes: BTreeMap<String, Daemon>,
    pub client: Client,
    /// What points the command at this cluster.
    pub client_flags: Vec<String>,
    /// What the pool `default` should hold.
    pub objects: BTreeMap<String, Bytes>,
    pub etcd: Option<Etcd>,
    pub(crate) setup: Setup,
    pub(crate) directory: TempDir,
    pub(crate) _watchdog: Option<Watchdog>,
}

impl Cluster {
    /// A place for a test's own files.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// All coordinators, in the order of their numbers.
    pub fn coordinators(&mut self) -> Vec<&mut Daemon> {
        std::iter::once(&mut self.coordinator).chain(&mut self.others).collect()
    }

    /// The value of `--coordinator`.
    pub fn urls(&self) -> String {
        let all = std::iter::once(&self.coordinator).chain(&self.others);
        all.map(Daemon::url).collect::<Vec<_>>().join(",")
    }

    /// A client of one coordinator alone.
    pub fn client_of(&self, number: usize) -> Client {
        let daemon = number.checked_sub(1).map_or(&self.coordinator, |other| &self.others[other]);
        Client::builder().coordinator(daemon.url()).build().unwrap()
    }

    /// Waits until this coordinator leads.
    pub async fn wait_for_lead(&self, number: usize) {
        let client = self.client_of(number);
        let leads = async || client.status().await.ok().filter(|status| status.leader);
        eventually("a coordinator leads", leads).await;
    }

    /// A node that is not started yet, with its data in `directory`.
    pub fn node_daemon(&self, name: &str, directory: &str, flags: &[&str]) -> Daemon {
        let url = self.urls();
        let arguments = ["node", "--name", name, "--coordinator", &url]
            .into_iter()
            .chain(flags.iter().copied())
            .map(String::from);
        let address = SocketAddr::new(self.coordinator.address.ip(), 0);
        let mut node = Daemon::new(
            &self.setup.binary,
            arguments.chain(self.setup.node_flags.clone()).collect(),
            self.path(directory),
            address,
        );
        node.environment = self.setup.environment.clone();
        node
    }

    /// Starts more nodes, and returns their names once they are up.
    pub async fn add_nodes(&mut self, count: usize) -> Vec<String> {
        let mut names = Vec::new();
        for number in self.nodes.len()..self.nodes.len() + count {
            let name = format!("n{}", number + 1);
            let zone = self
                .setup
                .zones
                .iter()
                .cycle()
                .nth(number)
                .map_or(Vec::new(), |zone| vec!["--zone", zone]);
            let mut node = self.node_daemon(&name, &name, &zone);
            node.start();
            self.nodes.insert(name.clone(), node);
            names.push(name);
        }
        self.wait_for_nodes(&names, NodeState::Up).await;
        for client in (1..=self.others.len()).map(|number| self.client_of(number)) {
            let heard = |status: &Status| are(status, &names, NodeState::Up);
            eventually("all have heard", async || client.status().await.ok().filter(heard)).await;
        }
        names
    }

    pub fn node(&mut self, name: &str) -> &mut Daemon {
        self.nodes.get_mut(name).unwrap_or_else(|| panic!("there is no node {name}"))
    }

    /// Stops nodes in good order, so that the coordinator knows at once.
    pub async fn stop_nodes(&mut self, names: &[impl AsRef<str>]) {
        futures::future::join_all(
            self.nodes
                .iter_mut()
                .filter(|(name, _)| names.iter().any(|wanted| wanted.as_ref() == *name))
                .map(|(_, node)| node.terminate()),
        )
        .await;
    }

    /// Starts nodes again, and waits until they are up.
    pub async fn start_nodes(&mut self, names: &[impl AsRef<str>]) {
        let admissions = |cluster: &Self, name: &str| {
            cluster.nodes[name].log().matches("in touch with the coordinator").count()
        };
        let before: Vec<usize> = names.iter().map(|name| admissions(self, name.as_ref())).collect();
        names.iter().for_each(|name| self.node(name.as_ref()).start());
        // The state alone could still be that of the process before.
        for (name, before) in names.iter().zip(before) {
            eventually("a node is admitted", async || {
                (admissions(self, name.as_ref()) > before).then_some(())
            })
            .await;
        }
    }

    /// The nodes whose processes are running.
    pub fn running(&mut self) -> Vec<String> {
        self.nodes
            .iter_mut()
            .filter_map(|(name, node)| node.is_running().then(|| name.clone()))
            .collect()
    }

    /// Runs the command against this cluster.
    pub async fn run(&self, arguments: &[&str]) -> Outcome {
        crate::run(
            &self.setup.binary,
            self.client_flags.iter().map(String::as_str).chain(arguments.iter().copied()),
        )
        .await
    }

    pub async fn status(&self) -> Status {
        eventually("the coordinator answers", async || self.client.status().await.ok()).await
    }

    pub async fn wait_for(&self, what: &str, condition: impl Fn(&Status) -> bool) -> Status {
        eventually(what, async || Some(self.status().await).filter(&condition)).await
    }

    pub async fn wait_for_nodes(&self, names: &[impl AsRef<str>], state: NodeState) {
        self.wait_for(&format!("nodes are {state}"), |status| are(status, names, state)).await;
    }

    /// Waits until nothing is degraded and no job is left.
    pub async fn wait_until_healthy(&self) {
        let settled = async || {
            self.status().await.health == Health::Healthy
                && self
                    .client
                    .jobs()
                    .await
                    .is_ok_and(|jobs| jobs.iter().all(|job| job.state.is_finished()))
        };
        eventually("the cluster is healthy", async || settled().await.then_some(())).await;
    }

    /// Stores bytes that no other call has stored, and remembers them.
    pub async fn put(&mut self, key: &str, length: usize) -> Bytes {
        let earlier = self.objects.get(key).map_or(&[][..], |old| &old[..old.len().min(16)]);
        let seed = key
            .bytes()
            .chain(earlier.iter().copied())
            .fold(length as u64, |seed, byte| seed.wrapping_mul(257).wrapping_add(byte.into()));
        let bytes = data(seed, length);
        self.client.put_bytes(key, bytes.clone()).await.unwrap();
        self.objects.insert(key.to_owned(), bytes.clone());
        bytes
    }

    /// Stores `count` objects named `PREFIX0` and so on, several at a time.
    pub async fn put_many(&mut self, prefix: &str, count: usize, length: usize) {
        use futures::StreamExt;
        let client = &self.client;
        let first_seed = self.objects.len() as u64;
        let puts = futures::stream::iter(0..count).map(|number| async move {
            let key = format!("{prefix}{number}");
            let bytes = data(first_seed + number as u64, length);
            client.put_bytes(&key, bytes.clone()).await.unwrap();
            (key, bytes)
        });
        let stored: Vec<_> = puts.buffer_unordered(16).collect().await;
        self.objects.extend(stored);
    }

    pub async fn delete(&mut self, key: &str) {
        self.client.delete(key).await.unwrap();
        self.objects.remove(key);
    }

    pub async fn get(&self, key: &str) -> Result<Vec<u8>, regrow_client::Error> {
        self.client.get(key).await?.into_vec().await
    }

    /// The node of each column of the first segment of `key`.
    pub async fn holders(&self, key: &str) -> Vec<String> {
        self.client.stat(key).await.unwrap().segments[0]
            .columns
            .iter()
            .map(|column| column.node.clone())
            .collect()
    }

    /// The file of one column of the first segment of `key`.
    pub async fn column_file(&self, key: &str, index: usize) -> PathBuf {
        let segment = self.client.stat(key).await.unwrap().segments.remove(0);
        let start = format!("{}.{index}.", segment.id);
        let files = self.nodes[&segment.columns[index].node].column_files().into_iter();
        files
            .filter(|path| path.file_name().unwrap().to_str().unwrap().starts_with(&start))
            .max_by_key(|path| (path.as_os_str().len(), path.clone()))
            .unwrap()
    }

    /// The final report of a job.
    pub async fn finish(&self, job: Report) -> Report {
        tokio::time::timeout(crate::DEADLINE, self.client.watch_job(job.id).finished())
            .await
            .expect("the job ends")
            .unwrap()
    }

    /// Repairs what one node or all have lost, which must succeed.
    pub async fn repair(&self, node: Option<&str>) -> Report {
        let mut options = RepairOptions::default();
        options.node = node.map(String::from);
        let report = self.finish(self.client.start_repair(options).await.unwrap()).await;
        assert_eq!(report.state, JobState::Done, "{report:#?}");
        report
    }

    /// Runs a compaction, which must succeed.
    pub async fn compact(&self) -> Report {
        let report = self.finish(self.client.start_compaction(false).await.unwrap()).await;
        assert_eq!(report.state, JobState::Done, "{report:#?}");
        report
    }

    /// Asserts that the pool `default` holds exactly the remembered objects.
    pub async fn verify(&self) {
        use futures::StreamExt;
        let mut listed: Vec<String> = Vec::new();
        loop {
            let page = self.client.list("", listed.last().map(String::as_str)).await.unwrap();
            listed.extend(page.objects.into_iter().map(|object| object.key));
            if !page.more {
                break;
            }
        }
        assert!(
            listed.iter().eq(self.objects.keys()),
            "{listed:?} are listed, not {:?}",
            self.objects.keys()
        );
        let check = async |(key, bytes): (&String, &Bytes)| {
            assert!(self.get(key).await.unwrap() == bytes[..], "{key} differs")
        };
        futures::stream::iter(&self.objects).for_each_concurrent(8, check).await;
    }

    /// Asserts that every object reads back with r more nodes stopped, none of them in `spared`,
    /// so that the columns on those are needed. The stopped nodes stay so.
    pub async fn verify_whole(&mut self, spared: &[impl AsRef<str>]) {
        let parity: usize = self.setup.code.rsplit('+').next().unwrap().parse().unwrap();
        let mut others = self.running();
        others.retain(|name| spared.iter().all(|spared| spared.as_ref() != name));
        others.sort_by_cached_key(|name| std::cmp::Reverse(self.nodes[name].column_files().len()));
        self.stop_nodes(&others[..parity]).await;
        self.verify().await;
    }

    /// Waits until the running nodes hold exactly the column files that the catalog places on them.
    pub async fn wait_for_no_garbage(&mut self) {
        let running = self.running();
        let tidy = async || {
            let mut segments = BTreeSet::new();
            let status = self.status().await;
            for key in self.objects.keys() {
                segments.extend(
                    self.client
                        .stat(key)
                        .await
                        .unwrap()
                        .segments
                        .into_iter()
                        .map(|segment| segment.id),
                );
            }
            let exact = |node: &regrow_client::Node| {
                self.nodes[&node.name].column_files().len() as u64 == node.columns
            };
            (status.segments == segments.len() as u64
                && status.nodes.iter().filter(|node| running.contains(&node.name)).all(exact))
            .then_some(())
        };
        eventually("the space has come back", tidy).await;
    }
}

fn are(status: &Status, names: &[impl AsRef<str>], state: NodeState) -> bool {
    let is = |name: &str| status.nodes.iter().any(|node| node.name == name && node.state == state);
    names.iter().all(|name| is(name.as_ref()))
}
