//! What S3 stores outlives restarts, lost disks, compaction and the loss of the catalog.

use regrow_client::{Health, NodeState};
use regrow_harness::{Cluster, eventually};

use super::client::{S3, list_of_parts};
use super::setup;
use crate::faults::{column_files, lose_catalog};
use crate::golden::{NODES, contents, unpack};

const HEADERS: [(&str, &str); 3] = [
    ("content-type", "text/plain"),
    ("x-amz-meta-colour", "green"),
    ("x-amz-tagging", "stage=put"),
];
/// The key, length, ETag and tag of each. The second has segments of its own, and the third two parts.
const OBJECTS: [(&str, usize, &str, &str); 3] = [
    ("packed", 100, "0f7b269d916e79265ebc139f964050e2", "changed"),
    ("long", 140_000, "e85968f35defa5d08a4d8c8383acdb34", "put"),
    ("parts", 3000, "b4b62bf70e0a83d3cfc9caf34927cbe7-2", "changed"),
];

fn tagging(stage: &str) -> String {
    format!("<Tagging><TagSet><Tag><Key>stage</Key><Value>{stage}</Value></Tag></TagSet></Tagging>")
}

async fn empty_cluster() -> (Cluster, S3) {
    let cluster = setup("2+2").flag("--segment-size", "1").start(NODES.len()).await;
    let s3 = S3::at(&cluster.coordinator);
    (cluster, s3)
}

/// Stores `OBJECTS` in the bucket `kept`, and leaves an upload unfinished.
async fn fill(s3: &S3) {
    s3.put("/kept", "").await;
    s3.put("/kept?tagging", tagging("bucket")).await;
    for (key, length, _, stage) in OBJECTS {
        let path = format!("/kept/{key}");
        s3.put(&path, "overwritten").await;
        s3.put(&format!("{path}?tagging"), tagging("overwritten")).await;
        let bytes = contents(length);
        if key == "parts" {
            let id = s3
                .request("POST", &format!("{path}?uploads"))
                .headers(&HEADERS)
                .send()
                .await
                .ok()
                .text("UploadId");
            let upload = format!("{path}?uploadId={id}");
            let parts = [
                s3.put_part(&upload, 1, bytes[..2000].to_vec()).await,
                s3.put_part(&upload, 2, bytes[2000..].to_vec()).await,
            ];
            s3.complete(&upload, &parts).await.ok();
        } else {
            s3.request("PUT", &path).headers(&HEADERS).body(bytes).send().await.ok();
        }
        if stage != "put" {
            s3.put(&format!("{path}?tagging"), tagging("earlier")).await;
            s3.put(&format!("{path}?tagging"), tagging(stage)).await;
        }
    }
    s3.put_part(&s3.begin("/kept/unfinished").await, 1, "part").await;
}

async fn verify(s3: &S3) {
    assert_eq!(s3.get("/").await.ok().texts("Name"), ["default", "kept"]);
    assert_eq!(s3.get("/kept?tagging").await.ok().texts("Value"), ["bucket"]);
    for (key, length, etag, stage) in OBJECTS {
        let etag = format!("\"{etag}\"");
        let answer = s3.get(&format!("/kept/{key}")).await.ok();
        assert!(answer.body == contents(length), "{key} differs");
        assert_eq!(
            ["etag", "content-type", "x-amz-meta-colour"].map(|name| answer.header(name)),
            [&etag, "text/plain", "green"]
        );
        assert_eq!(s3.get(&format!("/kept?prefix={key}")).await.texts("ETag"), [etag]);
        assert_eq!(
            s3.get(&format!("/kept/{key}?tagging")).await.ok().texts("Value"),
            [stage],
            "{key}"
        );
    }
    assert_eq!(s3.get("/kept/parts?partNumber=2").await.ok().body.len(), 1000);
}

#[tokio::test]
async fn a_recovery_restores_buckets_parts_etags_metadata_and_tags() {
    let (mut cluster, s3) = empty_cluster().await;
    fill(&s3).await;
    // A pool is sure to be on the nodes only once it has been used.
    cluster.put("a", 1).await;
    cluster.delete("a").await;
    cluster.run(&["compact", "--force", "--wait"]).await.text();
    verify(&s3).await;
    for away in [&[][..], &NODES[..2]] {
        away.iter().for_each(|name| cluster.node(name).kill());
        lose_catalog(&mut cluster).await;
        let found = cluster.client.recover().await.unwrap();
        assert_eq!((found.pools, found.objects, found.objects_lost), (2, 3, 0), "{found:#?}");
        verify(&s3).await;
    }
}

#[tokio::test]
async fn when_all_is_deleted_all_space_returns() {
    let (cluster, s3) = empty_cluster().await;
    fill(&s3).await;
    for (key, ..) in OBJECTS {
        s3.send("DELETE", &format!("/kept/{key}"), "").await.ok();
    }
    s3.send("DELETE", "/kept", "").await.ok();
    crate::packs::wait_until_empty(&cluster).await;
}

#[tokio::test]
async fn an_unfinished_upload_outlives_a_crash_and_is_repaired() {
    let (mut cluster, s3) = empty_cluster().await;
    let upload = s3.begin("/default/a").await;
    let first = s3.put_part(&upload, 1, contents(9000)).await;
    cluster.coordinator.kill();
    cluster.coordinator.start();
    cluster.wait_for_nodes(&NODES, NodeState::Up).await;
    for name in &NODES[..2] {
        cluster.node(name).wipe();
        cluster.start_nodes(&[name]).await;
        assert_eq!(cluster.repair(None).await.columns_rebuilt, 1);
    }
    let last = s3.put_part(&upload, 2, "end").await;
    s3.send("POST", &upload, list_of_parts(&[first, last])).await.ok();
    cluster.stop_nodes(&NODES[2..]).await;
    assert!(s3.get("/default/a").await.ok().body == [&contents(9000)[..], b"end"].concat());
}

#[tokio::test]
async fn a_lost_part_is_named_and_replaces_no_object() {
    let cluster = setup("2+2").flag("--delete-grace", "1h").start(NODES.len()).await;
    let s3 = S3::at(&cluster.coordinator);
    let lose_all_but = async |kept: &[std::path::PathBuf]| {
        column_files(&cluster)
            .iter()
            .filter(|file| !kept.contains(file))
            .for_each(|file| std::fs::remove_file(file).unwrap());
        cluster.finish(cluster.client.start_scrub().await.unwrap()).await
    };
    s3.put("/default/a", "good").await;
    let kept = column_files(&cluster);
    let upload = s3.begin("/default/a").await;
    let part = s3.put_part(&upload, 1, "doomed").await;
    let problems = lose_all_but(&kept).await.problems.join("\n");
    assert!(
        problems.contains(&format!("{} of \"a\" in default", upload.rsplit('=').next().unwrap())),
        "{problems}"
    );
    s3.complete(&upload, &[part]).await.fails(400, "InvalidPart");
    assert_eq!(s3.get("/default/a").await.ok().body, b"good");

    // Sent again, it makes an object. Once that is lost and deleted, it does not wait out its grace.
    s3.complete(&upload, &[s3.put_part(&upload, 1, "again").await]).await.ok();
    assert_eq!(lose_all_but(&kept).await.lost_objects.len(), 1);
    s3.send("DELETE", "/default/a", "").await.ok();
    cluster.wait_until_healthy().await;
}

#[tokio::test]
async fn the_golden_buckets_open_and_are_recovered() {
    let setup = setup("2+2").flag("--segment-size", "1").flag("--upload-expiry", "36500d");
    let mut cluster = unpack(setup, "v2-s3").await;
    cluster.coordinator.start();
    let s3 = S3::at(&cluster.coordinator);
    cluster.start_nodes(&NODES).await;
    verify(&s3).await;
    let id = s3.get("/kept?uploads").await.text("UploadId");
    assert_eq!(s3.get(&format!("/kept/unfinished?uploadId={id}")).await.texts("Size"), ["4"]);

    lose_catalog(&mut cluster).await;
    assert_eq!(cluster.client.recover().await.unwrap().objects, 3);
    eventually("it is healthy", async || {
        (cluster.status().await.health == Health::Healthy).then_some(())
    })
    .await;
    verify(&s3).await;
}
