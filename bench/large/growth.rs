//! How a coordinator fares as its catalog grows. A recovery from simulated nodes fills that catalog,
//! and eight real nodes take the puts.

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use regrow_catalog::Catalog;
use regrow_catalog::store::{PostgresConfig, PostgresStore};
use regrow_client::{NodeState, RepairOptions};
use regrow_harness::{Cluster, Postgres, Process, data, eventually};

use crate::contents::{Contents, key};
use crate::pairs::{Pairs, median};
use crate::simulated::Simulated;
use crate::{NODES, commits, database, mib, moving, setup};

const REAL_NODES: usize = 8;
const PAIRS: usize = 7;
const REQUESTS: usize = 100;
const RESTARTS: usize = 3;
const OPERATIONS: [&str; 5] = ["put", "get", "list", "delete", "start of a repair"];

struct Store {
    objects: u64,
    cluster: Cluster,
    simulated: Simulated,
    postgres: Postgres,
}

async fn open(postgres: &Postgres) -> Catalog {
    let store = PostgresStore::open(&PostgresConfig::new(postgres.url())).await.unwrap();
    Catalog::new(Arc::new(store))
}

async fn seconds<T>(work: impl Future<Output = T>) -> f64 {
    let started = Instant::now();
    work.await;
    started.elapsed().as_secs_f64()
}

/// The size of the files without a name that a process has open.
fn unnamed_bytes(process: &Process) -> u64 {
    let files = process.descriptors().into_iter().filter_map(|path| path.metadata().ok());
    files.filter(|file| file.is_file() && file.nlink() == 0).map(|file| file.len()).sum()
}

impl Store {
    async fn recovered(objects: u64) -> Self {
        let postgres = database().await;
        // A simulated node has no bytes that a compaction could read.
        let mut cluster = setup(&postgres).flag("--compact", "manual").start(REAL_NODES).await;
        let simulated = Simulated::start(NODES - REAL_NODES, &cluster.coordinator.url()).await;
        cluster.wait_for("all nodes have joined", |status| status.nodes.len() == NODES).await;
        cluster.put("first", 1000).await;
        cluster.coordinator.terminate().await;
        let pool = open(&postgres).await.pools().await.unwrap().remove(0);
        simulated.shared.contents.get_or_init(|| Contents::new(pool, &simulated.rows, objects));
        postgres.primary.sql("DROP OWNED BY regrow").await;

        cluster.coordinator.start();
        let all_wait = format!("{NODES} nodes wait");
        cluster.wait_for(&all_wait, |status| status.warnings.concat().contains(&all_wait)).await;
        let started = Instant::now();
        let (mut recovery, mut scratch_bytes) = (Box::pin(cluster.client.recover()), 0);
        let found = loop {
            match tokio::time::timeout(Duration::from_secs(1), &mut recovery).await {
                Ok(found) => break found.unwrap(),
                Err(_) => scratch_bytes = scratch_bytes.max(unnamed_bytes(&cluster.coordinator)),
            }
        };
        drop(recovery);
        let outcome = (found.objects, found.objects_lost, found.degraded_segments);
        assert_eq!(outcome, (objects + 1, 0, 0), "{found:#?}");
        println!(
            "{objects} objects: recovered in {:.0} s, with at most {} MiB of memory and {} MiB of temporary files",
            started.elapsed().as_secs_f64(),
            mib(cluster.coordinator.peak_memory_bytes()),
            mib(scratch_bytes)
        );
        let store = Self { objects, cluster, simulated, postgres };
        store.settle().await;
        store
    }

    fn pages_listed(&self) -> u64 {
        self.simulated.shared.pages_listed.load(Ordering::Relaxed)
    }

    /// Waits until the leader has taken its inventories, and PostgreSQL has tidied up.
    async fn settle(&self) {
        let mut before = 0;
        while std::mem::replace(&mut before, self.pages_listed()) != before {
            tokio::time::sleep(Duration::from_secs(5)).await;
        }
        self.postgres.primary.sql("VACUUM ANALYZE").await;
        self.postgres.primary.sql("CHECKPOINT").await;
    }

    async fn restart(&mut self) {
        let before = self.pages_listed();
        let mut starts = Vec::new();
        for _ in 0..RESTARTS {
            let cluster = &mut self.cluster;
            cluster.coordinator.terminate().await;
            starts.push(
                seconds(async {
                    cluster.coordinator.start();
                    eventually("it serves", async || cluster.get("first").await.ok()).await
                })
                .await,
            );
            let is_up = |node: &regrow_client::Node| node.state == NodeState::Up;
            cluster.wait_for("it leads", |it| it.leader && it.nodes.iter().all(is_up)).await;
            tokio::time::sleep(Duration::from_secs(5)).await;
        }
        println!(
            "  a coordinator serves {:.2} s after its start; {RESTARTS} new leaders had {} pages of files listed",
            median(starts),
            self.pages_listed() - before
        );
    }

    async fn show_status(&self) {
        let mut times = Vec::new();
        for _ in 0..21 {
            times.push(seconds(self.cluster.status()).await * 1e3);
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        let status = self.cluster.status().await;
        let bytes = self.postgres.primary.sql("SELECT pg_database_size('regrow')").await;
        println!(
            "  {} segments; the database has {:.3} GB; status takes {:.0} ms, and at most {:.0}; {:.2}% of triple failures are fatal",
            status.segments,
            bytes.parse::<f64>().unwrap() / 1e9,
            median(times.clone()),
            times.into_iter().fold(0.0, f64::max),
            100.0 * status.fatal_failure_share.unwrap_or(f64::NAN)
        );
    }

    /// The seconds that each of the [`OPERATIONS`] takes.
    async fn operate(&self) -> [f64; 5] {
        let client = &self.cluster.client;
        let keys = Vec::from_iter((0..REQUESTS).map(|_| key(fastrand::u64(self.objects..1 << 50))));
        let mut times = [0.0; 5];
        for (operation, time) in times.iter_mut().enumerate().take(4) {
            let started = Instant::now();
            for key in &keys {
                match operation {
                    0 => drop(client.put_bytes(key, data(1, 4096)).await.unwrap()),
                    1 => assert_eq!(self.cluster.get(key).await.unwrap().len(), 4096),
                    2 => {
                        // From the first half, so that even the smallest catalog fills the page.
                        let after = format!("{:x}{}", fastrand::u8(..8), &key[1..]);
                        assert!(client.list("", Some(&after)).await.unwrap().objects.len() >= 1000)
                    }
                    _ => client.delete(key).await.unwrap(),
                }
            }
            *time = started.elapsed().as_secs_f64() / REQUESTS as f64;
        }
        times[4] = self.start_a_repair().await;
        times
    }

    /// From the call that asks for the repair of a node that has just gone, until the first helper is asked for a fragment.
    async fn start_a_repair(&self) -> f64 {
        let shelves = &self.simulated.shared.contents.get().unwrap().shelves;
        let holders = (0..shelves.len()).filter(|&node| !shelves[node].1.is_empty());
        let node = fastrand::choice(Vec::from_iter(holders)).unwrap();
        let mut options = RepairOptions::default();
        options.node = Some(self.simulated.rows[node].name.to_string());
        *self.simulated.shared.away.lock().unwrap() = Some(node);
        let client = &self.cluster.client;
        let (started, wanted) = (Instant::now(), self.simulated.shared.fragment_wanted.notified());
        let job = client.start_repair(options).await.unwrap();
        tokio::select! {
            () = wanted => {}
            report = client.watch_job(job.id).finished() => panic!("no helper was asked: {report:#?}"),
        }
        let seconds = started.elapsed().as_secs_f64();
        client.cancel_job(job.id).await.unwrap();
        client.watch_job(job.id).finished().await.unwrap();
        *self.simulated.shared.away.lock().unwrap() = None;
        self.cluster.wait_until_healthy().await;
        seconds
    }
}

pub async fn up_to(most_objects: u64) {
    assert!(
        most_objects >= 2_000_000,
        "a thousandth of the objects must fill two pages of a listing"
    );
    let mut small = Store::recovered(most_objects / 1000).await;
    small.restart().await;
    small.show_status().await;
    for objects in [most_objects / 100, most_objects / 10, most_objects] {
        small.cluster.coordinator.terminate().await;
        let mut large = Store::recovered(objects).await;
        large.restart().await;
        large.show_status().await;
        small.cluster.coordinator.start();
        small.cluster.wait_for("it leads", |status| status.leader).await;
        tokio::time::sleep(Duration::from_secs(5)).await;

        let operate = async |is_large| if is_large { &large } else { &small }.operate().await;
        for (name, pairs) in OPERATIONS.iter().zip(Pairs::measure(PAIRS, operate).await) {
            let [most, ratio, least] = pairs.ratios().map(f64::recip);
            let [own, other] = pairs.medians().map(|seconds| seconds * 1e3);
            println!(
                "  {name}: {ratio:.2} times as long as with {} objects ({least:.2} to {most:.2} in {PAIRS} pairs; {own:.1} ms against {other:.1})",
                small.objects
            );
        }
        println!(
            "  the leader has held at most {} MiB",
            mib(large.cluster.coordinator.peak_memory_bytes())
        );
        if objects == most_objects {
            let Store { cluster, simulated, postgres, .. } = large;
            drop((cluster, simulated, small));
            return commits::rates(&open(&postgres).await).await;
        }
        moving::export_and_import(&large.postgres).await;
    }
}
