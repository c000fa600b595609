//! One fast client beside hundreds of slow or stalled ones, and fast ones against the last release.

use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, stream};
use regrow_harness::paced::{self, Connection, Pace};
use regrow_harness::{Cluster, Setup, data, eventually};

use crate::packs::{release, seconds};
use crate::{BINARY, MIB, Pairs, TMPFS, paired};

const OBJECT_BYTES: usize = 16 * MIB;
const SLOW_CLIENTS: usize = 200;
const SLOW_BYTES_PER_SECOND: usize = 200_000;
const STALLED_CLIENTS: usize = 1100;
const MEASURING_TIME: Duration = Duration::from_secs(15);
const PAIRS: usize = 3;

/// With the coordinator's own defaults in place of those of the tests.
fn defaults(binary: impl Into<std::path::PathBuf>) -> Setup {
    let setup = Setup::new(binary, "6+2").batching().variable("REGROW_COMPACT", "auto");
    setup.flag("--repair", "auto").flag("--delete-grace", "15s").s3(paced::KEY)
}

/// Puts and gets in turn until `end`. Returns the mean seconds of a put and of a get.
async fn fast_client(cluster: &Cluster, bytes: &[u8], end: impl Future) -> [f64; 2] {
    let mut connection = Connection::to(&cluster.coordinator).await;
    let mut sums = [0.0; 2];
    let mut rounds = 0.0;
    let work = async {
        loop {
            let started = Instant::now();
            connection.put("fast", bytes, Pace::unlimited()).await.unwrap();
            let put = started.elapsed().as_secs_f64();
            connection.get("fast", bytes, Pace::unlimited()).await.unwrap();
            sums = [sums[0] + put, sums[1] + started.elapsed().as_secs_f64() - put];
            rounds += 1.0;
        }
    };
    tokio::select! {
        _ = end => {}
        () = work => {}
    }
    sums.map(|sum| sum / rounds)
}

/// Each must finish. They have tasks of their own, so that they do not hold the fast client up.
async fn slow_clients(cluster: &Cluster, bytes: &Bytes, through_s3: bool) {
    let mut transfers = Vec::new();
    for number in 0..2 * SLOW_CLIENTS {
        let mut connection = match through_s3 {
            true => Some(Connection::to(&cluster.coordinator).await),
            false => None,
        };
        let client = cluster.client_of(0);
        let bytes = bytes.clone();
        transfers.push(tokio::spawn(async move {
            let pace = Pace::new(SLOW_BYTES_PER_SECOND);
            let key = format!("slow{number}");
            match (&mut connection, number % 2) {
                (Some(connection), 0) => connection.put(&key, &bytes, pace).await.unwrap(),
                (Some(connection), _) => connection.get("source", &bytes, pace).await.unwrap(),
                (None, 0) => paced::put(&client, &key, bytes, pace).await.unwrap(),
                (None, _) => paced::get(&client, "source", &bytes, pace).await.unwrap(),
            }
        }));
    }
    join_all(transfers).await.into_iter().for_each(Result::unwrap);
}

/// Uploads that stop in their second stripe, and downloads that stop after their first, in turn.
async fn stalled_clients(cluster: &Cluster, bytes: &[u8]) -> Vec<Connection> {
    let start = &bytes[..7 * MIB];
    let stall = |number| async move {
        let mut connection = Connection::to(&cluster.coordinator).await;
        if number % 2 == 0 {
            connection.begin("PUT", "stalled", bytes.len()).await.unwrap();
            connection.send(start, Pace::unlimited()).await.unwrap();
        } else {
            connection.begin("GET", "source", 0).await.unwrap();
            connection.answer().await.unwrap();
            connection.receive(start, Pace::unlimited()).await.unwrap();
        }
        connection
    };
    stream::iter(0..2 * STALLED_CLIENTS).map(stall).buffer_unordered(100).collect().await
}

/// `crowd` runs the fast client beside the others. Each run has a new cluster.
async fn against_being_alone(what: &str, crowd: impl AsyncFn(&Cluster, &Bytes) -> [f64; 2]) {
    regrow_transport::raise_descriptor_limit();
    let bytes = data(1, OBJECT_BYTES);
    let mut peak_bytes = 0;
    let run = async |is_crowded| {
        rustix::fs::sync();
        let cluster = defaults(BINARY).start(8).await;
        cluster.client.put_bytes("source", bytes.clone()).await.unwrap();
        let times = match is_crowded {
            true => crowd(&cluster, &bytes).await,
            false => fast_client(&cluster, &bytes, tokio::time::sleep(MEASURING_TIME)).await,
        };
        peak_bytes = peak_bytes.max(cluster.coordinator.peak_memory_bytes());
        times
    };
    let times = Pairs::measure(PAIRS, run).await;
    println!("{what}: the coordinator peaks at {} MiB", peak_bytes >> 20);
    for (name, times) in ["put", "get"].into_iter().zip(times) {
        let [least, ratio, most] = times.ratios();
        let [crowded, alone] = times.medians().map(|seconds| OBJECT_BYTES as f64 / seconds / 1e6);
        println!(
            "  a fast {name} keeps {ratio:.2} of its speed ({least:.2} to {most:.2} in {PAIRS} pairs; {crowded:.0} MB/s against {alone:.0})"
        );
    }
}

pub async fn slow(through_s3: bool) {
    let protocol = if through_s3 { "S3" } else { "gRPC" };
    let what =
        format!("{SLOW_CLIENTS} slow uploads and as many downloads through {protocol} finish");
    against_being_alone(&what, async |cluster, bytes| {
        fast_client(cluster, bytes, slow_clients(cluster, bytes, through_s3)).await
    })
    .await;
}

pub async fn stalled() {
    let what = format!("{STALLED_CLIENTS} stalled uploads and as many downloads");
    against_being_alone(&what, async |cluster, bytes| {
        let _stalled = stalled_clients(cluster, bytes).await;
        fast_client(cluster, bytes, tokio::time::sleep(MEASURING_TIME)).await
    })
    .await;
}

/// On tmpfs, so that a shared disk adds no noise. Old versions go at once, to leave room there.
pub async fn against_the_release(is_small: bool) {
    let start = |binary| defaults(binary).flag("--delete-grace", "1s").under(TMPFS).start(8);
    let clusters = [start(release()).await, start(BINARY.into()).await];
    let cases: &[_] = match is_small {
        true => &[(16 << 10, 32, 200), (16 << 10, 1, 500)],
        false => &[(48 * MIB, 4, 3), (8 * MIB, 1, 48), (8 * MIB, 32, 2)],
    };
    for &(bytes, connections, each) in cases {
        let bytes = &data(1, bytes);
        for is_put in [true, false] {
            let name = if is_put { "put" } else { "get" };
            let what = format!("S3 {name}s of {} KiB, {connections} at a time", bytes.len() >> 10);
            paired(&what, 9, async |ours| {
                let cluster = &clusters[usize::from(ours)];
                let client = async |number| {
                    let mut connection = Connection::to(&cluster.coordinator).await;
                    for key in (0..each).map(|turn| format!("{number}/{turn}")) {
                        match is_put {
                            true => connection.put(&key, bytes, Pace::unlimited()).await.unwrap(),
                            false => connection.get(&key, bytes, Pace::unlimited()).await.unwrap(),
                        }
                    }
                };
                let time = seconds(join_all((0..connections).map(client))).await;
                if is_put {
                    wait_for_calm(cluster).await;
                }
                time
            })
            .await;
        }
    }
    if !is_small {
        return;
    }
    paired("listings of 1,000 keys", 9, async |ours| {
        let client = &clusters[usize::from(ours)].client;
        seconds(async {
            for _ in 0..500 {
                assert_eq!(client.list("", None).await.unwrap().objects.len(), 1000);
            }
        })
        .await
    })
    .await;
}

/// Deleting old versions must not slow whichever run comes next.
async fn wait_for_calm(cluster: &Cluster) {
    let count = || cluster.nodes.values().flat_map(|node| node.column_files()).count();
    eventually("no more files go", async || {
        let before = count();
        tokio::time::sleep(Duration::from_secs(2)).await;
        (count() == before).then_some(())
    })
    .await;
}
