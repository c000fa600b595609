//! A copy or completion that takes long sends white space, and then its result or its error.

use regrow_harness::{DEADLINE, data};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::client::{Answer, S3, list_of_parts};
use super::setup;
use crate::faults::proxy::{Behaviour, Proxy};
use crate::{MIB, http};

async fn read_to_first_space(socket: &mut TcpStream) -> Vec<u8> {
    let mut start = Vec::new();
    while !start.ends_with(b"\r\n1\r\n \r\n") {
        let byte = tokio::time::timeout(DEADLINE, socket.read_u8()).await.unwrap();
        start.push(byte.unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&start))));
    }
    assert!(start.starts_with(b"HTTP/1.1 200 "));
    start
}

#[tokio::test]
async fn a_slow_copy_or_completion_keeps_its_connection_alive_until_its_client_goes() {
    let mut cluster = setup("rs:2+1").flag("--http", "127.0.0.1:0").start(3).await;
    let mut proxies = Vec::new();
    for name in ["n1", "n2", "n3"] {
        proxies.push(Proxy::before_node(&mut cluster, name).await);
    }
    let s3 = S3::at(&cluster.coordinator);
    // Only a copy from another bucket moves data.
    s3.send("PUT", "/other", "").await.ok();
    let etag = s3.put("/other/a", data(1, 2 * MIB)).await.header("etag").to_owned();
    let [whole, aborted] = [s3.begin("/default/b").await, s3.begin("/default/c").await];
    let list = list_of_parts(&[s3.put_part(&whole, 1, "abc").await]);
    let copy = |target: &str| s3.request("PUT", target).header("x-amz-copy-source", "other/a");

    proxies.iter().for_each(|proxy| proxy.set(Behaviour::Crawling));
    let mut sockets = Vec::new();
    for request in
        [copy("/default/d"), copy(&format!("{aborted}&partNumber=1")), copy("/default/given-up")]
    {
        sockets.push(request.signed().open().await.unwrap());
    }
    let mut starts = Vec::new();
    for socket in &mut sockets {
        starts.push(read_to_first_space(socket).await);
    }
    let mut given_up = sockets.pop().unwrap();
    given_up.shutdown().await.unwrap();
    assert_eq!(Answer::read_after(starts.pop().unwrap(), Some(given_up)).await.status, 0);
    s3.send("DELETE", &aborted, "").await.ok();
    proxies.iter().for_each(|proxy| proxy.set(Behaviour::Faithful));

    let mut answers = Vec::new();
    for (start, socket) in starts.into_iter().zip(sockets) {
        let answer = Answer::read_after(start, Some(socket)).await;
        let text = String::from_utf8_lossy(&answer.body);
        assert!(text.starts_with("<?xml") && text.matches("<?xml").count() == 1, "{answer:?}");
        answers.push(answer);
    }
    assert_eq!(answers[0].text("ETag"), etag, "{answers:?}");
    answers[1].fails(404, "NoSuchUpload");

    // A completion moves no data, but waits for its record to be written.
    proxies.iter().for_each(|proxy| proxy.set(Behaviour::Silent));
    let mut socket = s3.request("POST", &whole).body(list).signed().open().await.unwrap();
    let start = read_to_first_space(&mut socket).await;
    proxies.iter().for_each(|proxy| proxy.set(Behaviour::Faithful));
    let answer = Answer::read_after(start, Some(socket)).await;
    // The coordinator may have given the nodes up by now.
    assert!(answer.text("Key") == "b" || answer.code() == "ServiceUnavailable", "{answer:?}");

    // The error counts as what it is, and the copy that was given up has had no end.
    let metrics = http::get(&cluster.coordinator.web_url, "/metrics").await;
    for (operation, status) in [("CopyObject", 200), ("UploadPartCopy", 404)] {
        let line = format!("_count{{operation=\"{operation}\",status=\"{status}\"}} 1\n");
        assert!(metrics.contains(&line), "{line} is not in {metrics}");
    }
}
