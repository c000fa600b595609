//! What a cluster holds and takes as it grows.

use std::time::Instant;

use futures::future::join_all;
use futures::{StreamExt, stream};
use regrow_client::{Health, Report};
use regrow_harness::{Cluster, data};

use crate::repair::repair;
use crate::{TMPFS, median, packs, paired, setup, transfer};

fn peaks(cluster: &Cluster) -> String {
    let node = cluster.nodes.values().map(|node| node.peak_memory_bytes()).max().unwrap();
    format!(
        "peak memory {} MiB on the coordinator, {} MiB on a node",
        cluster.coordinator.peak_memory_bytes() >> 20,
        node >> 20
    )
}

pub async fn replace_and_repair(cluster: &mut Cluster) -> Report {
    cluster.node("n1").wipe();
    cluster.start_nodes(&["n1"]).await;
    repair(&cluster.client, Some("n1"), None).await
}

pub async fn peak_memory() {
    for rebuilder in ["coordinator", "target"] {
        let mut cluster = setup("6+2").flag("--rebuild-on", rebuilder).under(TMPFS).start(8).await;
        transfer::put(&cluster.client, "base", 1024).await;
        cluster.node("n1").wipe();
        cluster.start_nodes(&["n1"]).await;
        let clients = (0..8).map(async |number| {
            let client = regrow_client::Client::builder()
                .coordinator(cluster.coordinator.url())
                .build()
                .unwrap();
            transfer::put(&client, &number.to_string(), 256).await;
            transfer::get(&client, &number.to_string()).await;
        });
        tokio::join!(join_all(clients), cluster.repair(Some("n1")));
        println!("8 clients and a repair on the {rebuilder}: {}", peaks(&cluster));
    }
}

/// Repairs a node and restarts everything, and prints what each took.
async fn survey(what: &str, cluster: &mut Cluster) {
    let report = replace_and_repair(cluster).await;
    let wire = report.helper_wire_bytes as f64 / (3.5 * report.rebuilt_bytes as f64);
    println!(
        "{what}: repair {:.2} s, helper wire {wire:.3} x the bound; {}",
        report.seconds,
        peaks(cluster)
    );

    let mut status = Vec::new();
    let mut page = Vec::new();
    for _ in 0..31 {
        let started = Instant::now();
        assert_eq!(cluster.status().await.health, Health::Healthy);
        status.push(started.elapsed().as_secs_f64() * 1e3);
        let started = Instant::now();
        cluster.client.list("", None).await.unwrap();
        page.push(started.elapsed().as_secs_f64() * 1e3);
    }
    let mut starts = Vec::new();
    for daemon in [&mut cluster.coordinator, cluster.nodes.get_mut("n2").unwrap()] {
        daemon.terminate().await;
        let started = Instant::now();
        daemon.start();
        starts.push(started.elapsed().as_secs_f64());
    }
    println!(
        "{what}: status {:.2} ms, a page of ls {:.2} ms, start-up {:.2} s of the coordinator and {:.2} s of a node",
        median(status),
        median(page),
        starts[0],
        starts[1]
    );
    cluster.wait_for("all are back", |status| status.health == Health::Healthy).await;
}

/// On disk, since a million objects take 22 GB.
pub async fn object_count() {
    let mut cluster = setup("6+2").batching().start(8).await;
    let bytes = data(1, 16 << 10);
    for numbers in [0..100_000, 100_000..1_000_000] {
        let put = async |number: u32| {
            drop(cluster.client.put_bytes(&format!("{number:06}"), bytes.clone()).await.unwrap())
        };
        let started = Instant::now();
        stream::iter(numbers.clone()).for_each_concurrent(256, put).await;
        println!(
            "{:.0} puts of 16 KiB a second",
            numbers.len() as f64 / started.elapsed().as_secs_f64()
        );
        let what = format!("{} objects of 16 KiB", numbers.end);
        let started = Instant::now();
        packs::compact(&cluster.client).await;
        println!("{what}: compaction {:.1} s", started.elapsed().as_secs_f64());
        survey(&what, &mut cluster).await;

        cluster.coordinator.wipe();
        cluster.coordinator.start();
        let have_come = |warning: &String| warning.starts_with("8 nodes wait");
        cluster.wait_for("the nodes wait", |status| status.warnings.iter().any(have_come)).await;
        let started = Instant::now();
        assert_eq!(cluster.client.recover().await.unwrap().objects, u64::from(numbers.end));
        println!("{what}: recovery {:.1} s; {}", started.elapsed().as_secs_f64(), peaks(&cluster));
    }
}

pub async fn object_size() {
    let mut clusters = Vec::new();
    for mib in [400, 4000] {
        let mut cluster = setup("6+2").under(TMPFS).start(8).await;
        transfer::put(&cluster.client, "a", mib).await;
        transfer::get(&cluster.client, "a").await;
        survey(&format!("one object of {mib} MiB"), &mut cluster).await;
        clusters.push(cluster);
    }
    paired("repair of 400 MiB against 4000 MiB", 5, async |small| {
        replace_and_repair(&mut clusters[usize::from(!small)]).await.seconds
    })
    .await;
}
