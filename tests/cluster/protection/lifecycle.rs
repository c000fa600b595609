//! Lifecycle rules on a real cluster. The simulation checks that none applies early.

use regrow_harness::eventually;

use super::{lifecycle, setup, start, version, versioning, warns};
use crate::faults::lose_catalog;
use crate::s3::client::S3;

async fn wait_for(s3: &S3, target: &str, element: &str, expected: &[&str]) {
    let is_so = async || (s3.get(target).await.texts(element) == expected).then_some(());
    eventually(&format!("{target} has {expected:?}"), is_so).await;
}

#[tokio::test]
async fn rules_take_what_they_name_whenever_it_was_stored_and_outlive_the_catalog() {
    let (mut cluster, s3) = start(setup("rs:2+1").flag("--lifecycle-day", "1s")).await;
    for (key, body) in [("big", "123456"), ("logs/old", ""), ("small", "12345"), ("tagged", "")] {
        s3.put(&format!("/default/{key}"), body).await;
    }
    for key in ["logs/upload", "upload"] {
        s3.begin(&format!("/default/{key}")).await;
    }
    let expire =
        |filter: &str| format!("<Filter>{filter}</Filter><Expiration><Days>1</Days></Expiration>");
    let abort = "<AbortIncompleteMultipartUpload><DaysAfterInitiation>1</DaysAfterInitiation></AbortIncompleteMultipartUpload>";
    let rules = [
        expire("<Prefix>logs/</Prefix>") + abort,
        expire("<ObjectSizeGreaterThan>5</ObjectSizeGreaterThan>"),
        expire("<Tag><Key>k</Key><Value>v</Value></Tag>"),
    ];
    s3.put("/default?lifecycle", lifecycle(&rules.each_ref().map(String::as_str))).await;
    warns(&cluster, "a day in lifecycle rules lasts 1s").await;
    wait_for(&s3, "/default", "Key", &["small", "tagged"]).await;
    wait_for(&s3, "/default?uploads", "Key", &["upload"]).await;

    lose_catalog(&mut cluster).await;
    cluster.run(&["recover"]).await.text();
    assert!(s3.put("/default/logs/new", "").await.header("x-amz-expiration").contains("rule-id"));
    let tags = "<Tagging><TagSet><Tag><Key>k</Key><Value>v</Value></Tag></TagSet></Tagging>";
    s3.put("/default/tagged?tagging", tags).await;
    wait_for(&s3, "/default", "Key", &["small"]).await;

    s3.put("/default?versioning", versioning("Enabled")).await;
    let older = "<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays>\
                 <NewerNoncurrentVersions>1</NewerNoncurrentVersions></NoncurrentVersionExpiration>\
                 <Expiration><ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker></Expiration>";
    s3.put("/default?lifecycle", lifecycle(&[older])).await;
    s3.send("DELETE", "/default/lone", "").await.ok();
    let mut kept = "null".to_owned();
    for _ in 0..3 {
        let new = version(&s3.put("/default/small", "new").await);
        wait_for(&s3, "/default?versions", "VersionId", &[&new, &kept]).await;
        kept = new;
    }
}

#[tokio::test]
async fn a_rule_that_would_not_be_followed_to_the_letter_is_refused() {
    let (_cluster, s3) = start(setup("rs:2+1")).await;
    let day = "<Expiration><Days>1</Days></Expiration>";
    for (rule, status, code) in [
        (format!("<Filter><Suffix>.tmp</Suffix></Filter>{day}"), 400, "MalformedXML"),
        (format!("<Filter>logs/</Filter>{day}"), 400, "MalformedXML"),
        (
            format!("<Prefix>a</Prefix><Filter><Prefix>b</Prefix></Filter>{day}"),
            400,
            "MalformedXML",
        ),
        (
            format!(
                "{day}<Transition><Days>1</Days><StorageClass>GLACIER</StorageClass></Transition>"
            ),
            501,
            "NotImplemented",
        ),
        (day.replace('1', "0"), 400, "InvalidArgument"),
        (day.replace('1', "1e3"), 400, "MalformedXML"),
        (String::new(), 400, "InvalidRequest"),
    ] {
        s3.send("PUT", "/default?lifecycle", lifecycle(&[&rule])).await.fails(status, code);
    }
    s3.with_key("writer")
        .send("PUT", "/default?lifecycle", lifecycle(&[day]))
        .await
        .fails(403, "AccessDenied");
    s3.get("/default?lifecycle").await.fails(404, "NoSuchLifecycleConfiguration");
}
