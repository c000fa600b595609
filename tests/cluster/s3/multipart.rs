//! Uploads in parts.

use futures::{StreamExt, stream};
use regrow_harness::data;

use super::client::{S3, list_of_parts};
use super::{setup, start};
use crate::faults::{column_files, lose_catalog};

#[tokio::test]
async fn completing_copies_nothing_and_drops_the_parts_that_are_not_listed() {
    let (mut cluster, s3) = start().await;
    s3.put("/default/source", data(9, 5000)).await;
    let upload = s3.begin("/default/a").await;
    s3.put_part(&upload, 2, "replaced").await;
    s3.put_part(&upload, 3, "left out").await;
    let copy = s3
        .request("PUT", &format!("{upload}&partNumber=5"))
        .header("x-amz-copy-source", "default/source");
    copy.clone()
        .header("x-amz-copy-source-range", "bytes=0-5000")
        .send()
        .await
        .fails(416, "InvalidRange");
    let copied =
        copy.header("x-amz-copy-source-range", "bytes=1000-2999").send().await.ok().text("ETag");
    let parts = [
        s3.put_part(&upload, 2, data(2, 1500)).await,
        (5, copied),
        s3.put_part(&upload, 10_000, "end").await,
    ];
    let page = s3.get(&format!("{upload}&part-number-marker=2&max-parts=2")).await;
    assert_eq!(
        (page.texts("Size"), page.text("IsTruncated")),
        (vec!["8".into(), "2000".into()], "true".into())
    );
    s3.get("/default/a").await.fails(404, "NoSuchKey");

    let before = column_files(&cluster);
    let etag = s3.complete(&upload, &parts).await.ok().text("ETag");
    assert!(column_files(&cluster).iter().all(|file| before.contains(file)));
    assert!(etag.ends_with("-3\""));
    assert_eq!(s3.complete(&upload, &parts).await.ok().text("ETag"), etag);
    s3.complete(&upload, &parts[..2]).await.fails(404, "NoSuchUpload");
    s3.send("DELETE", &upload, "").await.fails(404, "NoSuchUpload");

    let second = s3.get("/default/a?partNumber=2").await.ok();
    assert_eq!(
        (&second.body[..], second.header("x-amz-mp-parts-count")),
        (&data(9, 5000)[1000..3000], "3")
    );
    s3.get("/default/a?partNumber=4").await.fails(400, "InvalidPart");
    s3.send("DELETE", "/default/source", "").await.ok();
    cluster.objects.insert("a".into(), [&data(2, 1500)[..], &second.body, b"end"].concat().into());
    cluster.wait_for_no_garbage().await;
    cluster.verify().await;
    cluster.delete("a").await;
    cluster.wait_for_no_garbage().await;
}

#[tokio::test]
async fn a_faulty_list_of_parts_leaves_the_upload_as_it_was() {
    let (_cluster, s3) = start().await;
    s3.put("/default/a", "old").await;
    let upload = s3.begin("/default/a").await;
    let [small, large, last] = [
        s3.put_part(&upload, 1, "small").await,
        s3.put_part(&upload, 2, data(1, 1024)).await,
        s3.put_part(&upload, 3, "").await,
    ];
    s3.send("PUT", &format!("{upload}&partNumber=10001"), "").await.fails(400, "InvalidArgument");
    for (parts, code) in [
        (vec![], "MalformedXML"),
        (vec![small.clone(), large.clone()], "EntityTooSmall"),
        (vec![large.clone(), small.clone()], "InvalidPartOrder"),
        (vec![(2, small.1.clone())], "InvalidPart"),
        (vec![(4, small.1.clone())], "InvalidPart"),
    ] {
        s3.complete(&upload, &parts).await.fails(400, code);
    }
    let complete = s3.request("POST", &upload).body(list_of_parts(&[large, last]));
    complete.clone().header("if-none-match", "*").send().await.fails(412, "PreconditionFailed");
    complete
        .clone()
        .header("x-amz-checksum-crc64nvme", "AAAAAAAAAAA=")
        .send()
        .await
        .fails(400, "BadDigest");
    assert_eq!(s3.get("/default/a").await.body, b"old");
    complete.send().await.ok();
    assert!(s3.get("/default/a").await.body == data(1, 1024));
}

#[tokio::test]
async fn the_checksum_of_an_object_follows_from_those_of_its_parts() {
    let cluster = setup("rs:2+1").flag("--s3-part-size", "1").start(3).await;
    let s3 = S3::at(&cluster.coordinator);
    for (kind, how, expected) in [
        ("CRC32", "FULL_OBJECT", "y/Q5Jg=="),
        ("CRC64NVME", "FULL_OBJECT", "rosUhgp5mIg="),
        ("SHA1", "COMPOSITE", "ZPMlzVAPwgmwAy0Yd3tZeXQx43E=-2"),
    ] {
        let create =
            s3.request("POST", "/default/a?uploads").header("x-amz-checksum-algorithm", kind);
        let id = create.header("x-amz-checksum-type", how).send().await.ok().text("UploadId");
        let upload = format!("/default/a?uploadId={id}");
        let parts = [s3.put_part(&upload, 1, "1234").await, s3.put_part(&upload, 2, "56789").await];
        assert_eq!(
            s3.complete(&upload, &parts).await.ok().text(&format!("Checksum{kind}")),
            expected
        );
        let answer = s3
            .request("GET", "/default/a?attributes")
            .header("x-amz-object-attributes", "Checksum,ObjectParts")
            .send()
            .await;
        assert_eq!(
            (answer.text("ChecksumType"), answer.texts("Size")),
            (how.into(), vec!["4".into(), "5".into()])
        );
        assert_eq!(answer.text(&format!("Checksum{kind}")), expected);
    }
}

#[tokio::test]
async fn uploads_are_listed_and_counted_until_they_are_aborted_or_expire() {
    let (mut cluster, s3) = start().await;
    let mut uploads = Vec::new();
    for key in ["a", "a", "b/1", "b/2"] {
        uploads.push(s3.begin(&format!("/default/{key}")).await);
        s3.put_part(uploads.last().unwrap(), 1, key).await;
    }
    let first = s3.get("/default?uploads&max-uploads=1").await;
    let marker = first.text("NextUploadIdMarker");
    let rest = s3
        .get(&format!("/default?uploads&delimiter=%2F&key-marker=a&upload-id-marker={marker}"))
        .await;
    assert_eq!([first.texts("Key"), rest.texts("Key")], [["a"], ["a"]]);
    assert_ne!(first.text("UploadId"), rest.text("UploadId"));
    assert_eq!(rest.texts("CommonPrefixes"), ["<Prefix>b/</Prefix>"]);

    s3.send("DELETE", &uploads[0], "").await.ok();
    s3.send("PUT", &format!("{}&partNumber=2", uploads[0]), "late")
        .await
        .fails(404, "NoSuchUpload");
    cluster
        .wait_for("its part is gone", |status| {
            (status.unfinished_uploads, status.segments) == (3, 3)
        })
        .await;
    assert!(cluster.run(&["status"]).await.text().contains("3 unfinished"));

    cluster.coordinator.terminate().await;
    cluster.coordinator.set_flag("--upload-expiry", "1s");
    cluster.coordinator.start();
    cluster.wait_for("the others expire", |status| status.unfinished_uploads == 0).await;
    cluster.wait_for_no_garbage().await;
}

#[tokio::test]
#[ignore = "takes minutes"]
async fn at_full_size_an_upload_has_ten_thousand_parts() {
    let mut cluster = setup("rs:2+1").under("/dev/shm").start(3).await;
    let s3 = S3::at(&cluster.coordinator);
    let create =
        s3.request("POST", "/default/a?uploads").header("x-amz-checksum-algorithm", "SHA256");
    let upload = format!("/default/a?uploadId={}", create.send().await.ok().text("UploadId"));
    let bytes = data(1, 10_000 << 10);
    let put = |index: usize| {
        s3.put_part(&upload, index as u32 + 1, bytes.slice(index << 10..(index + 1) << 10))
    };
    let parts: Vec<_> = stream::iter(0..10_000).map(put).buffered(16).collect().await;
    s3.complete(&upload, &parts).await.ok();

    lose_catalog(&mut cluster).await;
    let found = cluster.client.recover().await.unwrap();
    assert_eq!((found.objects, found.objects_lost), (1, 0));
    assert!(s3.get("/default/a").await.ok().body == bytes);
    s3.send("DELETE", "/default/a", "").await.ok();
    cluster.wait_for_no_garbage().await;
}
