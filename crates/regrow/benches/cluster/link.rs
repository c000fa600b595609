//! A cluster whose coordinator receives from the nodes over a link that `tc` holds to 400 Mbit/s.
//!
//! The benchmark starts itself again in a network namespace of its own, where the nodes and the
//! client run. The coordinator gets a second one, and the two are joined by veth pairs: the limited
//! one for the nodes, and a free one for the client, so that storing the objects is quick.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use regrow_client::{Client, NodeState};
use regrow_harness::{Daemon, eventually};
use tempfile::TempDir;

use crate::{BINARY, TMPFS};

/// The argument of the benchmark's second start.
pub const INSIDE: &str = "--inside-namespace";

fn run(line: &str) {
    let mut words = line.split(' ');
    assert!(
        Command::new(words.next().unwrap()).args(words).status().unwrap().success(),
        "`{line}` failed"
    );
}

pub fn enter() {
    let status = Command::new("unshare")
        .arg("--net")
        .arg(std::env::current_exe().unwrap())
        .arg(INSIDE)
        .status();
    assert!(status.unwrap().success(), "this benchmark needs root, unshare, ip and tc");
}

struct Namespace(String);

impl Drop for Namespace {
    fn drop(&mut self) {
        run(&format!("ip netns delete {}", self.0));
    }
}

pub struct LimitedLink {
    pub client: Client,
    pub nodes: Vec<Daemon>,
    _coordinator: Daemon,
    _namespace: Namespace,
    _directory: TempDir,
}

impl LimitedLink {
    pub async fn start(code: &str, nodes: usize) -> Self {
        // Interfaces outlive their namespace for a moment, so each cluster has its own numbers.
        let name = format!("regrow-bench-{}-{nodes}", std::process::id());
        run(&format!("ip netns add {name}"));
        let namespace = Namespace(name.clone());
        run("ip link set lo up");
        let (limited, free) = (format!("10.{nodes}.1"), format!("10.{nodes}.2"));
        for (device, network) in
            [(format!("limited{nodes}"), &limited), (format!("free{nodes}"), &free)]
        {
            run(&format!("ip link add {device} up type veth peer name {device} netns {name}"));
            run(&format!("ip address add {network}.1/24 dev {device}"));
            run(&format!("ip -netns {name} address add {network}.2/24 dev {device}"));
            run(&format!("ip -netns {name} link set {device} up"));
        }
        run(&format!(
            "tc qdisc add dev limited{nodes} root tbf rate 400mbit burst 256kb latency 50ms"
        ));

        let directory = tempfile::tempdir_in(TMPFS).unwrap();
        let script = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        fs::write(&script, format!("#!/bin/sh\nexec ip netns exec {name} '{BINARY}' \"$@\"\n"))
            .unwrap();
        fs::set_permissions(&script, fs::Permissions::from_mode(0o700)).unwrap();
        let start = |binary: &Path, name: &str, arguments: &str, address: &str| {
            let arguments = arguments.split(' ').chain(["--insecure"]).map(String::from).collect();
            let mut daemon = Daemon::new(
                binary,
                arguments,
                directory.path().join(name),
                address.parse().unwrap(),
            );
            daemon.start();
            daemon
        };
        let coordinator = start(
            &script,
            "coordinator",
            &format!("coordinator --code {code} --repair manual"),
            "0.0.0.0:7400",
        );
        let node = |number| {
            let arguments = format!("node --name n{number} --coordinator {limited}.2:7400");
            start(BINARY.as_ref(), &format!("n{number}"), &arguments, &format!("{limited}.1:0"))
        };
        let nodes: Vec<Daemon> = (1..=nodes).map(node).collect();
        let client = Client::builder().coordinator(format!("{free}.2:7400")).build().unwrap();
        let up = async || {
            client
                .status()
                .await
                .unwrap()
                .nodes
                .iter()
                .filter(|node| node.state == NodeState::Up)
                .count()
        };
        eventually("the nodes are up", async || (up().await == nodes.len()).then_some(())).await;
        Self {
            client,
            nodes,
            _coordinator: coordinator,
            _namespace: namespace,
            _directory: directory,
        }
    }
}
