//! Single objects: headers, ranges, conditions, copies and tags.

use futures::future::join_all;
use regrow_client::PutOptions;
use regrow_harness::data;

use super::client::S3;
use super::{setup, start};
use crate::MIB;

/// Of "abc", from RFC 1321.
const ETAG: &str = "\"900150983cd24fb0d6963f7d28e17f72\"";
const KEPT: [(&str, &str); 4] = [
    ("content-type", "text/plain"),
    ("cache-control", "no-cache"),
    ("content-disposition", "attachment; filename=\"a\""),
    ("x-amz-meta-colour", "green"),
];

#[tokio::test]
async fn an_object_is_the_same_whichever_way_it_came() {
    let (cluster, s3) = start().await;
    for length in [0, 3, 2 * MIB] {
        let bytes = data(1, length);
        s3.request("PUT", "/default/s3").headers(&KEPT).body(bytes.clone()).send().await.ok();
        let download = cluster.client.get("s3").await.unwrap();
        assert_eq!(download.object().attributes["colour"], "green");
        assert!(download.into_vec().await.unwrap() == bytes);
        assert!(cluster.run(&["get", "s3", "-"]).await.stdout == bytes);
        let head = s3.send("HEAD", "/default/s3", "").await.ok();
        assert_eq!(KEPT.map(|(name, _)| (name, head.header(name))), KEPT);
        assert_eq!(head.header("content-length"), length.to_string());

        let mut options = PutOptions::default();
        options.attributes = [("Plain", "a\r\nb: c"), ("no name", "x")]
            .map(|(name, value)| (name.into(), value.into()))
            .into();
        cluster
            .client
            .put("grpc", futures::stream::iter([Ok(bytes.clone())]), options)
            .await
            .unwrap();
        let answer = s3.get("/default/grpc").await.ok();
        assert!(answer.body == bytes);
        assert!(answer.header("etag").contains('-'), "clients would take it for an MD5");
        assert!(answer.header("x-amz-meta-plain").starts_with("=?UTF-8?B?"), "{answer:?}");
        assert_eq!([answer.header("x-amz-missing-meta"), answer.header("b")], ["1", ""]);
    }
    s3.request("PUT", "/default/a")
        .header("x-amz-meta-a", "x".repeat(2048))
        .send()
        .await
        .fails(400, "MetadataTooLarge");
}

#[tokio::test]
async fn reads_take_ranges_and_conditions() {
    let (_cluster, s3) = start().await;
    assert_eq!(s3.put("/default/a", "abc").await.header("etag"), ETAG);
    let get = async |headers: &[(&str, &str)]| {
        s3.request("GET", "/default/a").headers(headers).send().await
    };
    for (range, body, extent) in
        [("bytes=1-1", "b", "1-1"), ("bytes=1-", "bc", "1-2"), ("bytes=-9", "abc", "0-2")]
    {
        let answer = get(&[("range", range)]).await;
        assert_eq!((answer.status, &answer.body[..]), (206, body.as_bytes()));
        assert_eq!(answer.header("content-range"), format!("bytes {extent}/3"));
    }
    get(&[("range", "bytes=3-")]).await.fails(416, "InvalidRange");
    assert_eq!(get(&[("range", "bytes=1-"), ("if-range", "\"old\"")]).await.body, b"abc");

    let stored = get(&[]).await.header("last-modified").to_owned();
    let long_ago = "Mon, 01 Jan 2001 00:00:00 GMT";
    for (name, value, status) in [
        ("if-match", ETAG, 200),
        ("if-match", "\"other\"", 412),
        ("if-none-match", ETAG, 304),
        ("if-none-match", "\"other\"", 200),
        ("if-modified-since", &stored, 304),
        ("if-modified-since", long_ago, 200),
        ("if-unmodified-since", &stored, 200),
        ("if-unmodified-since", long_ago, 412),
    ] {
        assert_eq!(get(&[(name, value)]).await.status, status, "{name}: {value}");
    }
    let renamed = s3.get("/default/a?response-content-type=x%2Fy").await;
    assert_eq!(renamed.header("content-type"), "x/y");
    s3.get("/default/a?response-content-type=x%0D%0Ay").await.fails(400, "InvalidArgument");
    let attributes = s3
        .request("GET", "/default/a?attributes")
        .header("x-amz-object-attributes", "ETag,ObjectSize")
        .send()
        .await;
    assert_eq!(
        [attributes.text("ETag"), attributes.text("ObjectSize")],
        [ETAG.trim_matches('"'), "3"]
    );
}

/// Of several puts on one condition, whether packed or not, just one succeeds.
async fn race(gateways: &[S3]) {
    let mut condition = ("if-none-match", "*".to_owned());
    for round in 0..3 {
        let put = |racer: usize| {
            let length = if (racer + round).is_multiple_of(3) { MIB + 1 } else { 100 };
            let request = gateways[racer % gateways.len()].request("PUT", "/default/lock");
            request
                .header(condition.0, &condition.1)
                .body(data((10 * round + racer) as u64, length))
                .send()
        };
        let (won, lost): (Vec<_>, Vec<_>) =
            join_all((0..6).map(put)).await.into_iter().partition(|answer| answer.status == 200);
        assert_eq!(won.len(), 1, "{lost:?}");
        lost.iter().for_each(|answer| answer.fails(412, "PreconditionFailed"));
        assert_eq!(gateways[0].get("/default/lock").await.header("etag"), won[0].header("etag"));
        condition = ("if-match", won[0].header("etag").to_owned());
    }
    let delete = gateways[0].request("DELETE", "/default/lock");
    delete.clone().header("if-match", ETAG).send().await.fails(412, "PreconditionFailed");
    delete.header("if-match", &condition.1).send().await.ok();
    gateways[0]
        .request("PUT", "/default/lock")
        .header("if-match", &condition.1)
        .send()
        .await
        .fails(404, "NoSuchKey");
}

#[tokio::test]
async fn conditional_puts_are_atomic() {
    let (_cluster, s3) = start().await;
    race(&[s3]).await;
}

#[cfg(feature = "etcd")]
#[tokio::test]
async fn on_etcd_conditional_puts_and_uploads_span_coordinators() {
    let cluster = setup("rs:2+1").on_etcd(1, 2).start(3).await;
    let gateways = [&cluster.coordinator, &cluster.others[0]].map(S3::at);
    let [first, second] = &gateways;
    regrow_harness::eventually("the second hears the nodes", async || {
        (second.send("PUT", "/default/a", "").await.status == 200).then_some(())
    })
    .await;
    race(&gateways).await;
    let upload = first.begin("/default/parts").await;
    let parts =
        [second.put_part(&upload, 1, data(1, 2000)).await, first.put_part(&upload, 2, "end").await];
    second.complete(&upload, &parts).await.ok();
    assert_eq!(first.get("/default/parts").await.body, [&data(1, 2000)[..], b"end"].concat());
}

#[tokio::test]
async fn a_copy_keeps_or_replaces_metadata_and_tags() {
    let (_cluster, s3) = start().await;
    s3.put("/other", "").await;
    s3.request("PUT", "/default/a")
        .headers(&KEPT)
        .header("x-amz-tagging", "k=old")
        .body("abc")
        .send()
        .await
        .ok();
    s3.put(
        "/default/a?tagging",
        "<Tagging><TagSet><Tag><Key>k</Key><Value>new</Value></Tag></TagSet></Tagging>",
    )
    .await;
    let copy = |target| s3.request("PUT", target).header("x-amz-copy-source", "/default/a");

    assert_eq!(copy("/other/b").send().await.ok().text("ETag"), ETAG);
    let answer = s3.get("/other/b").await.ok();
    assert_eq!(KEPT.map(|(name, _)| (name, answer.header(name))), KEPT);
    assert_eq!((&answer.body[..], answer.header("x-amz-tagging-count")), (&b"abc"[..], "1"));
    assert_eq!(s3.get("/other/b?tagging").await.texts("Value"), ["new"]);

    copy("/other/c")
        .header("x-amz-copy-source-if-none-match", ETAG)
        .send()
        .await
        .fails(412, "PreconditionFailed");
    copy("/default/a").send().await.fails(400, "InvalidRequest");
    copy("/default/a")
        .headers(&[
            ("x-amz-metadata-directive", "REPLACE"),
            ("x-amz-tagging-directive", "REPLACE"),
            ("x-amz-meta-size", "small"),
        ])
        .send()
        .await
        .ok();
    let answer = s3.get("/default/a").await.ok();
    assert_eq!(
        ["x-amz-meta-size", "x-amz-meta-colour", "x-amz-tagging-count", "etag"]
            .map(|name| answer.header(name)),
        ["small", "", "", ETAG]
    );

    let eleven: Vec<_> = (0..11).map(|number| format!("k{number}=v")).collect();
    s3.request("PUT", "/default/a")
        .header("x-amz-tagging", eleven.join("&"))
        .send()
        .await
        .fails(400, "InvalidTag");
}

#[tokio::test]
async fn a_copy_ends_even_when_one_transfer_takes_all_the_memory() {
    let cluster = setup("rs:2+1").flag("--memory", "4MiB").start(3).await;
    let s3 = S3::at(&cluster.coordinator);
    let etag = s3.put("/default/a", data(1, 20 * MIB)).await.header("etag").to_owned();
    let copy = s3.request("PUT", "/default/b").header("x-amz-copy-source", "default/a");
    assert_eq!(copy.send().await.ok().text("ETag"), etag);
}
