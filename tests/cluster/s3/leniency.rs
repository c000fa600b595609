//! What Amazon accepts is accepted, however odd, if it is harmless.

use std::time::{Duration, SystemTime};

use regrow_harness::signing::{escape, version2};
use regrow_harness::{Cluster, data};

use super::client::{Request, S3, list_of_parts};
use super::start;
use crate::MIB;
use crate::faults::lose_catalog;

#[tokio::test]
async fn odd_but_harmless_requests_work() {
    let (cluster, s3) = start().await;
    s3.put("/default/abc", "abc").await;
    any_region_will_do(&s3).await;
    headers_are_kept_as_they_came(&s3).await;
    headers_that_ask_for_nothing_are_ignored(&s3).await;
    senseless_ranges_and_dates_are_ignored(&s3).await;
    a_url_may_carry_headers(&s3).await;
    a_body_need_not_announce_its_length(&s3).await;
    documents_may_be_any_xml(&s3).await;
    a_copy_takes_any_pool_and_either_plus(&cluster, &s3).await;
}

async fn any_region_will_do(s3: &S3) {
    for region in ["US", "my_region", "a/b", ""] {
        let mut put = s3.request("PUT", "/default/a");
        put.region = region;
        put.clone().send().await.ok();
        put.clone().presigned(60).send_as_it_is().await.ok();
        put.in_signed_chunks(&[b"1", b""], 1).send_as_it_is().await.ok();
    }
}

async fn headers_are_kept_as_they_came(s3: &S3) {
    let kept = [
        ("expires", "0"),
        ("content-disposition", "attachment; filename=\"résumé\u{202f}1.pdf\""),
        ("content-type", "multipart/form-data; boundary=x"),
        ("x-amz-website-redirect-location", "/elsewhere"),
        ("x-amz-meta-empty", ""),
        ("x-amz-meta-odd", "=?what?="),
        ("x-amz-meta-mixed", "=?UTF-8?B?YQ==?= and =?UTF-8?B?Yg==?="),
    ];
    s3.request("PUT", "/default/put").headers(&kept).send().await.ok();
    let begin = s3.request("POST", "/default/parts?uploads").headers(&kept).send().await.ok();
    let upload = format!("/default/parts?uploadId={}", begin.text("UploadId"));
    s3.complete(&upload, &[s3.put_part(&upload, 1, "a").await]).await.ok();
    let copy = s3.request("PUT", "/default/copy").header("x-amz-copy-source", "default/abc");
    copy.header("x-amz-metadata-directive", "REPLACE").headers(&kept).send().await.ok();
    for path in ["/default/put", "/default/parts", "/default/copy"] {
        let answer = s3.get(path).await.ok();
        assert_eq!(kept.map(|(name, _)| (name, answer.header(name))), kept, "{path}");
    }
    assert_eq!(s3.get("/default/abc?response-expires=-1").await.ok().header("expires"), "-1");

    let mut old = s3.request("PUT", "/default/a?x-amz-meta-a=%C3%A9%0A").presigned(60);
    old.is_in_latin1 = true;
    old.header("content-disposition", "é").send_as_it_is().await.ok();
    let answer = s3.get("/default/a").await.ok();
    assert_eq!(answer.header("content-disposition"), "é");
    assert_eq!(answer.header("x-amz-meta-a"), "=?UTF-8?B?w6kK?=");

    for value in ["é b", "=?utf-8?Q?=C3=A9_b?=", "=?UTF-8?B?w6k=?= =?UTF-8?B?IGI=?="] {
        s3.request("PUT", "/default/a").header("x-amz-meta-a", value).send().await.ok();
        assert_eq!(s3.get("/default/a").await.header("x-amz-meta-a"), "=?UTF-8?B?w6kgYg==?=");
    }
    let twice = s3.request("PUT", "/default/a").header("x-amz-meta-a", "1,2").signed();
    twice.header("x-amz-meta-a", "1\r\nx-amz-meta-a: 2").send_as_it_is().await.ok();
    assert_eq!(s3.get("/default/a").await.header("x-amz-meta-a"), "1,2");
}

async fn headers_that_ask_for_nothing_are_ignored(s3: &S3) {
    for (name, value) in [
        ("x-amz-acl", ""),
        ("x-amz-security-token", ""),
        ("x-amz-server-side-encryption", ""),
        ("x-amz-server-side-encryption-bucket-key-enabled", "false"),
        ("x-amz-object-lock-legal-hold", "OFF"),
        ("x-amz-storage-class", "STANDARD_IA"),
        ("x-amz-grant-full-control", "id=\"regrow\""),
        ("x-amz-expected-bucket-owner", "regrow"),
        ("x-amz-request-payer", "requester"),
        ("content-range", "bytes 0-0/1"),
    ] {
        s3.request("PUT", "/default/a").header(name, value).body("a").send().await.ok();
    }
    s3.put("/default/a?campaign=spring&x-id=PutObject", "").await;
    s3.get("/default/a?1700000000&_=1").await.ok();
    s3.get("/default?list-type=2&max-keys=&encoding-type=&fetch-owner=True&prefix=").await.ok();
}

async fn senseless_ranges_and_dates_are_ignored(s3: &S3) {
    for (name, value, status) in [
        ("range", "bytes=2-1", 200),
        ("range", "bytes=0-0,2-2", 200),
        ("range", "bytes=-", 200),
        ("range", "pages=1", 200),
        ("if-modified-since", "yesterday", 200),
        ("if-unmodified-since", "0", 200),
        ("if-unmodified-since", "Monday, 01-Jan-01 00:00:00 GMT", 412),
        ("if-none-match", "\"x\", 900150983cd24fb0d6963f7d28e17f72", 304),
    ] {
        let answer = s3.request("GET", "/default/abc").header(name, value).send().await;
        assert_eq!(answer.status, status, "{name}: {value}");
        assert!(status != 200 || answer.body == b"abc", "{answer:?}");
    }
}

/// `lines` and `resource` are as they are signed.
fn in_version2(s3: &S3, request: Request, lines: [&str; 3], resource: &str) -> Request {
    let expires = (SystemTime::UNIX_EPOCH.elapsed().unwrap() + Duration::from_secs(60)).as_secs();
    let [method, content_type, others] = lines;
    let text = format!("{method}\n\n{content_type}\n{expires}\n{others}{resource}");
    let signature = escape(&version2(&s3.secret, &text));
    let mut request = request;
    request.target += &format!("&AWSAccessKeyId=admin&Expires={expires}&Signature={signature}");
    request
}

async fn a_url_may_carry_headers(s3: &S3) {
    let put = |key: &str| {
        let query = "content-type=a%2Fb&x-amz-acl=private&x-amz-meta-m=1&x-amz-tagging=k%3Dv";
        s3.request("PUT", &format!("/default/{key}?{query}"))
    };
    let signed = "x-amz-acl:private\nx-amz-meta-m:1\nx-amz-tagging:k=v\n";
    for (key, url) in [
        ("v2", in_version2(s3, put("v2"), ["PUT", "a/b", signed], "/default/v2")),
        ("v4", put("v4").presigned(60)),
    ] {
        let mut altered = url.clone();
        altered.target += "&x-amz-copy-source=default%2Fabc";
        altered.send_as_it_is().await.fails(403, "SignatureDoesNotMatch");
        url.header("content-type", "as/curl-likes").send_as_it_is().await.ok();
        let answer = s3.get(&format!("/default/{key}")).await;
        let names = ["content-type", "x-amz-meta-m", "x-amz-tagging-count"];
        assert_eq!(names.map(|name| answer.header(name)), ["a/b", "1", "1"]);
    }
    let list =
        in_version2(s3, s3.request("GET", "/default?prefix=v2"), ["GET", "", ""], "/default/");
    assert_eq!(list.send_as_it_is().await.ok().texts("Key"), ["v2"]);
    s3.put("/default/a?x-amz-copy-source=default%2Fabc", "").await;
    assert_eq!(s3.get("/default/a").await.body, b"abc");
    s3.put("/default/a?x-amz-checksum-crc32=AAAAAA%3D%3D", "a").await;
}

async fn a_body_need_not_announce_its_length(s3: &S3) {
    let send = async |method, target, body: &[u8]| {
        let request = s3.request(method, target).header("transfer-encoding", "chunked");
        let framed = [format!("{:x}\r\n", body.len()).as_bytes(), body, b"\r\n0\r\n\r\n"].concat();
        request.body(body.to_vec()).signed().body(framed).send_as_it_is().await.ok()
    };
    for length in [3, 2 * MIB] {
        send("PUT", "/default/a", &data(1, length)).await;
        assert!(s3.get("/default/a").await.body == data(1, length));
    }
    send("POST", "/default?delete", b"<Delete><Object><Key>a</Key></Object></Delete>").await;
    s3.get("/default/a").await.fails(404, "NoSuchKey");
}

async fn documents_may_be_any_xml(s3: &S3) {
    let upload = s3.begin("/default/a").await;
    let list = list_of_parts(&[s3.put_part(&upload, 1, "a").await])
        .replace("CompleteM", "CompletedM")
        .replace("</Part>", "<Size>1</Size></Part>");
    s3.send("POST", &upload, list).await.ok();

    for (key, in_xml) in [
        ("a😀", "a&#128512;"),
        ("a\u{1}<", "a&#x1;&#60;"),
        ("a<&>b", "a<![CDATA[<&>]]><!-- c -->b"),
    ] {
        let path = format!("/default/{}", escape(key));
        s3.put(&path, "").await;
        let objects = format!("<Quiet>True</Quiet><Object><Key>{in_xml}</Key></Object>");
        let document = format!("\u{feff}<s:Delete xmlns:s=\"s3\">{objects}</s:Delete>");
        assert_eq!(s3.send("POST", "/default?delete", document).await.ok().text("Key"), "");
        s3.get(&path).await.fails(404, "NoSuchKey");
    }
    s3.get("/default/a").await.ok();
}

async fn a_copy_takes_any_pool_and_either_plus(cluster: &Cluster, s3: &S3) {
    let copied = async |source: &str| {
        s3.request("PUT", "/default/a").header("x-amz-copy-source", source).send().await.ok();
        s3.get("/default/a").await.body
    };
    for pool in ["my_pool", "db", "Photos"] {
        cluster.run(&["pool", "create", pool, "rs:2+1"]).await.text();
        s3.put(&format!("/{pool}/%C3%A9"), pool).await;
        assert_eq!(copied(&format!("/{pool}/é?versionId=null")).await, pool.as_bytes());
    }
    s3.put("/db/a%2Bb", "plus").await;
    assert_eq!(copied("db/a+b").await, b"plus");
    s3.put("/db/a%20b", "space").await;
    assert_eq!(copied("db/a+b").await, b"space");
    assert_eq!(copied("db%2Fa%2Bb").await, b"plus");
}

#[tokio::test]
async fn metadata_is_limited_by_its_size_alone() {
    let (mut cluster, s3) = start().await;
    let symbols = || ('a'..='z').chain('0'..='9');
    let names = symbols().flat_map(|first| symbols().map(move |next| format!("{first}{next}")));
    let names: Vec<String> = names.map(|name| format!("x-amz-meta-{name}")).collect();
    let with = |request: Request, count| {
        names[..count].iter().fold(request, |request, name| request.header(name, ""))
    };
    with(s3.request("PUT", "/default/a"), 1025).send().await.fails(400, "MetadataTooLarge");
    let paths = ["/default/packed", "/default/large", "/default/parts"];
    with(s3.request("PUT", paths[0]), 1024).body("a").send().await.ok();
    with(s3.request("PUT", paths[1]), 1024).body(data(1, 2 * MIB)).send().await.ok();
    let begin = with(s3.request("POST", "/default/parts?uploads"), 1024).send().await.ok();
    let upload = format!("/default/parts?uploadId={}", begin.text("UploadId"));
    s3.complete(&upload, &[s3.put_part(&upload, 1, "a").await]).await.ok();

    lose_catalog(&mut cluster).await;
    assert_eq!(cluster.client.recover().await.unwrap().objects, 3);
    for path in paths {
        let object = cluster.client.get(path.trim_start_matches("/default/")).await.unwrap();
        assert_eq!(object.object().attributes.len(), 1024);
        assert_eq!(format!("{:?}", s3.get(path).await.ok()).matches("x-amz-meta-").count(), 1024);
    }
}
