//! What a load balancer and its clients see of a coordinator's S3 port, while it serves and stops.

use regrow_harness::{Cluster, data, eventually};
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::http::request;
use crate::s3::KEYS;
use crate::s3::client::{Answer, S3};
use crate::setup;

async fn health(cluster: &Cluster, method: &str) -> u16 {
    request(&cluster.coordinator.s3_url, &format!("{method} /-/health"), "", None).await.status
}

#[tokio::test]
async fn health_needs_no_signature_and_fails_while_the_catalog_awaits_a_recovery() {
    let mut cluster = setup("rs:2+1").s3(KEYS).start(3).await;
    assert_eq!([health(&cluster, "GET").await, health(&cluster, "HEAD").await], [200, 200]);
    assert_eq!(health(&cluster, "PUT").await, 403);
    cluster.client.create_pool("-", "rs:2+1").await.unwrap();
    cluster.client.in_pool("-").put_bytes("health", "an object").await.unwrap();
    let get = S3::at(&cluster.coordinator).request("GET", "/-/health");
    for signed in [get.clone().signed(), get.presigned(60)] {
        assert_eq!(signed.send_as_it_is().await.ok().body, b"an object");
    }

    cluster.coordinator.wipe();
    cluster.coordinator.start();
    let waiting = |warning: &String| warning.starts_with("3 nodes wait");
    cluster.wait_for("the nodes wait", |status| status.warnings.iter().any(waiting)).await;
    assert_eq!([health(&cluster, "GET").await, health(&cluster, "HEAD").await], [503, 503]);
    cluster.client.recover().await.unwrap();
    eventually("it serves", async || (health(&cluster, "GET").await == 200).then_some(())).await;
}

/// Returns once the coordinator has begun to read a put of `length` bytes.
async fn begin_put(s3: &S3, target: &str, length: usize) -> TcpStream {
    let put = s3.request("PUT", target).header("x-amz-content-sha256", "UNSIGNED-PAYLOAD").signed();
    let put = put.header("content-length", length).header("expect", "100-continue");
    let mut socket = put.header("connection", "keep-alive").open().await.unwrap();
    let mut answer = [0; 25];
    socket.read_exact(&mut answer).await.unwrap();
    assert_eq!(&answer, b"HTTP/1.1 100 Continue\r\n\r\n");
    socket
}

#[tokio::test]
async fn a_stop_closes_the_port_and_idle_connections_and_lets_requests_end() {
    let mut cluster = setup("rs:2+1").s3(KEYS).start(3).await;
    let s3 = S3::at(&cluster.coordinator);
    let address = cluster.coordinator.s3_url.replace("http://", "");
    let mut idle = TcpStream::connect(&address).await.unwrap();
    idle.write_all(b"GET /-/health HTTP/1.1\r\nhost: a\r\n\r\n").await.unwrap();
    idle.peek(&mut [0]).await.unwrap();
    let body = data(1, 100_000);
    let mut running = begin_put(&s3, "/default/running", body.len()).await;
    let stalled = begin_put(&s3, "/default/stalled", body.len()).await;

    kill_process(Pid::from_raw(cluster.coordinator.id() as i32).unwrap(), Signal::TERM).unwrap();
    assert_eq!(Answer::read(Some(idle)).await.status, 200);
    eventually("the port is closed", async || TcpStream::connect(&address).await.err()).await;
    running.write_all(&body).await.unwrap();
    assert_eq!(Answer::read(Some(running)).await.ok().header("connection"), "close");
    assert!(cluster.coordinator.exit().await.success());
    assert_eq!(Answer::read(Some(stalled)).await.status, 0);

    cluster.coordinator.start();
    cluster.objects.insert("running".to_owned(), body);
    cluster.wait_until_healthy().await;
    cluster.verify().await;
}
