//! The time to rebuild a node's columns, against an `rs` pool on the same cluster.

use regrow_client::{Client, JobState, NodeState, RepairOptions, Report};
use regrow_codec::CodeSpec;
use regrow_harness::{Daemon, eventually};

use crate::network::{COORDINATOR, Network};
use crate::{TMPFS, paired, setup, transfer};

const PAIRS: usize = 5;
const OBJECT_MIB: usize = 64;

/// Repairs node n1, in one pool or all, which must succeed. Unlike the harness it has no deadline.
pub async fn repair_n1(client: &Client, pool: Option<&str>) -> Report {
    let mut options = RepairOptions::default();
    (options.node, options.pool) = (Some("n1".to_owned()), pool.map(String::from));
    let job = client.start_repair(options).await.unwrap();
    let report = client.watch_job(job.id).finished().await.unwrap();
    assert_eq!(report.state, JobState::Done, "{report:#?}");
    report
}

/// Stores the same objects in both pools. Then, for each pair, it swaps one node's disk for an
/// empty one, and repairs one pool after the other. Times are those of the reports.
async fn compare(what: &str, client: &Client, node: &mut Daemon, shape: &str, objects: usize) {
    client.create_pool("rs", &format!("rs:{shape}")).await.unwrap();
    for number in 0..objects {
        for pool in ["default", "rs"] {
            transfer::put(&client.in_pool(pool), &number.to_string(), OBJECT_MIB).await;
        }
    }
    let mut runs = 0;
    paired(what, PAIRS, async |ours| {
        if runs % 2 == 0 {
            node.wipe();
            node.start();
            let refilled = |status: regrow_client::Status| {
                status.nodes.iter().any(|node| {
                    node.name == "n1" && node.state == NodeState::Up && node.columns == 0
                })
            };
            eventually("the empty node has joined", async || {
                refilled(client.status().await.unwrap()).then_some(())
            })
            .await;
        }
        runs += 1;
        let report = repair_n1(client, Some(if ours { "default" } else { "rs" })).await;
        assert_eq!(
            (report.columns_rebuilt, report.problems.len()),
            (objects as u64, 0),
            "{report:#?}"
        );
        report.seconds
    })
    .await;
    for pool in ["default", "rs"] {
        transfer::get(&client.in_pool(pool), "0").await;
    }
}

pub async fn on_loopback() {
    for (place, parent) in [("tmpfs", TMPFS.into()), ("disk", std::env::temp_dir())] {
        let mut cluster = setup("6+2").under(parent).start(8).await;
        let what = format!("repair at 6+2 on loopback, nodes on {place}, against rs");
        compare(&what, &cluster.client.clone(), cluster.node("n1"), "6+2", 24).await;
    }
}

pub async fn limited() {
    for shape in ["6+2", "10+4"] {
        let nodes = shape.parse::<CodeSpec>().unwrap().n();
        let mut network = Network::start(&format!("--code {shape}"), nodes).await;
        network.limit_inbound(COORDINATOR, 400);
        let what = format!("repair at {shape} over 400 Mbit/s, against rs");
        compare(&what, &network.client, &mut network.nodes[0], shape, 8).await;
    }
}
