//! What 1,000 real nodes cost while they are idle, and how they share a repair. They all run in
//! this process, with their files in memory.

use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use regrow_client::{JobState, NodeState};
use regrow_harness::{Cluster, Postgres, data};
use regrow_node::{Config, Node};
use regrow_transport::{Secrets, Security};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::{NODES, ZONES, database, mib, setup};

/// Two for each placement group. They take 6.5 GB.
const SEGMENTS: usize = 25_000;
const SEGMENTS_PER_OBJECT: usize = 25;
const SEGMENT_BYTES: usize = 6 * 8 * 4096;
const IDLE_TIME: Duration = Duration::from_secs(60);
const TICKS_PER_SECOND: f64 = 100.0;

async fn start_node(cluster: &Cluster, number: usize) -> Node {
    let name = format!("n{number}");
    let config = Config {
        data: cluster.path(&name),
        name: name.parse().unwrap(),
        zone: format!("z{}", number % ZONES).parse().unwrap(),
        listen: ([127, 0, 0, 1], 0).into(),
        http: None,
        advertise: None,
        coordinators: vec![cluster.coordinator.url().parse().unwrap()],
        capacity_bytes: Some(1 << 30),
        scrub_bytes_per_second: 0,
        scrub_interval: Duration::MAX,
        security: Security { secrets: Secrets::default(), insecure: false },
    };
    Node::open(config).await.unwrap()
}

/// The seconds for which the coordinator has used a core, and the queries that the database has had.
async fn work_so_far(cluster: &Cluster, postgres: &Postgres) -> [f64; 2] {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", cluster.coordinator.id())).unwrap();
    let ticks: f64 = stat.split(' ').skip(13).take(2).map(|it| it.parse::<f64>().unwrap()).sum();
    // Each query is a transaction of its own.
    let sql = "SELECT xact_commit + xact_rollback FROM pg_stat_database WHERE datname = 'regrow'";
    [ticks / TICKS_PER_SECOND, postgres.primary.sql(sql).await.parse().unwrap()]
}

pub async fn idle_and_in_repair() {
    let postgres = database().await;
    // Segments of one stripe, which no compaction may merge.
    let setup = setup(&postgres).flag("--segment-size", "1").flag("--compact", "manual");
    let cluster = setup.under("/dev/shm").start(0).await;
    let (mut nodes, mut stops) = (JoinSet::new(), Vec::new());
    for number in 0..NODES {
        stops.push(CancellationToken::new());
        nodes.spawn(start_node(&cluster, number).await.run(stops[number].clone()));
    }
    cluster.wait_for("all nodes have joined", |status| status.nodes.len() == NODES).await;
    let bytes = data(1, SEGMENTS_PER_OBJECT * SEGMENT_BYTES);
    let put = async |number: usize| {
        cluster.client.put_bytes(&number.to_string(), bytes.clone()).await.unwrap();
    };
    stream::iter(0..SEGMENTS / SEGMENTS_PER_OBJECT).for_each_concurrent(8, put).await;

    tokio::time::sleep(IDLE_TIME / 2).await;
    let (before, started) = (work_so_far(&cluster, &postgres).await, Instant::now());
    tokio::time::sleep(IDLE_TIME).await;
    let after = work_so_far(&cluster, &postgres).await;
    let [cores, queries] =
        [0, 1].map(|it| (after[it] - before[it]) / started.elapsed().as_secs_f64());
    println!(
        "{NODES} idle nodes cost the leader {cores:.3} cores, and the database {queries:.1} queries a second"
    );

    // The first call starts a new estimate.
    cluster.status().await;
    tokio::time::sleep(Duration::from_secs(5)).await;
    let status = cluster.status().await;
    let columns = || status.nodes.iter().map(|node| node.columns);
    println!(
        "{} segments: {:.2}% of triple failures would lose data, and a node has {} to {} columns",
        status.segments,
        100.0 * status.fatal_failure_share.unwrap(),
        columns().min().unwrap(),
        columns().max().unwrap()
    );

    stops[0].cancel();
    cluster.wait_for_nodes(&["n0"], NodeState::Suspect).await;
    let report = cluster.repair(Some("n0")).await;
    assert_eq!((report.state, report.columns_rebuilt), (JobState::Done, status.nodes[0].columns));
    let after = cluster.status().await;
    let targets =
        after.nodes.iter().zip(&status.nodes).filter(|(now, then)| now.columns > then.columns);
    println!(
        "a repair of {} columns had {} helpers and {} targets; the leader has held at most {} MiB",
        report.columns_rebuilt,
        report.helpers.len(),
        targets.count(),
        mib(cluster.coordinator.peak_memory_bytes())
    );
}
