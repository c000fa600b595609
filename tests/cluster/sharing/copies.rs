//! A copy within a pool moves no data, and is as safe as its source was.

use regrow_harness::{data, eventually};

use super::{Meter, copy, put_in_parts, segments, setup};
use crate::MIB;
use crate::faults::{lose_catalog, swap_disk};
use crate::packs::wait_until_empty;
use crate::s3::client::S3;

async fn copies_move_under_a_mebibyte(size: usize) {
    let mut cluster = setup("rs:2+1").start(3).await;
    let meter = Meter::install(&mut cluster).await;
    let s3 = S3::at(&cluster.coordinator);
    let bytes = cluster.put("source", size).await;
    let source = ("x-amz-copy-source", "default/source");

    let copies = async {
        cluster.client.copy("source", None, "passing").await.unwrap();
        cluster.client.rename("passing", None, "grpc").await.unwrap();
        s3.request("PUT", "/default/s3").headers(&[source]).send().await.ok();
        let upload = s3.begin("/default/parts").await;
        let mut parts = Vec::new();
        for (number, start) in (1..).zip((0..size).step_by(size / 8)) {
            let request = s3.request("PUT", &format!("{upload}&partNumber={number}"));
            let range = format!("bytes={start}-{}", start + size / 8 - 1);
            let request = request.headers(&[source, ("x-amz-copy-source-range", &range)]);
            parts.push((number, request.send().await.ok().text("ETag")));
        }
        s3.complete(&upload, &parts).await.ok();
    };
    let moved = meter.bytes_during(copies).await;
    eprintln!("three copies and a rename of {size} bytes have moved {moved}");
    assert!(moved < MIB, "{moved}");

    let checksum = cluster.client.stat("source").await.unwrap().object.checksum;
    cluster.delete("source").await;
    for key in ["grpc", "parts", "s3"] {
        assert_eq!(cluster.client.stat(key).await.unwrap().object.checksum, checksum);
        cluster.objects.insert(key.to_owned(), bytes.clone());
    }
    assert!(meter.bytes_during(cluster.verify()).await > 3 * size);
}

#[tokio::test]
async fn copies_and_renames_move_no_data() {
    copies_move_under_a_mebibyte(16 * MIB).await
}

#[tokio::test]
#[ignore = "takes long"]
async fn copies_and_renames_move_no_data_at_full_size() {
    copies_move_under_a_mebibyte(1024 * MIB).await
}

#[tokio::test]
async fn a_copy_outlives_its_source_and_the_disks_are_empty_when_both_have_gone() {
    let mut cluster = setup("2+2").flag("--segment-size", "1MiB").start(5).await;
    cluster.put("large", 3 * MIB).await;
    cluster.put_many("small", 6, 1000).await;
    put_in_parts(&mut cluster, "parts", &data(21, MIB), 200_000).await;
    for key in ["large", "small0", "parts"] {
        copy(&mut cluster, key, &format!("copy of {key}")).await;
    }
    cluster.compact().await;
    for key in ["large", "small0", "parts"] {
        let own = segments(&cluster, &format!("copy of {key}")).await;
        assert_eq!(own, segments(&cluster, key).await, "a rewrite keeps what is shared");
        cluster.delete(key).await;
    }
    cluster.delete("small1").await;
    cluster.compact().await;
    cluster.verify().await;

    let lost = ["n1", "n2"];
    lost.iter().for_each(|name| cluster.node(name).kill());
    cluster.verify().await;
    lose_catalog(&mut cluster).await;
    assert_eq!(cluster.client.recover().await.unwrap().objects_lost, 0);
    cluster.verify().await;

    for name in lost {
        swap_disk(&mut cluster, name).await;
    }
    cluster.repair(None).await;
    cluster.run(&["compact", "--force", "--wait"]).await.text();
    cluster.verify().await;
    for key in Vec::from_iter(cluster.objects.keys().cloned()) {
        cluster.delete(&key).await;
    }
    wait_until_empty(&cluster).await;
}

#[tokio::test]
async fn a_pool_counts_a_copy_in_its_bytes_and_not_in_its_stored_bytes() {
    let mut cluster = setup("rs:2+1").start(3).await;
    let size = 2 * MIB as u64;
    let expect = async |cluster: &regrow_harness::Cluster, figures: [u64; 3]| {
        eventually("the pool's figures follow", async || {
            let listing = cluster.run(&["pool", "list", "--json"]).await.json();
            let shown = ["objects", "bytes", "stored_bytes"].map(|it| &listing["pools"][0][it]);
            (shown == figures.map(serde_json::Value::from).each_ref()).then_some(())
        })
        .await
    };
    cluster.put("a", size as usize).await;
    expect(&cluster, [1, size, size * 3 / 2]).await;
    copy(&mut cluster, "a", "b").await;
    expect(&cluster, [2, 2 * size, size * 3 / 2]).await;
    lose_catalog(&mut cluster).await;
    cluster.client.recover().await.unwrap();
    expect(&cluster, [2, 2 * size, size * 3 / 2]).await;
    cluster.put("a", 0).await;
    expect(&cluster, [2, size, size * 3 / 2]).await;
    cluster.delete("b").await;
    expect(&cluster, [1, 0, 0]).await;
}

#[tokio::test]
async fn a_lost_object_replaces_no_other() {
    let mut cluster = setup("rs:2+1").start(3).await;
    cluster.put("backup", 5000).await;
    cluster.put("lost", 5000).await;
    for index in 0..2 {
        std::fs::remove_file(cluster.column_file("lost", index).await).unwrap();
    }
    cluster.finish(cluster.client.start_scrub().await.unwrap()).await;
    for verb in ["cp", "mv"] {
        cluster.run(&[verb, "lost", "backup"]).await.fails_with(&["columns"]);
    }
    cluster.run(&["mv", "lost", "aside"]).await.text();
    cluster.client.delete("aside").await.unwrap();
    cluster.objects.remove("lost");
    cluster.verify().await;
}
