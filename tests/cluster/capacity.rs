//! What `status`, the page and the metrics say of room and of puts is what puts then find.

use regrow_client::{ErrorKind, Health, JobState, NodeState, Status};
use regrow_harness::{Cluster, data};

use crate::http::get;
use crate::setup;
use crate::web::{sum, with_http};

const OBJECT_BYTES: usize = 256 << 10;

/// Starts a node for each zone and capacity in MiB.
async fn add_disks(cluster: &mut Cluster, disks: &[(&str, u32)]) {
    for (zone, capacity) in disks {
        let name = format!("n{}", cluster.nodes.len() + 1);
        let mut node = cluster.node_daemon(&name, &name, &[]);
        node.set_flag("--capacity", &format!("{capacity}MiB"));
        if !zone.is_empty() {
            node.set_flag("--zone", zone);
        }
        node.start();
        cluster.nodes.insert(name, node);
    }
    let names = cluster.running();
    cluster.wait_for_nodes(&names, NodeState::Up).await;
}

/// The status once the heartbeats have caught up with the files.
async fn settled(cluster: &Cluster) -> Status {
    let is_current = |node: &regrow_client::Node| {
        let daemon = &cluster.nodes[&node.name];
        let files = daemon.column_files().into_iter().chain(daemon.record_files());
        files.flat_map(std::fs::metadata).map(|file| file.len()).sum::<u64>() == node.used_bytes
    };
    cluster.wait_for("the nodes have reported", |status| status.nodes.iter().all(is_current)).await
}

/// Returns the bytes that were stored, which are fewer than asked for once there is no room.
async fn put_up_to(cluster: &mut Cluster, objects: usize) -> u64 {
    let mut stored = 0;
    for _ in 0..objects {
        let number = cluster.objects.len();
        let (key, bytes) = (format!("a{number}"), data(number as u64, OBJECT_BYTES));
        if let Err(refusal) = cluster.client.put_bytes(&key, bytes.clone()).await {
            assert_eq!(refusal.kind(), ErrorKind::Exhausted, "{refusal}");
            break;
        }
        cluster.objects.insert(key, bytes);
        stored += OBJECT_BYTES as u64;
    }
    stored
}

async fn fill_as_promised(cluster: &mut Cluster, promised: u64) {
    let mut stored = 0;
    // Placement goes by the heartbeats, and these disks are so small that they fill between two.
    loop {
        match put_up_to(cluster, 20).await {
            0 => break,
            more => stored += more,
        }
        settled(cluster).await;
    }
    assert!(stored.abs_diff(promised) < promised / 8, "{stored} for {promised}");
}

fn warning<'a>(status: &'a Status, phrase: &str) -> &'a str {
    let found = status.warnings.iter().find(|warning| warning.contains(phrase));
    found.unwrap_or_else(|| panic!("no {phrase:?} in {status:#?}"))
}

#[tokio::test]
async fn uneven_disks_take_what_is_promised_and_so_they_do_after_a_rebalance() {
    let mut cluster = with_http("4+2").start(0).await;
    add_disks(&mut cluster, &[4, 6, 8, 8, 8, 12, 40].map(|capacity| ("", capacity))).await;
    let promised = settled(&cluster).await.usable_bytes;
    fill_as_promised(&mut cluster, promised).await;
    cluster.verify().await;

    add_disks(&mut cluster, &[("", 12), ("", 12)]).await;
    // The new disks let puts use what was left on some of the old.
    put_up_to(&mut cluster, usize::MAX).await;
    let status = settled(&cluster).await;
    assert_eq!(status.health, Health::Healthy);
    assert!(status.usable_bytes < 4 * OBJECT_BYTES as u64, "{status:#?}");
    assert!(warning(&status, "out of space").contains("`regrow rebalance` would make room"));
    let text = cluster.run(&["status"]).await.text();
    assert!(text.starts_with("health    puts fail") && !text.contains("healthy"), "{text}");
    let json = cluster.run(&["status", "--json"]).await.json();
    assert_eq!(json["health"], "healthy");
    assert_eq!(json["usable_bytes"], status.usable_bytes);
    let url = &cluster.coordinator.web_url;
    let page = get(url, "/").await;
    assert!(page.contains("<h1>Puts fail") && !page.contains("ealthy"), "{page}");
    let metrics = get(url, "/metrics").await;
    assert_eq!(sum(&metrics, "usable_bytes", &[]), status.usable_bytes);
    assert_eq!(sum(&metrics, "rebalance_gain_bytes", &[]), status.rebalance_gain_bytes);
    assert!(metrics.contains("\nregrow_write_failures_survivable -1\n"), "{metrics}");

    let report = cluster.finish(cluster.client.start_rebalance().await.unwrap()).await;
    assert_eq!(report.state, JobState::Done, "{report:#?}");
    cluster.wait_for_no_garbage().await;
    assert_eq!(settled(&cluster).await.rebalance_gain_bytes, 0);
    assert!(cluster.run(&["status"]).await.text().starts_with("health    healthy\n"));
    fill_as_promised(&mut cluster, status.usable_bytes + status.rebalance_gain_bytes).await;
}

#[tokio::test]
async fn what_puts_survive_is_said_beforehand() {
    let mut cluster = setup("4+2").zones(&["a", "b", "c"]).start(6).await;
    let text = cluster.run(&["status"]).await.text();
    let fragile = "puts survive 1 more node failure, and not the loss of a zone";
    assert!(text.contains(fragile), "{text}");
    for (name, code, said) in [
        ("same", "4+2", fragile),
        ("narrow", "2+2", "puts survive 3 more node failures, or the loss of a zone"),
        ("wide", "6+2", "puts fail, since the cluster has too few nodes"),
    ] {
        let text = cluster.run(&["pool", "create", name, code]).await.text();
        assert!(text.contains(said), "{text}");
    }

    cluster.stop_nodes(&["n1"]).await;
    cluster.put("one away", 1000).await;
    cluster.stop_nodes(&["n4"]).await;
    cluster.wait_for_nodes(&["n1", "n4"], NodeState::Suspect).await;
    cluster.client.put_bytes("zone away", data(0, 1000)).await.unwrap_err();
    cluster.client.in_pool("narrow").put_bytes("zone away", data(0, 1000)).await.unwrap();
    let text = cluster.run(&["status"]).await.text();
    assert!(text.starts_with("health    degraded, and puts fail"), "{text}");
    assert_eq!(cluster.status().await.usable_bytes, 0);
}

#[tokio::test]
async fn a_small_zone_is_named_before_it_fills_and_after() {
    let mut cluster = setup("rs:2+1").start(0).await;
    add_disks(&mut cluster, &[("a", 20), ("a", 20), ("b", 20), ("b", 20), ("c", 4)]).await;
    assert_eq!(settled(&cluster).await.warnings, [""; 0]);
    put_up_to(&mut cluster, 25).await;
    let status = settled(&cluster).await;
    assert!(warning(&status, "will not survive the loss of a zone").contains("room in zone c."));
    assert!(!status.warnings.concat().contains("segments have more columns"), "{status:#?}");

    put_up_to(&mut cluster, 8).await;
    let status = settled(&cluster).await;
    assert!(warning(&status, "no longer survives the loss of a zone").contains("room in zone c."));
    warning(&status, "segments have more columns in one zone");
}

#[cfg(target_os = "linux")]
#[tokio::test]
#[ignore = "mounts a tmpfs, which needs root"]
async fn nodes_that_share_a_file_system_count_its_room_once() {
    let mut cluster = setup("2+2").start(0).await;
    let _disk = crate::faults::mounts::Mount::tmpfs_of(cluster.path("shared"), 64, 0);
    for name in ["n1", "n2", "n3", "n4", "n5"] {
        let mut node = cluster.node_daemon(name, &format!("shared/{name}"), &[]);
        node.start();
        cluster.nodes.insert(name.to_owned(), node);
    }
    let names = cluster.running();
    cluster.wait_for_nodes(&names, NodeState::Up).await;
    put_up_to(&mut cluster, 10).await;
    let promised = settled(&cluster).await.usable_bytes;
    fill_as_promised(&mut cluster, promised).await;
}
