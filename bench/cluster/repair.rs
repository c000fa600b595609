//! The time to rebuild a node's columns, against an `rs` pool on the same cluster.

use regrow_client::{Client, JobState, NodeState, RepairOptions, Report};
use regrow_codec::CodeSpec;
use regrow_harness::{Daemon, eventually};

use crate::network::{self, COORDINATOR, Network};
use crate::{TMPFS, paired, setup, transfer};

const PAIRS: usize = 5;
const OBJECT_MIB: usize = 64;

/// What has happened to the cluster when a repair is timed.
#[derive(Clone, Copy, PartialEq)]
enum Loss {
    One,
    /// A second node is stopped, and is not rebuilt.
    OneWithAHelperAway,
    Two,
}

/// Repairs one node or all, in one pool or all, which must succeed. Unlike the harness it has no deadline.
pub async fn repair(client: &Client, node: Option<&str>, pool: Option<&str>) -> Report {
    let mut options = RepairOptions::default();
    options.node = node.map(String::from);
    options.pool = pool.map(String::from);
    let job = client.start_repair(options).await.unwrap();
    let report = client.watch_job(job.id).finished().await.unwrap();
    assert_eq!(report.state, JobState::Done, "{report:#?}");
    report
}

/// Stores the same objects in `default` and in a new pool `rs`.
async fn fill(client: &Client, shape: &str, objects: usize) {
    client.create_pool("rs", &format!("rs:{shape}")).await.unwrap();
    for number in 0..objects {
        for pool in ["default", "rs"] {
            transfer::put(&client.in_pool(pool), &number.to_string(), OBJECT_MIB).await;
        }
    }
}

/// Waits until node `number` is up or not, and holds nothing if it is.
pub async fn wait_for_node(client: &Client, number: usize, is_up: bool) {
    let name = format!("n{}", number + 1);
    eventually("a node has changed", async || {
        let nodes = client.status().await.unwrap().nodes;
        let node = nodes.iter().find(|node| node.name == name)?;
        let is_empty_and_up = node.state == NodeState::Up && node.columns == 0;
        (if is_up { is_empty_and_up } else { node.state != NodeState::Up }).then_some(())
    })
    .await;
}

/// For each pair, swaps the lost disks for empty ones, and repairs one pool after the other. Times
/// are those of the reports. `nodes` are n1 and n2.
async fn compare(what: &str, client: &Client, nodes: [&mut Daemon; 2], loss: Loss) {
    let [first, second] = nodes;
    let mut lost = vec![first];
    match loss {
        Loss::One => {}
        Loss::Two => lost.push(second),
        Loss::OneWithAHelperAway => {
            second.terminate().await;
            wait_for_node(client, 1, false).await;
        }
    }
    let objects = client.list("", None).await.unwrap().objects.len();
    let mut runs = 0;
    let mut traffic = None;
    paired(what, PAIRS, async |ours| {
        if runs % 2 == 0 {
            for (number, node) in lost.iter_mut().enumerate() {
                node.wipe();
                node.start();
                wait_for_node(client, number, true).await;
            }
        }
        runs += 1;
        let before = network::received_bytes();
        let report = repair(client, Some("n1"), Some(if ours { "default" } else { "rs" })).await;
        assert_eq!(report.columns_rebuilt as usize, objects * lost.len(), "{report:#?}");
        assert!(report.problems.is_empty(), "{report:#?}");
        if ours {
            let received = network::received_bytes().zip(before).map(|(now, then)| now - then);
            traffic = received.map(|received| (received, report.clone()));
        }
        report.seconds
    })
    .await;
    if let Some((received, report)) = traffic {
        let payload = report.helper_payload_bytes as f64;
        let columns = payload * lost.len() as f64 / report.rebuilt_bytes as f64;
        println!(
            "  {columns:.2} columns; the kernel counts {:.3}x that",
            received as f64 / payload
        );
    }
    for pool in ["default", "rs"] {
        transfer::get(&client.in_pool(pool), "0").await;
    }
}

pub async fn on_loopback() {
    for (place, parent) in [("tmpfs", TMPFS.into()), ("disk", std::env::temp_dir())] {
        let mut cluster = setup("6+2").under(parent).start(8).await;
        fill(&cluster.client, "6+2", 24).await;
        let what = format!("repair at 6+2 on loopback, nodes on {place}, against rs");
        let mut nodes = cluster.nodes.values_mut();
        let nodes = std::array::from_fn(|_| nodes.next().unwrap());
        compare(&what, &cluster.client, nodes, Loss::One).await;
    }
}

pub async fn limited() {
    over_a_limited_link("6+2", &[("repair", Loss::One)]).await;
    over_a_limited_link("10+4", &[("repair", Loss::One)]).await;
}

pub async fn degraded() {
    let losses = [
        ("repair of two nodes", Loss::Two),
        ("repair with a helper away", Loss::OneWithAHelperAway),
    ];
    over_a_limited_link("10+4", &losses).await;
}

async fn over_a_limited_link(shape: &str, losses: &[(&str, Loss)]) {
    let nodes = shape.parse::<CodeSpec>().unwrap().n();
    let mut network =
        Network::start(&format!("--code {shape} --rebuild-on coordinator"), nodes).await;
    network.limit_inbound(COORDINATOR, 400);
    fill(&network.client, shape, 8).await;
    for &(name, loss) in losses {
        let what = format!("{name} at {shape} over 400 Mbit/s, against rs");
        let nodes = network.nodes.get_disjoint_mut([0, 1]).unwrap();
        compare(&what, &network.client, nodes, loss).await;
    }
}
