//! Looks at the nodes' directories while faults last, and checks two invariants against them.
//!
//! No deletion takes the last copy within reach of a live segment's column. And
//! `failures_survivable` is not above the truth for longer than detection takes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use regrow_client::{Client, ErrorKind, Health, JobKind, Object, Segment};
use regrow_harness::{Cluster, DEADLINE, eventually, files_under};

use super::harm::aside;
use super::{DATA, PARITY};

const INTERVAL: Duration = Duration::from_millis(250);
/// Several times what detection takes, so that a busy machine fails no run.
const DETECTION_LIMIT: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Column {
    segment: String,
    index: String,
}

/// Column files by their paths.
type Census = BTreeMap<PathBuf, Column>;

#[derive(Default)]
pub struct Watch {
    /// The nodes whose files are out of reach.
    away: BTreeSet<String>,
    /// The files of the others.
    census: Census,
    /// Files whose deletion may have been ordered before a fault took their duplicate.
    excused: BTreeSet<PathBuf>,
    /// Columns whose files may have been removed one by one, which only a read or a scrub notices.
    unscrubbed: BTreeSet<Column>,
    /// By segment, a last copy that was deleted. Such a segment must never be found live.
    bereft: BTreeMap<String, PathBuf>,
    /// The live objects, as last listed.
    objects: BTreeMap<String, (Object, Vec<Segment>)>,
    /// The latest compaction, if it had ended when they were listed.
    last_compaction: Option<u64>,
    pub longest_overstatement: Duration,
}

fn columns_in(directory: &Path) -> Census {
    let describe = |path: PathBuf| {
        let mut parts = path.file_name().unwrap().to_str().unwrap().split('.').map(String::from);
        let column = Column { segment: parts.next().unwrap(), index: parts.next().unwrap() };
        (path, column)
    };
    files_under(&directory.join("columns")).into_iter().map(describe).collect()
}

impl Watch {
    /// To be called when a fault has stopped a node, and before it changes any of its files.
    pub fn excuse_duplicates(&mut self, cluster: &mut Cluster) {
        let mut copies = BTreeMap::<Column, usize>::new();
        let mut exposed = Census::new();
        for node in cluster.nodes.values_mut() {
            let directory = if node.data.exists() { node.data.clone() } else { aside(node) };
            for (path, column) in columns_in(&directory) {
                *copies.entry(column.clone()).or_default() += 1;
                // An order does not outlive the node's process.
                if node.is_running() {
                    exposed.insert(node.data.join(path.strip_prefix(&directory).unwrap()), column);
                }
            }
        }
        // What has gone since the last look is judged now, while the victim's files still count.
        self.census
            .retain(|path, column| exposed.contains_key(path) || !copies.contains_key(column));
        exposed.retain(|_, column| copies[column] > 1);
        self.excused.extend(exposed.into_keys());
    }

    /// To be called before single files of a node are damaged. Its columns count until `scrubbed`.
    pub fn await_scrub(&mut self, directory: &Path) {
        self.unscrubbed.extend(columns_in(directory).into_values());
    }

    pub fn scrubbed(&mut self) {
        self.unscrubbed.clear();
    }

    /// Takes a node's files as they are after the test itself has changed or moved them.
    pub fn reset(&mut self, cluster: &Cluster, name: &str, is_away: bool) {
        let directory = &cluster.nodes[name].data;
        self.census.retain(|path, _| !path.starts_with(directory));
        if is_away {
            self.away.insert(name.to_owned());
        } else {
            self.away.remove(name);
            self.census.extend(columns_in(directory));
        }
    }

    fn take_census(&self, cluster: &Cluster) -> Census {
        let present = cluster.nodes.iter().filter(|(name, _)| !self.away.contains(*name));
        present.flat_map(|(_, node)| columns_in(&node.data)).collect()
    }

    fn look_at_files(&mut self, cluster: &Cluster) {
        let census = self.take_census(cluster);
        let columns: BTreeSet<&Column> = census.values().collect();
        let mut missed = std::mem::take(&mut self.census);
        missed.retain(|path, column| !columns.contains(column) && !self.excused.contains(path));
        // A census takes time, and can miss a column that moves meanwhile.
        let second = if missed.is_empty() { Census::new() } else { self.take_census(cluster) };
        for (path, column) in missed {
            if !second.values().any(|found| *found == column) {
                self.bereft.insert(column.segment, path);
            }
        }
        self.census = census;
    }

    async fn list_objects(&mut self, client: &Client) -> Option<()> {
        let page = client.list("", None).await.ok()?;
        assert!(!page.more, "the workload's keys fit one page");
        // A compaction moves an object and leaves its description as it was. Its old pack goes later.
        let jobs = client.jobs().await.ok()?;
        let compactions = jobs.iter().filter(|job| job.kind == JobKind::Compact);
        let latest = compactions.clone().map(|job| job.id).max();
        let is_compacting = compactions.into_iter().any(|job| !job.state.is_finished());
        let settled = latest.filter(|_| !is_compacting);
        if std::mem::replace(&mut self.last_compaction, settled) != latest {
            self.objects.clear();
        }
        self.objects.retain(|_, (known, _)| page.objects.contains(known));
        for object in page.objects {
            if !self.objects.contains_key(&object.key) {
                match client.stat(&object.key).await {
                    Ok(stat) => {
                        drop(self.objects.insert(object.key.clone(), (object, stat.segments)))
                    }
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    Err(_) => return None,
                }
            }
        }
        Some(())
    }

    fn live_segments(&self) -> impl Iterator<Item = &String> {
        self.objects.values().flat_map(|(_, segments)| segments).map(|segment| &segment.id)
    }

    /// Returns the most failures that the files within reach survive. `None` without a catalog.
    async fn look(&mut self, cluster: &Cluster) -> Option<i32> {
        self.list_objects(&cluster.client).await?;
        let earlier: BTreeSet<String> = self.live_segments().cloned().collect();
        self.look_at_files(cluster);
        // Objects come and go during a census. What is live now was so when its files were deleted.
        self.list_objects(&cluster.client).await?;
        if let Some(path) = self.live_segments().find_map(|segment| self.bereft.get(segment)) {
            panic!("{path:?} was deleted, and no other copy of that column was within reach");
        }
        let mut counts = BTreeMap::<&String, i32>::new();
        for column in self.census.values().chain(&self.unscrubbed).collect::<BTreeSet<_>>() {
            *counts.entry(&column.segment).or_default() += 1;
        }
        let margin = |segment| counts.get(segment).copied().unwrap_or(0) - DATA as i32;
        let lasting = self.live_segments().filter(|segment| earlier.contains(*segment));
        Some(lasting.map(margin).min().unwrap_or(PARITY as i32))
    }

    /// Keeps looking for `pause`, and then until no coordinator claims more than the truth, which it
    /// returns.
    pub async fn hold(&mut self, cluster: &Cluster, pause: Duration) -> i32 {
        let started = Instant::now();
        let clients: Vec<_> = (0..=cluster.others.len()).map(|it| cluster.client_of(it)).collect();
        let mut overstated_since = None;
        loop {
            if let Some((claim, truth)) =
                highest_claim(&clients).await.zip(self.look(cluster).await)
            {
                if claim > truth {
                    let length = overstated_since.get_or_insert_with(Instant::now).elapsed();
                    assert!(length < DETECTION_LIMIT, "it claims {claim}, and survives {truth}");
                    self.longest_overstatement = self.longest_overstatement.max(length);
                } else if started.elapsed() >= pause {
                    return truth;
                } else {
                    overstated_since = None;
                }
            }
            assert!(started.elapsed() < DEADLINE, "the coordinators do not answer");
            tokio::time::sleep(INTERVAL).await;
        }
    }

    pub async fn hold_until_whole(&mut self, cluster: &Cluster) {
        let is_whole = async || {
            let has_all = self.hold(cluster, Duration::ZERO).await == PARITY as i32;
            if has_all && cluster.status().await.health == Health::Healthy {
                return Some(());
            }
            tokio::time::sleep(INTERVAL).await;
            None
        };
        eventually("every column is back", is_whole).await;
        cluster.wait_until_healthy().await;
    }

    pub async fn end_episode(&mut self, cluster: &Cluster) {
        self.hold(cluster, Duration::ZERO).await;
        self.excused.clear();
    }
}

async fn highest_claim(clients: &[Client]) -> Option<i32> {
    let mut highest = None;
    for client in clients {
        highest = highest.max(Some(client.status().await.ok()?.failures_survivable));
    }
    highest
}
