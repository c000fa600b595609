//! The parts of an upload are merged into full segments, and its client notices nothing.

use regrow_harness::{data, eventually};

use super::{put_in_parts, segments, setup};
use crate::MIB;
use crate::faults::{column_files, lose_catalog};
use crate::s3::client::S3;

/// All that S3 says of the object and of its second part.
async fn describe(s3: &S3) -> (Vec<String>, Vec<u8>) {
    let part = s3.get("/default/a?partNumber=2").await.ok();
    let whole = s3.request("HEAD", "/default/a").header("x-amz-checksum-mode", "ENABLED");
    let whole = whole.send().await.ok();
    let mut facts = s3.get("/default?list-type=2").await.ok().texts("Contents");
    facts.extend(["etag", "last-modified"].map(|name| whole.header(name).to_owned()));
    facts.push(whole.header("x-amz-checksum-crc64nvme").to_owned());
    facts.extend(["content-range", "x-amz-mp-parts-count"].map(|it| part.header(it).to_owned()));
    assert!(facts.iter().all(|fact| !fact.is_empty()), "{facts:?}");
    (facts, part.body)
}

#[tokio::test]
async fn a_compaction_merges_parts_and_keeps_etags_times_checksums_and_part_numbers() {
    let mut cluster = setup("6+2").start(8).await;
    let s3 = S3::at(&cluster.coordinator);
    put_in_parts(&mut cluster, "a", &data(1, 256 * MIB), 8 * MIB).await;
    let before = describe(&s3).await;
    assert_eq!(segments(&cluster, "a").await.len(), 32);

    assert_eq!(cluster.compact().await.compacted_objects, 1);
    assert!(segments(&cluster, "a").await.len() <= 2);
    assert!(describe(&s3).await == before);
    cluster.wait_for_no_garbage().await;
    assert_eq!(cluster.compact().await.compacted_bytes, 0);

    lose_catalog(&mut cluster).await;
    cluster.client.recover().await.unwrap();
    assert!(describe(&s3).await == before);
    cluster.verify().await;
}

#[tokio::test]
async fn parts_are_merged_unasked_once_their_upload_is_complete() {
    let mut cluster = setup("2+2").flag("--compact", "auto").start(4).await;
    let s3 = S3::at(&cluster.coordinator);
    let unfinished = s3.begin("/default/unfinished").await;
    let first = s3.put_part(&unfinished, 1, data(2, 5000)).await;
    put_in_parts(&mut cluster, "a", &data(1, 20 * MIB), 5 * MIB).await;
    eventually("the parts are merged", async || {
        (segments(&cluster, "a").await.len() == 1).then_some(())
    })
    .await;
    s3.complete(&unfinished, &[first]).await.ok();
    cluster.objects.insert("unfinished".to_owned(), data(2, 5000));
    cluster.verify().await;
}

#[tokio::test]
async fn an_unfinished_upload_survives_a_recovery_and_an_aborted_one_leaves_nothing() {
    let mut cluster = setup("2+2").start(4).await;
    let s3 = S3::at(&cluster.coordinator);
    let bytes = data(1, 2 * MIB + 10);
    let [kept, aborted] = [s3.begin("/default/kept").await, s3.begin("/default/aborted").await];
    s3.put_part(&kept, 1, "replaced").await;
    let first = s3.put_part(&kept, 1, bytes.slice(..2 * MIB)).await;
    s3.put_part(&aborted, 1, "unwanted").await;
    s3.send("DELETE", &aborted, "").await.ok();
    eventually("one part is left", async || (column_files(&cluster).len() == 4).then_some(()))
        .await;

    lose_catalog(&mut cluster).await;
    let found = cluster.client.recover().await.unwrap();
    assert_eq!((found.unexplained_columns, found.unexplained_records), (0, 0), "{found:#?}");
    assert_eq!(s3.get("/default?uploads").await.ok().texts("Key"), ["kept"]);
    let last = s3.put_part(&kept, 2, bytes.slice(2 * MIB..)).await;
    s3.complete(&kept, &[first, last]).await.ok();
    cluster.objects.insert("kept".to_owned(), bytes);
    cluster.verify().await;
    cluster.wait_for_no_garbage().await;
    assert_eq!(cluster.status().await.warnings, [""; 0]);
}

#[tokio::test]
#[ignore = "takes minutes"]
async fn the_parts_of_many_uploads_are_merged_at_full_size() {
    let setup = crate::setup("rs:2+1").batching().s3(regrow_harness::paced::KEY);
    let cluster = setup.flag("--s3-part-size", "1").under("/dev/shm").start(3).await;
    let (uploads, part) = (24, data(1, 1000));
    let paths = Vec::from_iter((0..uploads).map(|number| format!("/default/{number}")));
    let upload =
        |path| regrow_harness::paced::put_in_parts(&cluster.coordinator, path, &part, 1000);
    futures::future::join_all(paths.iter().map(|path| upload(path))).await;

    let mut watch =
        cluster.client.watch_job(cluster.client.start_compaction(false).await.unwrap().id);
    let mut most_bytes = 0;
    let report = loop {
        let report = watch.next().await.unwrap();
        most_bytes = most_bytes.max(report.remaining_bytes);
        if report.state.is_finished() {
            break report;
        }
    };
    assert_eq!(report.state, regrow_client::JobState::Done, "{report:#?}");
    assert_eq!(most_bytes.abs_diff(uploads * 1_000_000) / (uploads * 200_000), 0, "{most_bytes}");
    for key in (0..uploads).map(|number| number.to_string()) {
        assert_eq!(cluster.client.stat(&key).await.unwrap().segments.len(), 1);
        assert!(cluster.get(&key).await.unwrap() == part.repeat(1000));
    }
}
