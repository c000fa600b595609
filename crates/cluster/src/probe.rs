//! Calls the nodes, to learn whether this coordinator can reach them. A heartbeat shows only that
//! they can reach it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use regrow_segment::{Identity, Network, Prober};
use regrow_transport::Url;
use regrow_types::DiskId;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::cluster::Cluster;
use crate::error::Error;

const CALL_INTERVAL: Duration = Duration::from_secs(1);
/// In a large cluster it is longer, so that at most 100 calls are made in a second.
const CALL_INTERVAL_PER_NODE: Duration = Duration::from_millis(10);
const CALL_TIMEOUT: Duration = Duration::from_millis(2500);
/// A node that is asked to try its disk gets longer.
const PROBE_TIMEOUT: Duration = Duration::from_secs(15);
/// A firewall may pass old connections and refuse new ones, so a connection is used only this long.
const CONNECTION_TIME: Duration = Duration::from_secs(5);
/// In a large cluster it is used longer, so that at most 20 are opened in a second.
const CONNECTION_TIME_PER_NODE: Duration = Duration::from_millis(50);

struct Connection {
    prober: Box<dyn Prober>,
    opened: Instant,
}

impl Connection {
    fn open(network: &dyn Network, url: &Url) -> Result<Self, String> {
        let prober = network.prober(url).map_err(|failure| failure.detail)?;
        Ok(Self { prober, opened: Instant::now() })
    }

    async fn identify(&mut self, try_disk: bool) -> Result<Identity, String> {
        let limit = if try_disk { PROBE_TIMEOUT } else { CALL_TIMEOUT };
        match tokio::time::timeout(limit, self.prober.identify(try_disk)).await {
            Ok(answer) => answer.map_err(|failure| failure.detail),
            Err(_) => Err("no answer".to_owned()),
        }
    }
}

pub(crate) async fn identify(network: &dyn Network, url: &Url) -> Result<Identity, String> {
    Connection::open(network, url)?.identify(false).await
}

/// Calls a disk's node now, and has it try the disk. Returns whether both work.
pub async fn works(cluster: &Cluster, network: &dyn Network, disk: DiskId) -> bool {
    let call = async {
        let url = cluster.view().rows.get(&disk)?.url.parse().ok()?;
        let mut connection = Connection::open(network, &url).ok()?;
        // The short call comes first, so that a node that is gone costs no long wait.
        connection.identify(false).await.ok()?;
        connection.identify(true).await.ok()
    };
    let is_up = || cluster.view().roster.state(disk).is_up();
    let is_sound = match call.await {
        Some(answer) if answer.disk == disk => !answer.is_failing,
        _ => {
            // One that is known to be failing keeps its state, and the cause with it.
            if is_up() {
                cluster.tracker.suspect(disk, "it failed a call from the coordinator".to_owned());
            }
            return false;
        }
    };
    // The next heartbeat brings the roster in line with the answer.
    let deadline = Instant::now() + cluster.tracker.timing().suspect_after();
    while is_up() != is_sound && Instant::now() < deadline {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    is_sound && is_up()
}

/// Calls each node that sends heartbeats, again and again.
pub async fn keep_calling(cluster: Arc<Cluster>, network: Arc<dyn Network>) -> Error {
    let mut callers = JoinSet::new();
    let mut running = HashMap::new();
    loop {
        while let Some(ended) = callers.try_join_next_with_id() {
            match ended {
                Ok((id, ())) => running.retain(|_, caller| *caller != id),
                Err(panic) => return Error::Panicked(panic.to_string()),
            }
        }
        for &disk in cluster.view().peers.keys() {
            let start =
                || callers.spawn(call_while_heard(cluster.clone(), network.clone(), disk)).id();
            running.entry(disk).or_insert_with(start);
        }
        tokio::time::sleep(CALL_INTERVAL / 4).await;
    }
}

/// Goes on until the disk's name is another's. It does not call a node that is silent.
async fn call_while_heard(cluster: Arc<Cluster>, network: Arc<dyn Network>, disk: DiskId) {
    let mut connection: Option<Connection> = None;
    loop {
        let nodes = cluster.view().rows.len() as u32;
        tokio::time::sleep(CALL_INTERVAL.max(CALL_INTERVAL_PER_NODE * nodes)).await;
        let view = cluster.view();
        if !view.rows.get(&disk).is_some_and(|row| row.is_current()) {
            return;
        }
        let lifetime = CONNECTION_TIME.max(CONNECTION_TIME_PER_NODE * view.peers.len() as u32);
        let young = connection.take().filter(|connection| connection.opened.elapsed() < lifetime);
        let Some(url) = cluster.tracker.address_if_heard(disk) else { continue };
        let call = async {
            let mut used = young.map_or_else(|| Connection::open(&*network, &url), Ok)?;
            if used.identify(false).await?.disk != disk {
                return Err("another node answers there".to_owned());
            }
            connection = Some(used);
            Ok(())
        };
        let outcome = call.await.map_err(|cause| unreachable(&url, &cause));
        cluster.tracker.note_call(disk, outcome);
    }
}

pub(crate) fn unreachable(url: &Url, cause: &str) -> String {
    format!("the coordinator cannot reach it at {url}: {cause}")
}
