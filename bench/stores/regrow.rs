//! Regrow on its default flags.

use std::os::unix::fs::{MetadataExt, symlink};
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use regrow_client::{JobKind, JobState, Report};
use regrow_harness::{Cluster, DEADLINE, Daemon, Setup, eventually};

use crate::disks::Disks;
use crate::store::{ACCESS_KEY, CodedStore, Refill, SECRET_KEY, Shape, Store, Traffic};
use crate::workload::create_bucket;

const SAMPLE_INTERVAL: Duration = Duration::from_millis(20);

pub struct Regrow {
    cluster: Cluster,
    /// The last is the coordinator's.
    disks: Disks,
}

impl Regrow {
    pub async fn start(shape: Shape) -> Self {
        let disks = Disks::formatted("regrow", shape.disks() + 1);
        let setup = Setup::new(env!("CARGO_BIN_EXE_regrow"), &shape.to_string()).by_default();
        let mut cluster = setup.s3(&format!("{ACCESS_KEY} {SECRET_KEY} admin")).start(0).await;
        cluster.coordinator.wipe();
        let names = (1..=shape.disks()).map(|number| format!("n{number}"));
        for (name, volume) in names.chain(["coordinator".to_owned()]).zip(&disks.volumes) {
            symlink(volume.path(), cluster.path(&name)).unwrap();
        }
        cluster.coordinator.start();
        cluster.add_nodes(shape.disks()).await;
        let daemons = cluster.nodes.values().chain([&cluster.coordinator]);
        daemons.for_each(|daemon| disks.admit(daemon.id()));
        let store = Self { cluster, disks };
        create_bucket(&store.address()).await;
        store
    }

    /// It may begin a compaction by itself, which should not fall in the time of a round.
    pub async fn wait_until_idle(&self) {
        self.cluster.wait_until_healthy().await
    }

    /// Settles the objects now, as the cluster would later. Returns the seconds of all compactions
    /// so far, without the idle wait of this one before it may delete the old data.
    pub async fn compact(&self) -> f64 {
        let cluster = &self.cluster;
        self.wait_until_idle().await;
        let earlier: f64 = cluster.client.jobs().await.unwrap().iter().map(|job| job.seconds).sum();
        let started = Instant::now();
        let mut job = cluster.client.start_compaction(false).await.unwrap();
        let (mut seconds, mut rewritten) = (0.0, 0);
        while !job.state.is_finished() {
            tokio::time::sleep(SAMPLE_INTERVAL).await;
            job = cluster.client.job(job.id).await.unwrap();
            if job.compacted_objects > rewritten {
                (seconds, rewritten) = (started.elapsed().as_secs_f64(), job.compacted_objects);
            }
        }
        assert_eq!(job.state, JobState::Done, "{job:#?}");
        eventually("the old data is gone", async || {
            let segments = cluster.status().await.segments;
            let has_no_more = |node: &Daemon| node.column_files().len() as u64 == segments;
            cluster.nodes.values().all(has_no_more).then_some(())
        })
        .await;
        earlier + seconds
    }

    async fn repairs_after(&self, job: u64) -> Vec<Report> {
        let mut jobs = self.cluster.client.jobs().await.unwrap();
        jobs.retain(|it| it.id > job && it.kind == JobKind::Repair);
        jobs
    }

    /// The time starts when the cluster lists a repair, and ends when it has told of its end.
    async fn refill_first_node(&mut self) -> Refill {
        let jobs = self.cluster.client.jobs().await.unwrap();
        let last_job = jobs.iter().map(|job| job.id).max().unwrap_or(0);
        let columns = self.cluster.node("n1").column_files().len();
        self.cluster.node("n1").kill();
        self.disks.volumes[0].wipe();
        self.empty_cache();
        let before = Traffic::so_far(&self.disks);
        self.cluster.node("n1").start();
        self.disks.admit(self.cluster.node("n1").id());

        let waiting = Instant::now();
        let mut started = waiting;
        loop {
            let asked_at = Instant::now();
            let repairs = self.repairs_after(last_job).await;
            if repairs.is_empty() {
                started = asked_at;
            } else if repairs.iter().all(|job| job.state.is_finished())
                && self.cluster.node("n1").column_files().len() == columns
            {
                let seconds = started.elapsed().as_secs_f64();
                return Refill { seconds, traffic: Traffic::since(&self.disks, before) };
            }
            assert!(waiting.elapsed() < DEADLINE, "the refill does not end: {repairs:#?}");
            tokio::time::sleep(SAMPLE_INTERVAL).await;
        }
    }
}

impl Store for Regrow {
    fn address(&self) -> String {
        self.cluster.coordinator.s3_url.trim_start_matches("http://").to_owned()
    }
}

impl CodedStore for Regrow {
    fn disk_bytes(&self) -> u64 {
        let files = |node: &Daemon| [node.column_files(), node.record_files()].concat();
        let files = self.cluster.nodes.values().flat_map(files);
        files.map(|file| file.metadata().map_or(0, |file| file.blocks() * 512)).sum()
    }

    fn refill(&mut self) -> LocalBoxFuture<'_, Refill> {
        self.refill_first_node().boxed_local()
    }

    fn stop_second_disk(&mut self) -> LocalBoxFuture<'_, ()> {
        self.cluster.stop_nodes(&["n2"]).boxed_local()
    }
}
