//! What a store on etcd says before etcd stops it.

use std::net::SocketAddr;
use std::time::Duration;

use regrow_catalog::store::{EtcdConfig, EtcdStore, Store};
use regrow_harness::{Etcd, eventually};
use serde_json::json;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::conformance::{write, writing};

async fn open(address: String) -> EtcdStore {
    let history = Duration::from_millis(100);
    EtcdStore::open(&EtcdConfig { history, ..EtcdConfig::new(address) }).await.unwrap()
}

fn warns_of(store: &EtcdStore, phrase: &str) -> bool {
    store.warnings().iter().any(|warning| warning.contains(phrase))
}

#[tokio::test]
async fn a_quota_is_warned_of_while_there_is_still_room_and_until_it_is_raised() {
    let mut etcd = Etcd::start(1).await;
    let store = open(etcd.url()).await;
    let value = "x".repeat(10_000);
    for key in 0..300 {
        write(&store, &[(&format!("a/{key}"), Some(&value))]).await;
    }
    // Only now is all of it in etcd's file.
    etcd.restart_with("--quota-backend-bytes=0").await;
    let status = etcd.members[0].status().await;
    let size: u64 = status["dbSize"].as_str().unwrap().parse().unwrap();

    etcd.restart_with(&format!("--quota-backend-bytes={}", size * 6 / 5)).await;
    eventually("it warns", async || warns_of(&store, "of its quota").then_some(())).await;
    write(&store, &[("b/1", Some("x"))]).await;

    etcd.restart_with(&format!("--quota-backend-bytes={}", size * 3 / 2)).await;
    eventually("the warning ends", async || store.warnings().is_empty().then_some(())).await;
}

#[tokio::test]
async fn a_limit_of_etcd_that_is_set_too_low_is_named() {
    let mut etcd = Etcd::start(1).await;
    etcd.restart_with("--max-txn-ops=5").await;
    let writes = ["a/1", "a/2", "a/3", "a/4", "a/5", "a/6"].map(|key| (key, Some("x")));
    let refusal = open(etcd.url()).await.commit(writing(&writes)).await.unwrap_err();
    assert!(refusal.to_string().contains("--max-txn-ops"), "{refusal}");
}

/// Stands before `member`, and answers a compaction as etcd does from 3.4.42 on to all but root.
async fn forbid_compaction(listener: TcpListener, member: SocketAddr) {
    let mut connections = JoinSet::new();
    loop {
        let (caller, _) = listener.accept().await.unwrap();
        connections.spawn(relay(caller, member));
    }
}

async fn relay(caller: TcpStream, member: SocketAddr) {
    use hyper::client::conn::http2 as client;
    use hyper::server::conn::http2 as server;
    use hyper_util::rt::{TokioExecutor, TokioIo};
    use tonic::body::Body;

    let socket = TcpStream::connect(member).await.unwrap();
    socket.set_nodelay(true).and(caller.set_nodelay(true)).unwrap();
    let handshake = client::handshake(TokioExecutor::new(), TokioIo::new(socket));
    let (sender, upstream) = handshake.await.unwrap();
    let pass_on = hyper::service::service_fn(|request: hyper::Request<hyper::body::Incoming>| {
        let mut sender = sender.clone();
        async move {
            if request.uri().path() == "/etcdserverpb.KV/Compact" {
                return Ok(
                    tonic::Status::permission_denied("etcdserver: permission denied").into_http()
                );
            }
            sender.send_request(request).await.map(|response| response.map(Body::new))
        }
    });
    let server = server::Builder::new(TokioExecutor::new());
    tokio::select! {
        _ = server.serve_connection(TokioIo::new(caller), pass_on) => {}
        _ = upstream => {}
    }
}

#[tokio::test]
async fn history_that_may_not_be_dropped_is_warned_of_unless_etcd_drops_it() {
    let etcd = Etcd::start(1).await;
    let member = &etcd.members[0];
    let listener = TcpListener::bind((member.address.ip(), 0)).await.unwrap();
    let address = format!("etcd://{}", listener.local_addr().unwrap());
    let _relay = JoinSet::from_iter([forbid_compaction(listener, member.address)]);
    let store = open(address).await;
    let write_until_it_warns = async || {
        write(&store, &[("a/1", Some("x"))]).await;
        warns_of(&store, "--auto-compaction-retention").then_some(())
    };
    eventually("it warns", write_until_it_warns).await;

    let latest = write(&store, &[("a/1", Some("y"))]).await;
    member.call("kv/compaction", json!({ "revision": latest })).await.unwrap();
    eventually("the warning ends", async || store.warnings().is_empty().then_some(())).await;
    eventually("it warns again", write_until_it_warns).await;
}
