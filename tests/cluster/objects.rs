//! Objects come back as they went in.

use std::process::Stdio;

use bytes::Bytes;
use futures::{StreamExt, stream};
use regrow_client::{ErrorKind, Health, PutOptions};
use regrow_harness::{data, eventually};
use regrow_types::Geometry;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{BINARY, MIB, setup};

#[tokio::test]
async fn sizes_and_ranges_around_every_boundary_come_back_identical_also_with_r_nodes_down() {
    let mut cluster = setup("6+2").flag("--segment-size", "12MiB").start(8).await;
    let geometry = Geometry::full(8, 6, 8, 12 << 20);
    let sub_chunk = geometry.sub_chunk_bytes(0);
    let stripe = geometry.full_stripe_data_bytes();
    let segment = geometry.data_bytes() as usize;
    assert_eq!(segment, 2 * stripe);
    let boundaries = [1, 6 * 8, sub_chunk, 8 * sub_chunk, stripe, segment, 2 * segment];
    let sizes: Vec<usize> =
        boundaries.iter().flat_map(|boundary| [boundary - 1, *boundary, boundary + 1]).collect();
    for &size in &sizes {
        let bytes = cluster.put(&format!("known {size}"), size).await;
        if size <= segment + 1 {
            let key = format!("streamed {size}");
            cluster
                .client
                .put(&key, stream::iter([Ok(bytes.clone())]), PutOptions::default())
                .await
                .unwrap();
            cluster.objects.insert(key, bytes);
        }
    }

    let key = format!("known {}", 2 * segment + 1);
    for down in [vec![], cluster.holders(&key).await[..2].to_vec()] {
        cluster.stop_nodes(&down).await;
        cluster.verify().await;
        for (offset, length) in
            sizes.iter().flat_map(|&offset| [0, 1, 2, stripe].map(|length| (offset, length)))
        {
            let whole = &cluster.objects[&key];
            let part = cluster
                .client
                .get_range(&key, offset as u64, Some(length as u64))
                .await
                .unwrap()
                .into_vec()
                .await
                .unwrap();
            assert!(
                part == whole[offset..whole.len().min(offset + length)],
                "{length} bytes at {offset}"
            );
        }
    }
    let past_the_end = cluster.client.get_range("known 1", 2, None).await.unwrap_err();
    assert!(past_the_end.to_string().contains("past the end"), "{past_the_end}");
}

#[tokio::test]
async fn one_loss_too_many_is_a_clear_error_and_leaves_no_partial_file() {
    let mut cluster = setup("4+2").start(6).await;
    cluster.put("a", MIB).await;
    ["n1", "n2", "n3"].iter().for_each(|name| cluster.node(name).kill());
    let directory = cluster.path("out");
    std::fs::create_dir(&directory).unwrap();
    let outcome = cluster.run(&["get", "a", directory.join("a").to_str().unwrap()]).await;
    outcome.fails_with(&[
        "only 3 of its 6 columns can be read, and 4 are needed",
        "Bring those nodes back",
    ]);
    assert_eq!(std::fs::read_dir(&directory).unwrap().count(), 0);
    cluster
        .wait_for("it is unavailable", |status| {
            status.health == Health::Unavailable && status.failures_survivable == -1
        })
        .await;

    cluster.start_nodes(&["n2"]).await;
    cluster.verify().await;
}

#[tokio::test]
async fn two_gibibytes_stream_through_pipes_in_bounded_memory() {
    const BLOCKS: u64 = 2048;
    let mut cluster = setup("6+2").start(8).await;
    // Each block starts with its number, so that no two are alike.
    let block = |number: u64, base: &Bytes| [&number.to_le_bytes(), &base[8..]].concat();
    let base = data(1, MIB);
    let flags = cluster.client_flags.clone();
    let start = |arguments: [&str; 3]| {
        let mut command = tokio::process::Command::new(BINARY);
        command
            .args(&flags)
            .args(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap()
    };
    let peaks = |cluster: &regrow_harness::Cluster| {
        [&cluster.coordinator, &cluster.nodes["n2"]].map(|it| it.peak_memory_bytes() >> 20)
    };
    let idle = cfg!(target_os = "linux").then(|| peaks(&cluster));
    let mut put = start(["put", "-", "stream"]);
    for number in 0..BLOCKS {
        put.stdin.as_mut().unwrap().write_all(&block(number, &base)).await.unwrap();
    }
    assert!(put.wait_with_output().await.unwrap().status.success());
    assert_eq!(cluster.client.stat("stream").await.unwrap().segments.len(), 9);

    cluster.stop_nodes(&["n1"]).await;
    let mut get = start(["get", "stream", "-"]);
    let mut received = vec![0; MIB];
    for number in 0..BLOCKS {
        get.stdout.as_mut().unwrap().read_exact(&mut received).await.unwrap();
        assert!(received == block(number, &base), "block {number}");
    }
    let rest = get.wait_with_output().await.unwrap();
    assert!(rest.status.success() && rest.stdout.is_empty());
    if let Some(idle) = idle {
        // One segment alone is 252 MiB, and one column of it 42 MiB.
        let [coordinator, node] = [0, 1].map(|it| peaks(&cluster)[it] - idle[it]);
        eprintln!("{coordinator} and {node} MiB more than {idle:?}");
        assert!(coordinator < 170 && node < 42);
    }
}

#[tokio::test]
async fn everything_survives_a_restart_of_every_process() {
    let mut cluster = setup("4+2").start(6).await;
    cluster.client.create_pool("other", "rs:2+1").await.unwrap();
    let mut options = PutOptions::default();
    options.attributes.insert("colour".to_owned(), "grün".to_owned());
    cluster
        .client
        .in_pool("other")
        .put("kept", stream::iter([Ok(data(1, 100))]), options.clone())
        .await
        .unwrap();
    let job = cluster.repair(None).await;
    let names = cluster.running();
    for clean in [true, false] {
        for key in ["kept", "overwritten", "overwritten", "deleted"] {
            cluster.put(key, 300_000).await;
        }
        cluster.delete("deleted").await;
        for daemon in std::iter::once(&mut cluster.coordinator).chain(cluster.nodes.values_mut()) {
            if clean { daemon.terminate().await } else { daemon.kill() }
        }
        cluster.coordinator.start();
        cluster.start_nodes(&names).await;
        cluster.verify().await;
        assert_eq!(
            cluster.client.in_pool("other").stat("kept").await.unwrap().object.attributes,
            options.attributes
        );
        assert_eq!(cluster.client.job(job.id).await.unwrap(), job);
        assert_eq!(cluster.status().await.health, Health::Healthy);
    }
}

#[tokio::test]
async fn deleting_everything_leaves_only_the_records_of_the_pool_and_the_disks() {
    let mut cluster = setup("4+2").start(7).await;
    for key in ["a", "a", "b", "empty"] {
        cluster.put(key, if key == "empty" { 0 } else { MIB }).await;
    }
    for key in ["a", "b", "empty"] {
        cluster.delete(key).await;
    }
    assert_eq!(cluster.client.delete("a").await.unwrap_err().kind(), ErrorKind::NotFound);
    cluster.wait_for_no_garbage().await;
    let records = || cluster.nodes.values().map(|node| node.record_files().len()).sum::<usize>();
    eventually("the tombstones are gone", async || (records() == 2 * 3).then_some(())).await;
}

#[tokio::test]
async fn a_running_get_keeps_its_version_past_the_grace_time() {
    let mut cluster = setup("4+2").flag("--segment-size", "4MiB").start(6).await;
    let old = cluster.put("a", 64 * MIB).await;
    let download = cluster.client.get("a").await.unwrap();
    cluster.put("a", 10).await;
    // Once this later garbage has gone, the old version would have too.
    cluster.put("marker", 10).await;
    let marker = cluster.column_file("marker", 0).await;
    cluster.delete("marker").await;
    eventually("the marker is collected", async || (!marker.exists()).then_some(())).await;
    assert!(download.into_vec().await.unwrap() == old);
    cluster.wait_for_no_garbage().await;
}

#[tokio::test]
async fn a_put_whose_data_fails_or_falls_short_stores_nothing() {
    let mut cluster = setup("4+2").flag("--segment-size", "1MiB").start(6).await;
    cluster.put("a", 1000).await;
    let pieces = || stream::iter([Ok(data(1, 5 * MIB))]);
    let broken = pieces().chain(stream::iter([Err(std::io::Error::other("bad sector"))]));
    assert_eq!(
        cluster.client.put("a", broken, PutOptions::default()).await.unwrap_err().kind(),
        ErrorKind::Source
    );
    for announced in [5 * MIB - 1, 5 * MIB + 1] {
        let mut options = PutOptions::default();
        options.size = Some(announced as u64);
        assert_eq!(
            cluster.client.put("a", pieces(), options).await.unwrap_err().kind(),
            ErrorKind::Invalid
        );
    }
    cluster.verify().await;
    cluster.wait_for_no_garbage().await;
}

#[tokio::test]
async fn a_listing_goes_on_over_pages() {
    let mut cluster = setup("rs:2+1").start(3).await;
    cluster.put_many("many/", 1010, 0).await;
    cluster.put("many", 1).await;
    cluster.put("z", 1).await;
    let listing = cluster.run(&["ls", "many/", "--json"]).await.json();
    let keys =
        listing["objects"].as_array().unwrap().iter().map(|object| object["key"].as_str().unwrap());
    assert!(keys.eq(cluster.objects.keys().filter(|key| key.starts_with("many/"))));
    assert_eq!(
        cluster.run(&["ls", "none", "--json"]).await.json()["objects"],
        serde_json::json!([])
    );
    assert_eq!(cluster.status().await.objects, 1012);
}
