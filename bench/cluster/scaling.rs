//! What a catalog takes in etcd, and how repair grows with the number of nodes.

use std::collections::BTreeSet;
use std::time::Instant;

use futures::{StreamExt, stream};
use regrow_client::{Client, NodeState};
use regrow_harness::{Cluster, Etcd, data};
use serde_json::json;

use crate::network::Network;
use crate::repair::repair;
use crate::{MIB, TMPFS, median, packs, paired, setup};

const NODES: usize = 24;
const MBIT: u32 = 50;
/// A node then has about 200 columns, so that chance is unlikely to leave a survivor without any.
const OBJECTS: usize = 600;

/// Keys have 40 bytes.
async fn store(client: &Client, prefix: char, count: usize, length: usize) {
    let bytes = data(1, length);
    let put = async |number: usize| {
        client.put_bytes(&format!("{prefix}{number:039}"), bytes.clone()).await.unwrap();
    };
    stream::iter(0..count).for_each_concurrent(16, put).await;
}

/// Each run has a new cluster. Its node n1 dies, and its columns are rebuilt on the others.
pub async fn rebuilding_on_targets() {
    let what = format!("repair on the targets of {NODES} nodes, for each 50 MiB rebuilt");
    paired(&what, 3, async |ours| {
        let etcd = Etcd::start(1).await;
        let rebuilder = if ours { "target" } else { "coordinator" };
        let flags = format!("--catalog {} --rebuild-on {rebuilder}", etcd.url());
        let mut network = Network::start(&flags, NODES).await;
        let client = network.client.clone();
        store(&client, 'a', OBJECTS, 3 * MIB / 2).await;
        for link in 0..=NODES {
            network.limit_inbound(link, MBIT);
            network.limit_outbound(link, MBIT);
        }
        let before = client.status().await.unwrap().nodes;
        network.nodes[0].kill();
        let report = repair(&client, Some("n1"), None).await;
        let outcome = (report.columns_rebuilt, report.problems.len());
        assert_eq!(outcome, (before[0].columns, 0), "{report:#?}");
        assert_eq!(2 * report.helper_payload_bytes, 7 * report.rebuilt_bytes);

        let after = client.status().await.unwrap().nodes;
        let gains = after.iter().zip(&before).skip(1).map(|(now, then)| now.columns - then.columns);
        let gains: BTreeSet<u64> = gains.collect();
        println!(
            "  on the {rebuilder}: {} columns in {:.2} s from {} helpers; each survivor took {} to {}",
            report.columns_rebuilt,
            report.seconds,
            report.helpers.len(),
            gains.first().unwrap(),
            gains.last().unwrap()
        );
        assert!(!gains.contains(&0), "a survivor took no column");
        report.seconds * (50 * MIB) as f64 / report.rebuilt_bytes as f64
    })
    .await;
}

/// The bytes in use in etcd's database once its history is gone, and its resident memory.
async fn etcd_bytes(cluster: &Cluster) -> (f64, f64) {
    let member = &cluster.etcd.as_ref().unwrap().members[0];
    let revision = member.status().await["header"]["revision"].clone();
    // It fails only if the coordinator has just done the same.
    member.call("kv/compaction", json!({ "revision": revision, "physical": true })).await;
    let bytes = member.status().await["dbSizeInUse"].as_str().unwrap().parse().unwrap();
    (bytes, (member.process.proc_value("status", "RssAnon") << 10) as f64)
}

pub async fn catalog_size() {
    const COUNT: usize = 3000;
    for (shape, nodes) in [("6+2", 8), ("10+4", 14)] {
        let setup = setup(&format!("rs:{shape}")).batching().under(TMPFS);
        let mut cluster = setup.on_etcd(1, 1).start(nodes).await;
        let empty = etcd_bytes(&cluster).await;
        let started = Instant::now();
        store(&cluster.client, 'a', COUNT, 1000).await;
        let rate = COUNT as f64 / started.elapsed().as_secs_f64();
        let batched = etcd_bytes(&cluster).await;
        packs::compact(&cluster.client).await;
        cluster.wait_for("the old packs are gone", |status| status.segments == 1).await;
        // Their files are deleted, and the rows for that dropped, on the next rounds of the collector.
        tokio::time::sleep(std::time::Duration::from_secs(10)).await;
        let small = etcd_bytes(&cluster).await;
        let mut times = Vec::new();
        for _ in 0..11 {
            let started = Instant::now();
            cluster.status().await;
            times.push(started.elapsed().as_secs_f64() * 1e3);
        }

        // Segments of one stripe, which have the same rows as large ones.
        cluster.coordinator.terminate().await;
        cluster.coordinator.set_flag("--segment-size", "1");
        cluster.coordinator.start();
        let running = cluster.running();
        cluster.wait_for_nodes(&running, NodeState::Up).await;
        let segment_bytes = shape.split('+').next().unwrap().parse::<usize>().unwrap() * 4096;
        store(&cluster.client, 'b', 10, COUNT / 10 * segment_bytes).await;
        assert_eq!(cluster.status().await.segments as usize, 1 + COUNT);
        let large = etcd_bytes(&cluster).await;
        let each = |bytes: f64| bytes / COUNT as f64;
        println!(
            "etcd at {shape}: {:.0} bytes for a small object, {:.0} once compacted, {:.0} for a segment; \
             {rate:.0} puts a second; status {:.1} ms with {COUNT} objects; {:.0} MiB of heap at the end",
            each(batched.0 - empty.0),
            each(small.0 - empty.0),
            each(large.0 - small.0),
            median(times),
            large.1 / MIB as f64
        );
    }
}
