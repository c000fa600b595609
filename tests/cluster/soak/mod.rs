//! Every feature at once and for a long time, under kills, full disks and slow clients.
//!
//! Nothing may be lost, nothing may grow without bound, and in the end all must go again.

mod events;
mod gauges;
mod remains;
mod tenant;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use regrow_client::NodeState;
use regrow_harness::{Cluster, MASTER_KEY, Postgres, Setup};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use self::events::{EVENTS, Site};
use self::gauges::Gauges;
use self::remains::await_emptiness;
use self::tenant::{Kind, Tenant};
use crate::faults::mounts::Mount;
use crate::protection::{KEYS, lifecycle, make_locked_bucket};
use crate::s3::client::S3;

const NODES: usize = 8;
const DISK_MIB: u64 = 512;
const CODES: [&str; 2] = ["3+2", "all-node-access:4+2"];

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs root, and takes minutes"]
async fn on_postgres_nothing_is_lost_or_grows_or_stays() {
    if let Some(mut postgres) = crate::postgres::database().await {
        postgres.add_standby(true).await;
        soak(Some(postgres)).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs root, and takes minutes"]
async fn on_sled_nothing_is_lost_or_grows_or_stays() {
    soak(None).await;
}

async fn start(postgres: Option<Postgres>) -> Site {
    let setup = Setup::new(crate::BINARY, CODES[0]).by_default().automatic("15s");
    let mut setup = (setup.s3(KEYS).encryption(MASTER_KEY))
        .flag("--delete-grace", "5s")
        .flag("--segment-size", "16MiB")
        .flag("--wide-from", "4MiB")
        .flag("--s3-part-size", "1KiB")
        .flag("--upload-expiry", "1m")
        .flag("--lifecycle-day", "10s")
        .flag("--access-log", "/dev/null")
        .variable("REGROW_S3_PUBLIC", "true")
        .node_flag("--scrub-interval", "2m");
    if let Some(postgres) = &postgres {
        setup = setup.sharing(&postgres.url_of_both(), 2);
    }
    let mut cluster = setup.start(0).await;
    let mut mounts = Vec::new();
    for name in (1..=NODES).map(|number| format!("n{number}")) {
        mounts.push(Mount::ext4_of(cluster.path(&name), DISK_MIB));
        let mut node = cluster.node_daemon(&name, &name, &["--zone", &name]);
        node.data.push("data");
        node.start();
        cluster.wait_for_nodes(&[&name], NodeState::Up).await;
        cluster.nodes.insert(name, node);
    }
    Site::new(mounts, cluster, postgres)
}

async fn make_buckets(cluster: &Cluster) {
    let s3 = S3::at(&cluster.coordinator);
    s3.put("/plain", "").await;
    make_locked_bucket(&s3, "/vault").await;
    let rule = "<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays>\
        </NoncurrentVersionExpiration>\
        <Expiration><ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker></Expiration>";
    s3.put("/vault?lifecycle", lifecycle(&[rule])).await;
    cluster.run(&["pool", "set", "vault", "--encrypt", "on", "--quota", "1GiB"]).await.text();
}

async fn soak(postgres: Option<Postgres>) {
    let seconds = std::env::var("REGROW_SOAK_SECONDS").map_or(0, |text| text.parse().unwrap());
    let catalog = if postgres.is_some() { "postgres" } else { "sled" };
    let mut site = start(postgres).await;
    site.cluster.wait_until_healthy().await;
    await_emptiness(&site.cluster, site.replaced_disks).await;
    make_buckets(&site.cluster).await;

    let (stop, mut tenants) = (CancellationToken::new(), JoinSet::new());
    let gate = Arc::clone(&site.gate);
    for (number, kind) in Kind::ALL.into_iter().flat_map(|kind| [kind; 2]).enumerate() {
        tenants.spawn(Tenant::new(&site.cluster, kind, number).run(gate.clone(), stop.clone()));
    }

    // Each round has every event once, so that the rounds can be compared.
    let (started, mut gauges, mut is_recovered) = (Instant::now(), Gauges::default(), false);
    for round in 1.. {
        let mut events = EVENTS;
        fastrand::shuffle(&mut events);
        for event in events {
            site.undergo(event).await;
            if let Some(ended) = tenants.try_join_next() {
                panic!("a tenant has failed by the end of {event:?}: {:?}", ended.err());
            }
            let line = gauges.read(round, &site).await;
            eprintln!("{catalog}, {} s, {event:?}: {line}", started.elapsed().as_secs());
        }
        // A new catalog hides what the old one had leaked, so the last two thirds have the same.
        if !is_recovered && started.elapsed() >= Duration::from_secs(seconds / 3) {
            site.lose_and_recover_the_catalog().await;
            is_recovered = true;
        }
        if started.elapsed() >= Duration::from_secs(seconds) {
            break;
        }
    }
    stop.cancel();
    let tenants = tenants.join_all().await;
    tenants.iter().for_each(|tenant| eprintln!("{catalog}, {tenant}"));

    join_all(tenants.iter().map(Tenant::verify)).await;
    join_all(tenants.into_iter().map(Tenant::leave)).await;
    await_emptiness(&site.cluster, site.replaced_disks).await;
    eprintln!("{catalog}, at the end: {}", gauges.read(0, &site).await);
    gauges.assert_bounded();
}
