//! Regrow, rebuilding on the new disk's node. Repairs and compactions wait to be started.

use std::os::unix::fs::MetadataExt;
use std::time::Instant;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use regrow_client::NodeState;
use regrow_harness::{Cluster, Daemon, Setup, eventually};

use crate::namespace::loopback_bytes;
use crate::store::{ACCESS_KEY, CodedStore, Refill, SECRET_KEY, Shape};
use crate::workload::create_bucket;

pub struct Regrow(Cluster);

impl Regrow {
    pub async fn start(shape: Shape) -> Self {
        let setup = Setup::new(env!("CARGO_BIN_EXE_regrow"), &shape.to_string()).batching();
        let setup = setup.flag("--rebuild-on", "target");
        let setup = setup.s3(&format!("{ACCESS_KEY} {SECRET_KEY} admin"));
        let store = Self(setup.start(shape.disks()).await);
        create_bucket(&store.address()).await;
        store
    }

    pub fn address(&self) -> String {
        self.0.coordinator.s3_url.trim_start_matches("http://").to_owned()
    }

    /// Leaves the small objects as a cluster keeps them for good. Returns the seconds that it took.
    pub async fn compact(&self) -> f64 {
        let report = self.0.compact().await;
        eventually("the old packs are gone", async || {
            let segments = self.0.status().await.segments;
            let has_no_more = |node: &Daemon| node.column_files().len() as u64 == segments;
            self.0.nodes.values().all(has_no_more).then_some(())
        })
        .await;
        report.seconds
    }

    async fn refill_first_node(&mut self) -> Refill {
        let cluster = &mut self.0;
        let columns = cluster.node("n1").column_files().len();
        cluster.node("n1").wipe();
        cluster.start_nodes(&["n1"]).await;
        cluster
            .wait_for("the new disk is known", |status| {
                let mut nodes = status.nodes.iter().filter(|node| node.name == "n1");
                nodes.any(|node| node.state == NodeState::Up && node.columns == 0)
            })
            .await;
        rustix::fs::sync();
        let bytes_before = loopback_bytes();
        let started = Instant::now();
        cluster.repair(Some("n1")).await;
        let seconds = started.elapsed().as_secs_f64();
        let network_bytes = loopback_bytes() - bytes_before;
        assert_eq!(cluster.node("n1").column_files().len(), columns);
        Refill { seconds, network_bytes }
    }
}

impl CodedStore for Regrow {
    fn disk_bytes(&self) -> u64 {
        let files = |node: &Daemon| [node.column_files(), node.record_files()].concat();
        let files = self.0.nodes.values().flat_map(files);
        files.map(|file| file.metadata().unwrap().blocks() * 512).sum()
    }

    fn refill(&mut self) -> LocalBoxFuture<'_, Refill> {
        self.refill_first_node().boxed_local()
    }

    fn stop_second_disk(&mut self) -> LocalBoxFuture<'_, ()> {
        self.0.stop_nodes(&["n2"]).boxed_local()
    }
}
