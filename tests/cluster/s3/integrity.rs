//! A body that is short, cut off or wrong stores nothing, and a get that fails never looks whole.

use std::fs;

use regrow_harness::data;
use tokio::io::AsyncWriteExt;

use super::client::{Answer, Request, S3};
use super::{setup, start};
use crate::MIB;
use regrow_harness::signing::{escape, sha256};

const DIGITS: &str = "123456789";
/// The published check values.
const CHECKSUMS: [(&str, &str); 5] = [
    ("x-amz-checksum-crc32", "y/Q5Jg=="),
    ("x-amz-checksum-crc32c", "4waSgw=="),
    ("x-amz-checksum-crc64nvme", "rosUhgp5mIg="),
    ("x-amz-checksum-sha1", "98O8HYCOBHMq32eZZczDTKeuNEE="),
    ("x-amz-checksum-sha256", "FeKw08M4keuw8e9gnsQZQgwg4yDOlMZfvIwzEkSOsiU="),
];

fn with_trailer(s3: &S3, name: &str, announced_bytes: usize) -> Request {
    let request = s3
        .request("PUT", "/default/a")
        .header("x-amz-content-sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER");
    request
        .header("content-encoding", "gzip,aws-chunked")
        .header("x-amz-trailer", name)
        .header("x-amz-decoded-content-length", announced_bytes)
}

#[tokio::test]
async fn each_checksum_is_checked_in_a_header_and_in_a_trailer_and_is_given_back() {
    let (_cluster, s3) = start().await;
    for (name, value) in CHECKSUMS {
        let in_header =
            |body: &'static str| s3.request("PUT", "/default/a").header(name, value).body(body);
        let in_trailer = |body| {
            with_trailer(&s3, name, 9).body(format!("9\r\n{body}\r\n0\r\n{name}:{value}\r\n\r\n"))
        };
        assert_eq!(in_header(DIGITS).send().await.ok().header(name), value);
        assert_eq!(in_trailer(DIGITS).send().await.ok().header(name), value);
        let signed = s3.request("PUT", "/default/a").header("x-amz-trailer", name);
        let trailer = format!("{name}:{value}");
        let signed = signed.in_signed_chunks_with(&[DIGITS.as_bytes(), b""], 9, Some(&trailer));
        let altered = String::from_utf8_lossy(&signed.body).replace(value, "AAAAAA==");
        signed.clone().body(altered).send_as_it_is().await.fails(403, "SignatureDoesNotMatch");
        signed.header("content-encoding", "gzip").send_as_it_is().await.ok();
        let in_url = format!("/default/a?{name}={}", escape(value));
        s3.send("PUT", &in_url, "123456780").await.fails(400, "BadDigest");
        in_header("123456780").send().await.fails(400, "BadDigest");
        in_trailer("123456780").send().await.fails(400, "BadDigest");

        let get = s3.request("GET", "/default/a").header("x-amz-checksum-mode", "ENABLED");
        let whole = get.clone().send().await;
        assert_eq!(
            (&whole.body[..], whole.header(name), whole.header("content-encoding")),
            (DIGITS.as_bytes(), value, "gzip")
        );
        assert_eq!(get.header("range", "bytes=1-2").send().await.header(name), "");
    }
}

#[tokio::test]
async fn a_wrong_hash_is_the_clients_fault_and_changes_nothing() {
    let (mut cluster, s3) = start().await;
    cluster.put("a", 10).await;
    let md5_of_nothing = "1B2M2Y8AsgTpgAmY7PhCfg==";
    let delete = "<Delete><Object><Key>a</Key></Object></Delete>";
    for request in [
        s3.request("PUT", "/default/a").body("small"),
        s3.request("PUT", "/default/a").body(data(1, 2 * MIB)),
        s3.request("POST", "/default?delete").body(delete),
    ] {
        request
            .clone()
            .header("x-amz-content-sha256", sha256(b"other"))
            .send()
            .await
            .fails(400, "XAmzContentSHA256Mismatch");
        request.clone().header("content-md5", md5_of_nothing).send().await.fails(400, "BadDigest");
        request.header("content-md5", "short").send().await.fails(400, "InvalidDigest");
    }
    s3.request("PUT", "/default/a")
        .header("x-amz-content-sha256", sha256(b"lost"))
        .send()
        .await
        .fails(400, "XAmzContentSHA256Mismatch");
    cluster.verify().await;
    cluster.wait_for_no_garbage().await;
}

#[tokio::test]
async fn a_body_that_stops_early_stores_nothing() {
    let (mut cluster, s3) = start().await;
    cluster.put("a", 10).await;
    let put = s3.request("PUT", "/default/a");
    for (chunks, announced_bytes) in
        [(&[&b"1234"[..]][..], 9), (&[b"1234", b""], 9), (&[b"1234"], 4), (&[b"1234", b""], 3)]
    {
        put.clone()
            .in_signed_chunks(chunks, announced_bytes)
            .send_as_it_is()
            .await
            .fails(400, "IncompleteBody");
    }
    for body in
        ["4\r\n1234\r\n", "9\r\n123456789\r\n", "9\r\n123456789\r\n0\r\n\r\n", "9\r\n1234", "x\r\n"]
    {
        with_trailer(&s3, CHECKSUMS[0].0, 9).body(body).send().await.fails(400, "IncompleteBody");
    }
    for length in [100, 3 * MIB] {
        let half = put
            .clone()
            .header("x-amz-content-sha256", "UNSIGNED-PAYLOAD")
            .header("content-length", 2 * length);
        let mut socket = half.body(data(1, length)).signed().open().await.unwrap();
        socket.shutdown().await.unwrap();
        assert_ne!(Answer::read(Some(socket)).await.status, 200);
    }
    let whole = put.in_signed_chunks(&[b"1234", b"56789", b""], 9);
    let altered = String::from_utf8_lossy(&whole.body).replace("\n56789", "\n56780");
    whole.clone().body(altered).send_as_it_is().await.fails(403, "SignatureDoesNotMatch");
    cluster.verify().await;
    cluster.wait_for_no_garbage().await;

    whole.send_as_it_is().await.ok();
    assert_eq!(cluster.get("a").await.unwrap(), DIGITS.as_bytes());
}

#[tokio::test]
async fn no_chunk_or_document_is_held_whole_beyond_a_limit() {
    let cluster = setup("rs:2+1").start(3).await;
    let s3 = S3::at(&cluster.coordinator);
    let put = s3.request("PUT", "/default/a");
    let chunk = data(1, 2 * MIB);
    put.clone().in_signed_chunks(&[&chunk, b""], 2 * MIB).send_as_it_is().await.ok();
    put.header("content-length", (5u64 << 30) + 1).send().await.fails(400, "EntityTooLarge");
    s3.send("POST", "/default?delete", vec![b' '; 4 * MIB + 1])
        .await
        .fails(400, "MaxMessageLengthExceeded");

    // The start of one huge unsigned chunk reaches the nodes while the rest is still to come.
    let start = [&b"40000000\r\n"[..], &data(1, 20 * MIB)].concat();
    let put = with_trailer(&s3, CHECKSUMS[0].0, 1 << 30).header("content-length", 2u64 << 30);
    let _open = put.body(start).signed().open().await.unwrap();
    let drafts = cluster.nodes["n1"].data.join("drafts");
    let has_data = |path: &std::path::PathBuf| fs::metadata(path).is_ok_and(|file| file.len() > 0);
    regrow_harness::eventually("a node has data", async || {
        regrow_harness::files_under(&drafts).iter().any(has_data).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_get_that_fails_is_an_error_or_falls_short() {
    let cluster = setup("rs:2+1").flag("--segment-size", "64KiB").start(3).await;
    let s3 = S3::at(&cluster.coordinator);
    let bytes = data(1, 200_000);
    s3.put("/default/a", bytes.clone()).await;
    let last = cluster.client.stat("a").await.unwrap().segments.pop().unwrap().id;
    let files = cluster.nodes.values().flat_map(|node| node.column_files());
    files
        .filter(|path| path.to_string_lossy().contains(&last))
        .for_each(|path| fs::remove_file(path).unwrap());

    let answer = s3.get("/default/a").await;
    assert!(answer.status == 0 || answer.header("content-length") == "200000", "{answer:?}");
    assert!(answer.body.len() < bytes.len() && bytes.starts_with(&answer.body));
    let tail = s3.request("GET", "/default/a").header("range", "bytes=-10").send().await;
    assert!(matches!(tail.status, 500 | 503), "{tail:?}");
}

#[tokio::test]
async fn a_client_that_pauses_holds_up_no_other_and_may_go_on() {
    let cluster = setup("rs:2+1").flag("--memory", "4MiB").start(3).await;
    let s3 = S3::at(&cluster.coordinator);
    let put = s3.request("PUT", "/default/slow").header("x-amz-content-sha256", "UNSIGNED-PAYLOAD");
    let put = put.header("content-length", 12 * MIB).body(data(1, 10 * MIB));
    let mut paused = put.signed().open().await.unwrap();
    s3.put("/default/quick", data(2, 8 * MIB)).await;
    paused.write_all(&data(3, 2 * MIB)).await.unwrap();
    Answer::read(Some(paused)).await.ok();
}

#[cfg(target_os = "linux")]
#[tokio::test]
#[ignore = "writes 3 GiB"]
async fn at_full_size_a_put_of_2_gib_stays_within_the_memory() {
    let cluster = setup("4+2").flag("--memory", "128MiB").start(6).await;
    let s3 = S3::at(&cluster.coordinator);
    let put = s3.request("PUT", "/default/a").header("x-amz-content-sha256", "UNSIGNED-PAYLOAD");
    let mut socket = put.header("content-length", 2048 * MIB).signed().open().await.unwrap();
    let piece = data(1, MIB);
    for _ in 0..2048 {
        socket.write_all(&piece).await.unwrap();
    }
    Answer::read(Some(socket)).await.ok();
    let peak = cluster.coordinator.peak_memory_bytes() as usize;
    eprintln!("the coordinator's peak is {} MiB", peak / MIB);
    assert!(peak < 128 * MIB);
    assert!(
        s3.request("GET", "/default/a").header("range", format!("bytes=-{MIB}")).send().await.body
            == piece
    );
}

/// The AWS command would take its status for that of the next put.
#[tokio::test]
async fn a_put_that_got_no_continue_ends_its_connection() {
    let (_cluster, s3) = start().await;
    let request = s3.request("PUT", "/default/empty").header("expect", "100-continue");
    let answer = request.header("connection", "keep-alive").send().await.ok();
    assert_eq!(answer.header("connection"), "close");
}
