//! Buckets and their listings.

use futures::{StreamExt, stream};

use super::client::S3;
use super::{setup, start};
use crate::http;
use regrow_harness::signing::escape;

const TAGS: &str = "<Tagging><TagSet><Tag><Key>k</Key><Value>v</Value></Tag></TagSet></Tagging>";

#[tokio::test]
async fn a_bucket_is_a_pool_with_the_default_code() {
    let (cluster, s3) = start().await;
    s3.send("PUT", "/No_Bucket", "").await.fails(400, "InvalidBucketName");
    let location = "<LocationConstraint>home</LocationConstraint>";
    s3.put("/photos", format!("<CreateBucketConfiguration>{location}</CreateBucketConfiguration>"))
        .await;
    let pools = cluster.client.pools().await.unwrap();
    assert_eq!((&*pools[1].name, &*pools[1].code), ("photos", "rs:2+1"));

    s3.put("/photos/a", "a").await;
    s3.put("/photos", "").await;
    s3.get("/photos?tagging").await.fails(404, "NoSuchTagSet");
    s3.put("/photos?tagging", TAGS).await;
    assert_eq!(s3.get("/photos?tagging").await.ok().text("Value"), "v");
    s3.send("DELETE", "/photos?tagging", "").await.ok();
    assert!(s3.get("/photos?location").await.ok().body.ends_with(b">home</LocationConstraint>"));
    assert_eq!(s3.get("/photos/a").await.ok().body, b"a");

    let first = s3.get("/?max-buckets=1").await.ok();
    let rest = s3.get(&format!("/?continuation-token={}", first.text("ContinuationToken"))).await;
    assert_eq!([first.texts("Name"), rest.texts("Name")], [["default"], ["photos"]]);
    s3.send("DELETE", "/photos", "").await.fails(409, "BucketNotEmpty");
    s3.send("DELETE", "/photos/a", "").await.ok();
    s3.send("DELETE", "/photos", "").await.ok();
    s3.get("/photos").await.fails(404, "NoSuchBucket");
    assert_eq!(s3.send("HEAD", "/photos", "").await.status, 404);
}

#[tokio::test]
#[ignore = "takes a minute"]
async fn at_full_size_there_are_a_thousand_buckets() {
    let (cluster, s3) = start().await;
    let s3 = &s3;
    let create = |number| async move {
        s3.put(&format!("/bucket{number}"), "").await;
        s3.put(&format!("/bucket{number}/a"), "a").await;
    };
    stream::iter(0..1000).for_each_concurrent(8, create).await;
    assert_eq!(s3.get("/").await.ok().texts("Name").len(), 1001);
    cluster.wait_for("all are counted", |status| status.objects == 1000).await;
}

#[tokio::test]
async fn every_listing_pages_through_keys_and_groups() {
    let (_cluster, s3) = start().await;
    for key in ["a", "b/1", "b/2", "b/3/x", "b0", "c/1", "d"] {
        s3.put(&format!("/default/{key}"), key).await;
    }
    for (kind, marker, next) in [
        ("", "marker", "NextMarker"),
        ("list-type=2&", "continuation-token", "NextContinuationToken"),
        ("versions&", "key-marker", "NextKeyMarker"),
    ] {
        for (prefix, expected) in
            [("", &["a", "b/", "b0", "c/", "d"][..]), ("b%2F", &["b/1", "b/2", "b/3/"])]
        {
            let mut listed = Vec::new();
            let mut after = String::new();
            loop {
                let page = s3
                    .get(&format!(
                        "/default?{kind}prefix={prefix}&delimiter=%2F&max-keys=1&{marker}={after}"
                    ))
                    .await
                    .ok();
                listed.extend(page.texts("Key"));
                listed.extend(
                    page.texts("CommonPrefixes")
                        .iter()
                        .map(|group| group.replace("<Prefix>", "").replace("</Prefix>", "")),
                );
                after = escape(&page.text(next));
                if page.text("IsTruncated") == "false" {
                    break;
                }
            }
            assert_eq!(listed, expected, "{kind}");
        }
    }
    assert_eq!(s3.get("/default?list-type=2&prefix=c&start-after=a").await.texts("Key"), ["c/1"]);
    assert_eq!(s3.get("/default?list-type=2&prefix=b&start-after=c").await.text("KeyCount"), "0");
    assert_eq!(s3.get("/default?versions&prefix=d").await.texts("VersionId"), ["null"]);
    s3.get("/default?max-keys=-1").await.fails(400, "InvalidArgument");
}

#[tokio::test]
async fn keys_stay_text_in_xml_and_deletes_hit_only_what_they_name() {
    let (cluster, s3) = start().await;
    let keys = [" a ", "</Key>&\r\n+", "a", "é/../%41"];
    for key in keys {
        s3.put(&format!("/default/{}", escape(key).replace("%2F", "/")), key).await;
        assert_eq!(cluster.get(key).await.unwrap(), key.as_bytes());
    }
    let in_xml = [" a ", "&lt;/Key&gt;&amp;&#xD;&#xA;+", "a", "é/../%41"];
    assert_eq!(s3.get("/default").await.texts("Key"), in_xml);
    let encoded = s3.get("/default?encoding-type=url").await.texts("Key");
    assert_eq!(encoded, ["%20a%20", "%3C/Key%3E%26%0D%0A%2B", "a", "%C3%A9/../%2541"]);

    let disguised =
        "<!DOCTYPE d [<!ENTITY e 'b'>]><Delete><Object><Key>a&e;</Key></Object></Delete>";
    s3.send("POST", "/default?delete", disguised).await.fails(400, "MalformedXML");
    let named = [in_xml[0], in_xml[1], "absent"];
    let objects: String = named.map(|key| format!("<Object><Key>{key}</Key></Object>")).concat();
    let answer =
        s3.send("POST", "/default?delete", format!("<Delete>{objects}</Delete>")).await.ok();
    assert_eq!(answer.texts("Key"), named);
    assert_eq!(s3.get("/default").await.texts("Key"), in_xml[2..]);
}

#[tokio::test]
async fn a_host_in_the_domain_names_a_bucket_and_requests_are_counted() {
    let cluster =
        setup("rs:2+1").flag("--s3-domain", "s3.test").flag("--http", "127.0.0.1:0").start(3).await;
    let s3 = S3::at(&cluster.coordinator);
    s3.request("PUT", "/a").header("host", "default.s3.test:7500").body("four").send().await.ok();
    for host in ["s3.test", "elsewhere:1"] {
        assert_eq!(
            s3.request("GET", "/default/a").header("host", host).send().await.ok().body,
            b"four"
        );
    }
    let metrics = http::get(&cluster.coordinator.web_url, "/metrics").await;
    for line in [
        r#"regrow_s3_request_duration_seconds_count{operation="GetObject",status="200"} 2"#,
        "regrow_s3_received_bytes_total 4",
        "regrow_s3_sent_bytes_total 8",
    ] {
        assert!(metrics.lines().any(|other| other == line), "{line} is not in {metrics}");
    }
}
