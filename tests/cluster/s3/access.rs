//! Who may do what, and the requests that s3s alone would let through.

use std::fs;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use regrow_harness::{eventually, run};

use super::client::{Request, S3};
use super::{setup, start};
use regrow_harness::signing::{escape, version2};

const WEEK: u64 = 7 * 24 * 3600;

#[tokio::test]
async fn a_key_reaches_only_its_own_pools() {
    let (_cluster, admin) = start().await;
    let tenant = admin.with_key("tenant");
    tenant.send("PUT", "/own", "").await.fails(403, "AccessDenied");
    admin.put("/own", "").await;
    admin.put("/default/secret", "hush").await;
    let foreign = admin.begin("/default/upload").await;
    tenant.put("/own", "").await;
    tenant.put("/own/a", "a").await;
    assert_eq!(tenant.get("/").await.ok().texts("Name"), ["own"]);

    let part = format!("{foreign}&partNumber=1");
    for (method, target) in [
        ("GET", "/default/secret"),
        ("GET", "/default/secret?tagging"),
        ("GET", "/default"),
        ("GET", "/default?uploads"),
        ("GET", "/absent"),
        ("PUT", "/default/new"),
        ("PUT", &part),
        ("DELETE", "/default/secret"),
        ("POST", "/default?delete"),
        ("DELETE", "/own"),
    ] {
        tenant.send(method, target, "").await.fails(403, "AccessDenied");
    }
    let own = tenant.begin("/own/upload").await;
    for target in ["/own/copy", &format!("{own}&partNumber=1")] {
        tenant
            .request("PUT", target)
            .header("x-amz-copy-source", "default/secret")
            .send()
            .await
            .fails(403, "AccessDenied");
    }
    tenant.get(&foreign.replace("/default/", "/own/")).await.fails(404, "NoSuchUpload");
    tenant.get("/own/../default/secret").await.fails(404, "NoSuchKey");

    let reader = admin.with_key("reader");
    assert_eq!(reader.get("/own/a").await.ok().body, b"a");
    for (method, target) in [
        ("PUT", "/own/a"),
        ("DELETE", "/own/a"),
        ("POST", "/own/a?uploads"),
        ("DELETE", "/own/a?tagging"),
        ("DELETE", &own),
    ] {
        reader.send(method, target, "").await.fails(403, "AccessDenied");
    }
}

#[tokio::test]
async fn nothing_is_anonymous_and_an_old_or_wrong_signature_is_refused() {
    let (_cluster, s3) = start().await;
    s3.request("GET", "/").send_as_it_is().await.fails(403, "AccessDenied");
    s3.with_key("nobody").get("/").await.fails(403, "InvalidAccessKeyId");
    let mut impostor = s3.clone();
    impostor.secret.push('x');
    impostor.get("/").await.fails(403, "SignatureDoesNotMatch");
    let mut old = s3.request("GET", "/");
    old.time -= Duration::from_secs(3600);
    old.clone().send().await.fails(403, "RequestTimeTooSkewed");
    old.clone().presigned(3500).send_as_it_is().await.fails(403, "AccessDenied");
    old.clone().presigned(3700).send_as_it_is().await.ok();
    old.time += Duration::from_secs(7200);
    old.presigned(60).send_as_it_is().await.fails(403, "RequestTimeTooSkewed");

    let get = s3.request("GET", "/default?prefix=a").header("x-amz-request-payer", "é");
    for signed in [get.clone().signed(), get.presigned(60)] {
        signed.clone().send_as_it_is().await.ok();
        let mut altered = vec![
            signed.clone().header("host", "elsewhere"),
            signed.clone().header("x-amz-request-payer", "è"),
        ];
        for (from, to) in [("/default", "/other"), ("prefix=a", "prefix=b"), ("?", "?acl&")] {
            let mut request = signed.clone();
            request.target = request.target.replace(from, to);
            altered.push(request);
        }
        for request in altered {
            request.send_as_it_is().await.fails(403, "SignatureDoesNotMatch");
        }
    }
}

#[tokio::test]
async fn a_header_that_is_not_signed_cannot_turn_a_put_into_a_copy() {
    let (_cluster, s3) = start().await;
    s3.put("/default/secret", "hush").await;
    let put = s3.request("PUT", "/default/public");
    for signed in [put.clone().presigned(60), put.clone().signed()] {
        signed
            .header("x-amz-copy-source", "default/secret")
            .send_as_it_is()
            .await
            .fails(403, "AccessDenied");
    }
    s3.get("/default/public").await.fails(404, "NoSuchKey");
    put.presigned(60).body("plain").send_as_it_is().await.ok();
}

#[tokio::test]
async fn a_form_is_refused_before_its_body_is_read() {
    let (_cluster, s3) = start().await;
    let part = |name| format!("--x\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n");
    let form = s3.request("POST", "/default").header("content-length", 1 << 30);
    form.header("content-type", "Multipart/Form-Data; boundary=x")
        .body(format!("{}a\r\n{}the start of the file", part("key"), part("file")))
        .send_as_it_is()
        .await
        .fails(403, "AccessDenied");
}

fn in_version2(s3: &S3, method: &'static str, path: &str, seconds: i64) -> Request {
    let expires = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64 + seconds;
    let signature = escape(&version2(&s3.secret, &format!("{method}\n\n\n{expires}\n{path}")));
    s3.request(
        method,
        &format!("{path}?AWSAccessKeyId={}&Expires={expires}&Signature={signature}", s3.key),
    )
}

#[tokio::test]
async fn version_2_works_only_for_a_while_and_for_what_was_signed() {
    let (_cluster, s3) = start().await;
    let put = in_version2(&s3, "PUT", "/default/a", 60);
    put.clone().body("a").send_as_it_is().await.ok();
    assert_eq!(in_version2(&s3, "GET", "/default/a", 60).send_as_it_is().await.ok().body, b"a");
    in_version2(&s3, "GET", "/default/a", -60).send_as_it_is().await.fails(403, "AccessDenied");
    let copy = put.clone().header("x-amz-copy-source", "default/b").send_as_it_is().await;
    copy.fails(403, "SignatureDoesNotMatch");
    let mut tagging = put;
    tagging.target += "&tagging&tagging";
    tagging.send_as_it_is().await.fails(400, "InvalidArgument");
    s3.request("PUT", "/empty").send().await.ok();
    let mut removal = in_version2(&s3, "DELETE", "/empty", 60);
    removal.clone().send_as_it_is().await.fails(403, "AccessDenied");
    removal.target += "&encryption";
    removal.send_as_it_is().await.fails(403, "AccessDenied");

    let now = s3.get("/").await.header("date").to_owned();
    let in_header = |date: &str, path: &str| {
        let signature = version2(&s3.secret, &format!("GET\n\n\n{date}\n{path}"));
        let request = s3.request("GET", "/default/a").header("date", date);
        request.header("authorization", format!("AWS admin:{signature}"))
    };
    in_header(&now, "/default/a").send_as_it_is().await.ok();
    in_header(&now, "/default/b").send_as_it_is().await.fails(403, "SignatureDoesNotMatch");
    in_header("", "/default/a").send_as_it_is().await.fails(403, "AccessDenied");
    let replay = in_header("Mon, 01 Jan 2001 00:00:00 GMT", "/default/a");
    replay.clone().send_as_it_is().await.fails(403, "RequestTimeTooSkewed");
    replay.header("x-amz-date", &now).send_as_it_is().await.fails(403, "SignatureDoesNotMatch");
}

#[tokio::test]
async fn a_presigned_url_lasts_at_most_a_week() {
    let (_cluster, s3) = start().await;
    let list = s3.request("GET", "/default");
    list.clone().presigned(WEEK).send_as_it_is().await.ok();
    list.presigned(WEEK + 1).send_as_it_is().await.fails(403, "AuthorizationQueryParametersError");
    in_version2(&s3, "GET", "/default", WEEK as i64).send_as_it_is().await.ok();
    in_version2(&s3, "GET", "/default", WEEK as i64 + 3600)
        .send_as_it_is()
        .await
        .fails(403, "AccessDenied");
}

#[tokio::test]
async fn protection_that_is_not_given_is_refused() {
    let (_cluster, s3) = start().await;
    // The coordinator has no master key and serves nothing in public, and the pool has no locks.
    for (name, value, status) in [
        ("x-amz-server-side-encryption", "AES256", 503),
        ("x-amz-server-side-encryption", "aws:kms", 501),
        ("x-amz-object-lock-legal-hold", "ON", 400),
        ("x-amz-acl", "public-read", 403),
        ("x-amz-grant-read", "id=x", 501),
        ("x-amz-checksum-sha512", "x", 501),
    ] {
        let answer = s3.request("PUT", "/default/a").header(name, value).send().await;
        assert_eq!(answer.status, status, "{name}: {value}");
    }
    let in_query = s3.send("PUT", "/default/a?x-amz-server-side-encryption=AES256", "").await;
    in_query.fails(503, "ServiceUnavailable");
    s3.get("/default/a").await.fails(404, "NoSuchKey");
    for (method, target) in [("PUT", "/default/a?novelty"), ("DELETE", "/default?novelty")] {
        s3.send(method, target, "").await.fails(501, "NotImplemented");
    }
    s3.request("PUT", "/default/a").header("x-amz-acl", "private").send().await.ok();
    assert_eq!(s3.get("/default/a?acl").await.ok().texts("Permission"), ["FULL_CONTROL"]);
    assert_eq!(s3.get("/default?versioning").await.ok().text("Status"), "");
}

#[tokio::test]
async fn sighup_reads_the_keys_again_and_no_log_has_a_secret() {
    let cluster =
        setup("rs:2+1").flag("--log", "debug,h2=off,sled=off,s3s::ops=trace").start(3).await;
    let s3 = S3::at(&cluster.coordinator);
    let url = s3.request("GET", "/default/absent").presigned(60);
    url.clone().send_as_it_is().await.fails(404, "NoSuchKey");

    let reload = async |keys: &str, news: &str| {
        fs::write(cluster.path("s3.keys"), keys).unwrap();
        cluster.coordinator.hang_up();
        eventually(news, async || cluster.coordinator.log().contains(news).then_some(())).await;
    };
    reload("new admin new-secret\nreader reader-secret read\n", "line 1 has a role").await;
    s3.with_key("reader").get("/").await.ok();
    reload("\u{feff}new new-secret admin\r\nb b-secret read\r\n", "keys=2").await;
    s3.with_key("new").get("/").await.ok();
    url.clone().send_as_it_is().await.fails(403, "InvalidAccessKeyId");

    let log = cluster.coordinator.log();
    assert!(!log.contains("-secret") && !log.contains(url.target.rsplit('=').next().unwrap()));
}

#[tokio::test]
async fn without_keys_there_is_no_s3() {
    let directory = tempfile::tempdir().unwrap();
    let keys = directory.path().join("keys");
    let data = directory.path().join("data");
    let flags = [
        "coordinator",
        "--listen",
        "127.0.0.1:0",
        "--s3",
        "127.0.0.1:0",
        "--data",
        data.to_str().unwrap(),
    ];
    run(crate::BINARY, flags).await.fails_with(&["--s3 needs keys"]);
    fs::write(&keys, "# none yet\n").unwrap();
    let flags = flags.into_iter().chain(["--s3-keys", keys.to_str().unwrap()]);
    run(crate::BINARY, flags).await.fails_with(&["holds no key"]);
}
