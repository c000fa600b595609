//! More connections and cancelled calls than a daemon has room for.

use std::net::SocketAddr;

use futures::future::join_all;
use futures::{StreamExt, stream};
use regrow_client::{ErrorKind, NodeState, PutOptions};
use regrow_harness::{Cluster, DEADLINE, Daemon, data, eventually};
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::{BINARY, http, setup};

const NODES: [&str; 4] = ["n1", "n2", "n3", "n4"];

/// Changes the soft limit of a running daemon.
fn limit_files(daemon: &Daemon, files: u64) {
    let limit = Rlimit { current: Some(files), ..getrlimit(Resource::Nofile) };
    prlimit(Pid::from_raw(daemon.id() as i32), Resource::Nofile, limit).unwrap();
}

/// Restarts the coordinator after `ulimit` with these arguments.
async fn restart_under(cluster: &mut Cluster, limit: &str) {
    let script = cluster.path("limited");
    std::fs::write(&script, format!("#!/bin/sh\nulimit {limit}\nexec '{BINARY}' \"$@\"\n"))
        .unwrap();
    cluster.coordinator.terminate().await;
    let mut arguments = vec![script.display().to_string()];
    arguments.append(&mut cluster.coordinator.arguments);
    cluster.coordinator.arguments = arguments;
    cluster.coordinator.binary = "sh".into();
    cluster.coordinator.start();
    let running = cluster.running();
    cluster.wait_for_nodes(&running, NodeState::Up).await;
}

/// Connections that never say a word.
async fn stay_silent(address: SocketAddr, count: usize) -> Vec<TcpStream> {
    join_all((0..count).map(async |_| TcpStream::connect(address).await.unwrap())).await
}

#[tokio::test]
async fn the_soft_limit_of_open_files_is_raised() {
    let mut cluster = setup("2+2").start(0).await;
    restart_under(&mut cluster, "-S -n 64").await;
    let limits = std::fs::read_to_string(format!("/proc/{}/limits", cluster.coordinator.id()));
    let limits = limits.unwrap();
    let line = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    let values: Vec<_> = line.split_whitespace().collect();
    assert_eq!(values[0], values[1]);
}

#[tokio::test]
async fn a_coordinator_with_64_descriptors_turns_clients_away_and_lets_nodes_in() {
    let mut cluster = setup("2+2").start(NODES.len()).await;
    restart_under(&mut cluster, "-n 64").await;
    let bytes = data(1, 10_000);
    let ending = watch::Sender::new(false);
    let refusals = watch::Sender::new(0);
    let clients: Vec<_> = (0..60).map(|_| cluster.client_of(0)).collect();
    let puts = join_all(clients.iter().enumerate().map(async |(number, client)| {
        let mut ending = ending.subscribe();
        let held_back = stream::once(async {
            ending.wait_for(|ending| *ending).await.unwrap();
            Ok(bytes.clone())
        });
        let key = number.to_string();
        let outcome = client.put(&key, held_back.boxed(), PutOptions::default()).await;
        refusals.send_modify(|refusals| *refusals += usize::from(outcome.is_err()));
        outcome.map(|_| key)
    }));
    let meanwhile = async {
        let mut refusals = refusals.subscribe();
        let most_are_refused = refusals.wait_for(|&refusals| refusals >= 45);
        timeout(DEADLINE, most_are_refused).await.expect("clients are refused").unwrap();
        cluster.node("n1").kill();
        cluster.start_nodes(&["n1"]).await;
        ending.send_replace(true);
    };
    let (outcomes, ()) = tokio::join!(puts, meanwhile);

    let is_told = |error: &regrow_client::Error| {
        error.kind() == ErrorKind::Exhausted && error.to_string().contains("open files")
    };
    assert!(outcomes.iter().any(|outcome| outcome.as_ref().is_err_and(is_told)), "{outcomes:?}");
    cluster.objects.extend(outcomes.into_iter().flatten().map(|key| (key, bytes.clone())));
    assert!(!cluster.objects.is_empty());
    // The other clients are still connected, and make way.
    cluster.wait_for_nodes(&NODES, NodeState::Up).await;
    cluster.put("afterwards", 1000).await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_catalog_that_can_open_no_file_refuses_changes_and_goes_on() {
    let mut cluster = setup("2+2").start(NODES.len()).await;
    cluster.put("a", 1000).await;
    limit_files(&cluster.coordinator, 3);
    let refusal = cluster.client.delete("a").await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Unavailable, "{refusal}");
    assert!(refusal.to_string().contains("open files"), "{refusal}");

    limit_files(&cluster.coordinator, 1000);
    cluster.put("b", 1000).await;
    cluster.verify().await;
}

#[tokio::test]
async fn silent_connections_make_way_on_every_port_of_both_daemons() {
    let web = "127.0.0.1:0";
    let mut cluster = setup("2+2").flag("--http", web).node_flag("--http", web).start(4).await;
    let mut silent = Vec::new();
    for daemon in [&cluster.coordinator, &cluster.nodes["n1"]] {
        limit_files(daemon, 100);
        let web = daemon.web_url.strip_prefix("http://").unwrap().parse().unwrap();
        silent.push(stay_silent(daemon.address, 100).await);
        silent.push(stay_silent(web, 30).await);
    }
    for connections in &mut silent {
        let mut said = Vec::new();
        let closed = connections[0].read_to_end(&mut said);
        timeout(DEADLINE, closed).await.expect("the oldest is closed").ok();
    }
    for daemon in [&cluster.coordinator, &cluster.nodes["n1"]] {
        assert!(http::get(&daemon.web_url, "/metrics").await.contains("regrow_"));
    }
    let client = cluster.client_of(0);
    eventually("a new client gets in", async || client.status().await.ok()).await;
    cluster.put("a", 1000).await;
    assert_eq!(cluster.nodes["n1"].column_files().len(), 1);
    cluster.verify().await;
}

const HEADERS: u8 = 1;
const RESET: u8 = 3;
const SETTINGS: u8 = 4;
const GO_AWAY: u8 = 7;

/// A frame of HTTP/2.
fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// Frames by hand, since a client library would not send a call that is cancelled already.
#[tokio::test]
async fn calls_that_are_cancelled_while_a_daemon_pauses_do_not_end_their_connection() {
    const END_STREAM_AND_HEADERS: u8 = 5;
    const CANCEL: [u8; 4] = [0, 0, 0, 8];
    // POST, http and the path `/`, from HPACK's fixed table.
    let call = |stream| frame(HEADERS, END_STREAM_AND_HEADERS, stream, &[0x83, 0x86, 0x84]);
    let last = 2001;
    let mut frames =
        [b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", &frame(SETTINGS, 0, 0, &[])[..]].concat();
    for stream in (1..last).step_by(2) {
        frames.extend([call(stream), frame(RESET, 0, stream, &CANCEL)].concat());
    }
    frames.extend(call(last));

    let cluster = setup("2+2").start(1).await;
    for daemon in [&cluster.coordinator, &cluster.nodes["n1"]] {
        daemon.freeze();
        let mut socket = TcpStream::connect(daemon.address).await.unwrap();
        socket.write_all(&frames).await.unwrap();
        daemon.thaw();
        let answer = async {
            loop {
                let mut head = [0; 9];
                socket.read_exact(&mut head).await.unwrap();
                let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as _];
                socket.read_exact(&mut payload).await.unwrap();
                assert_ne!(head[3], GO_AWAY, "{}", String::from_utf8_lossy(&payload));
                if head[3] == HEADERS && head[5..] == last.to_be_bytes() {
                    break;
                }
            }
        };
        timeout(DEADLINE, answer).await.expect("the last call is answered");
    }
}
