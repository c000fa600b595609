//! No part of a request that matters is ignored, and answers say what Amazon's say.

use regrow_harness::eventually;
use regrow_harness::signing::escape;

use super::client::S3;
use super::start;

#[tokio::test]
async fn what_matters_is_honoured_or_refused() {
    let (_cluster, s3) = start().await;
    s3.put("/default/a", "abc").await;
    what_cannot_be_done_is_refused(&s3).await;
    a_new_bucket_has_its_tags_and_region(&s3).await;
    absent_settings_read_as_at_amazon(&s3).await;
    a_listing_gives_a_prefix_that_decodes_right(&s3).await;
    uploads_of_a_key_are_listed_oldest_first(&s3).await;
    a_delete_that_expects_an_object_needs_one(&s3).await;
}

async fn what_cannot_be_done_is_refused(s3: &S3) {
    let put = s3.request("PUT", "/default/a");
    let copy = s3.request("PUT", "/default/b").header("x-amz-copy-source", "default/a");
    let untag = s3.request("DELETE", "/default/a?tagging");
    for (request, name, value, status, code) in [
        (&put, "x-amz-security-token", "token", 400, "InvalidToken"),
        (&put, "x-amz-expected-bucket-owner", "111122223333", 403, "AccessDenied"),
        (&copy, "x-amz-source-expected-bucket-owner", "111122223333", 403, "AccessDenied"),
        (&put, "x-amz-copy-source", "", 400, "InvalidArgument"),
        (&put, "x-amz-storage-class", "TAPE", 400, "InvalidStorageClass"),
        (&put, "content-range", "bytes 5-9/10", 501, "NotImplemented"),
        (&copy, "x-amz-copy-source-range", "bytes=0-1", 501, "NotImplemented"),
        (&untag, "if-match", "\"other\"", 501, "NotImplemented"),
    ] {
        request.clone().header(name, value).send().await.fails(status, code);
    }
    s3.get("/default/a?X-Amz-Security-Token=token").await.fails(400, "InvalidToken");
    for (method, target) in [
        ("GET", "/default/a?annotation"),
        ("GET", "/default?novelty"),
        ("GET", "/default/a?acl&tagging"),
        ("PUT", "/default/a?renameObject=1"),
        ("PUT", "/default/a?uploadId=1"),
        ("DELETE", "/default/a?annotation&annotationName=x"),
        ("DELETE", "/default/a?versionid=1"),
        ("DELETE", "/default?prefix=a"),
        ("PUT", "/default/a?If-None-Match=%2A"),
    ] {
        s3.send(method, target, "").await.fails(501, "NotImplemented");
    }
    s3.send("POST", "/default?delete", "<Other/>").await.fails(400, "MalformedXML");
    s3.get(&format!("/default/{}", "k".repeat(1025))).await.fails(400, "KeyTooLongError");
    assert_eq!(s3.get("/default/a?v=&nocache").await.body, b"abc");
    s3.get("/default/b").await.fails(404, "NoSuchKey");
}

async fn a_new_bucket_has_its_tags_and_region(s3: &S3) {
    let document = |value: &str| {
        let tags = format!("<Tags><Tag><Key>k</Key><Value>{value}</Value></Tag></Tags>");
        let location = "<LocationConstraint>home</LocationConstraint>";
        format!("<CreateBucketConfiguration>{location}{tags}</CreateBucketConfiguration>")
    };
    assert_eq!(s3.put("/tagged", document("v")).await.header("location"), "/tagged");
    s3.put("/tagged", document("v")).await;
    s3.send("PUT", "/tagged", document("other")).await.fails(409, "BucketAlreadyOwnedByYou");
    assert_eq!(s3.get("/tagged?tagging").await.ok().texts("Value"), ["v"]);
    for (bucket, region) in [("tagged", "home"), ("default", "us-east-1")] {
        let head = s3.send("HEAD", &format!("/{bucket}"), "").await.ok();
        assert_eq!(head.header("x-amz-bucket-region"), region);
        assert_eq!(s3.get(&format!("/?bucket-region={region}")).await.texts("Name"), [bucket]);
    }
}

async fn absent_settings_read_as_at_amazon(s3: &S3) {
    for (setting, code) in [
        ("policy", "NoSuchBucketPolicy"),
        ("cors", "NoSuchCORSConfiguration"),
        ("lifecycle", "NoSuchLifecycleConfiguration"),
        ("website", "NoSuchWebsiteConfiguration"),
        ("replication", "ReplicationConfigurationNotFoundError"),
        ("encryption", "ServerSideEncryptionConfigurationNotFoundError"),
        ("publicAccessBlock", "NoSuchPublicAccessBlockConfiguration"),
    ] {
        s3.send("DELETE", &format!("/tagged?{setting}"), "").await.ok();
        s3.get(&format!("/tagged?{setting}")).await.fails(404, code);
        s3.get(&format!("/absent?{setting}")).await.fails(404, "NoSuchBucket");
    }
    s3.get("/default?object-lock").await.fails(404, "ObjectLockConfigurationNotFoundError");
    s3.get("/default?metrics&id=a").await.fails(404, "NoSuchConfiguration");
    s3.get("/default/a?retention").await.fails(400, "InvalidRequest");
    for setting in ["logging", "notification", "accelerate", "inventory"] {
        s3.get(&format!("/default?{setting}")).await.ok();
    }
    assert_eq!(s3.get("/default?requestPayment").await.text("Payer"), "BucketOwner");
}

async fn a_listing_gives_a_prefix_that_decodes_right(s3: &S3) {
    for (prefix, shown) in [("a+b%41\u{1}/", "a%2Bb%2541%01/"), ("é b:/", "é b:/")] {
        let target = format!("/default?prefix={}&encoding-type=url", escape(prefix));
        assert_eq!(s3.get(&target).await.ok().text("Prefix"), shown);
    }
    assert_eq!(s3.get("/default?prefix=a%2B").await.ok().text("Prefix"), "a+");
}

async fn uploads_of_a_key_are_listed_oldest_first(s3: &S3) {
    let now_ms = || std::time::UNIX_EPOCH.elapsed().unwrap().as_millis();
    let mut ids = Vec::new();
    for _ in 0..8 {
        ids.push(s3.begin("/default/u").await.split_once('=').unwrap().1.to_owned());
        let begun_ms = now_ms();
        eventually("the clock moves on", async || (now_ms() > begun_ms).then_some(())).await;
    }
    assert_eq!(s3.get("/default?uploads").await.texts("UploadId"), ids);
    s3.send("DELETE", &format!("/default/u?uploadId={}", ids[3]), "").await.ok();
    let rest = s3.get(&format!("/default?uploads&key-marker=u&upload-id-marker={}", ids[3])).await;
    assert_eq!(rest.texts("UploadId"), ids[4..]);
}

async fn a_delete_that_expects_an_object_needs_one(s3: &S3) {
    let listed = "<Delete><Object><Key>a</Key><ETag>*</ETag></Object></Delete>";
    assert_eq!(
        s3.send("POST", "/default?delete", listed).await.ok().text("Deleted"),
        "<Key>a</Key>"
    );
    assert_eq!(s3.send("POST", "/default?delete", listed).await.ok().text("Code"), "NoSuchKey");
    for method in ["GET", "PUT", "DELETE"] {
        let request = s3.request(method, "/default/a").header("if-match", "*");
        request.send().await.fails(404, "NoSuchKey");
    }
    s3.send("DELETE", "/default/a", "").await.ok();
}
