//! A cluster whose daemons each have a network namespace, and a link that `tc` can limit.
//!
//! The benchmark starts itself again in a namespace of its own, which it shares with the
//! coordinator. So the client reaches that over loopback. A bridge in one more joins all links.

use std::path::Path;
use std::process::Command;

use regrow_client::{Client, NodeState};
use regrow_harness::{Daemon, eventually};
use tempfile::TempDir;

use crate::{BINARY, TMPFS};

/// The first argument of the benchmark's second start.
pub const INSIDE: &str = "--inside-namespace";
/// The coordinator's link. That of node `nN` is N.
pub const COORDINATOR: usize = 0;

fn run(line: &str) {
    let mut words = line.split(' ');
    let status = Command::new(words.next().unwrap()).args(words).status();
    assert!(status.unwrap().success(), "`{line}` failed");
}

/// Runs the benchmark `name` in a new namespace.
pub fn enter(name: &str) {
    let mut unshare = Command::new("unshare");
    unshare.arg("--net").arg(std::env::current_exe().unwrap()).args([INSIDE, name]);
    assert!(unshare.status().unwrap().success(), "it failed. It needs root, unshare, ip and tc");
}

pub fn start_loopback() {
    run("ip link set lo up");
}

/// What the kernel has counted on the coordinator's link, if this is a benchmark's namespace.
pub fn received_bytes() -> Option<u64> {
    let devices = std::fs::read_to_string("/proc/self/net/dev").ok()?;
    devices.split_once("uplink:")?.1.split_whitespace().next()?.parse().ok()
}

struct Namespace(String);

impl Namespace {
    fn new() -> Self {
        let name = format!("regrow-bench-{:x}", fastrand::u64(..));
        run(&format!("ip netns add {name}"));
        Self(name)
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        run(&format!("ip netns delete {}", self.0));
    }
}

pub struct Network {
    pub client: Client,
    pub nodes: Vec<Daemon>,
    _coordinator: Daemon,
    /// The bridge's, and then each node's.
    namespaces: Vec<Namespace>,
    _directory: TempDir,
}

/// The part of an `ip` or `tc` command that chooses the namespace at the far end of a link.
fn on_host(namespaces: &[Namespace], link: usize) -> String {
    if link == COORDINATOR { String::new() } else { format!(" -netns {}", namespaces[link].0) }
}

impl Network {
    pub async fn start(coordinator_flags: &str, nodes: usize) -> Self {
        let namespaces: Vec<_> = (0..=nodes).map(|_| Namespace::new()).collect();
        let switch = &namespaces[0].0;
        run(&format!("ip -netns {switch} link add bridge0 up type bridge"));
        for link in 0..=nodes {
            let ip = format!("ip{}", on_host(&namespaces, link));
            run(&format!("{ip} link add uplink up type veth peer name port{link} netns {switch}"));
            run(&format!("{ip} address add 10.0.0.{}/24 dev uplink", link + 1));
            run(&format!("ip -netns {switch} link set port{link} master bridge0 up"));
        }

        let directory = tempfile::tempdir_in(TMPFS).unwrap();
        let start = |link: usize, arguments: String, port: u16| {
            let arguments = arguments.split(' ').chain(["--insecure"]).map(String::from).collect();
            let data = directory.path().join(link.to_string());
            let address = ([0; 4], port).into();
            let mut daemon = Daemon::new(Path::new(BINARY), arguments, data, address);
            daemon.namespace = (link != COORDINATOR).then(|| namespaces[link].0.clone());
            daemon.start();
            daemon
        };
        let _coordinator =
            start(COORDINATOR, format!("coordinator --repair manual {coordinator_flags}"), 7400);
        let node = |n| start(n, format!("node --name n{n} --coordinator 10.0.0.1:7400"), 7401);
        let nodes: Vec<Daemon> = (1..=nodes).map(node).collect();
        let client = Client::builder().build().unwrap();
        eventually("the nodes are up", async || {
            let status = client.status().await.unwrap();
            let up = status.nodes.iter().filter(|node| node.state == NodeState::Up);
            (up.count() == nodes.len()).then_some(())
        })
        .await;
        Self { client, nodes, _coordinator, namespaces, _directory: directory }
    }

    pub fn limit_inbound(&self, link: usize, mbit: u32) {
        limit(&format!(" -netns {}", self.namespaces[0].0), &format!("port{link}"), mbit);
    }

    pub fn limit_outbound(&self, link: usize, mbit: u32) {
        limit(&on_host(&self.namespaces, link), "uplink", mbit);
    }
}

fn limit(place: &str, device: &str, mbit: u32) {
    // What 5 ms carry, and at least one offloaded packet.
    let burst_kib = (mbit * 16 / 25).max(70);
    let shape = format!("tbf rate {mbit}mbit burst {burst_kib}kb latency 50ms");
    run(&format!("tc{place} qdisc add dev {device} root {shape}"));
}

impl Drop for Network {
    /// Interfaces outlive their namespace for a moment, and the next network needs this name.
    fn drop(&mut self) {
        run("ip link delete uplink");
    }
}
