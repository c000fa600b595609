//! The nodes that a recovery reads, and those of them that fail it.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{StreamExt, stream};
use regrow_cluster::{Cluster, Error, Result};
use regrow_segment::{Nodes, Peer};
use regrow_types::DiskId;

use super::scan::{Scan, Scanner};
use super::table::Scratch;
use crate::files::{Disks, inventory};

const INVENTORIES_AT_ONCE: usize = 16;

pub struct Recovery<'a> {
    pub cluster: &'a Cluster,
    nodes: &'a dyn Nodes,
    pub peers: Vec<Arc<Peer>>,
    /// The disks that could not be read to their end, and why.
    pub failures: BTreeMap<DiskId, String>,
}

pub fn no_nodes() -> Error {
    Error::Unavailable("no node is in touch with this coordinator. Start the nodes, and run `regrow recover` again".to_owned())
}

impl<'a> Recovery<'a> {
    pub fn new(cluster: &'a Cluster, nodes: &'a dyn Nodes) -> Self {
        Self { cluster, nodes, peers: Vec::new(), failures: BTreeMap::new() }
    }

    /// Fails if no disk could be read to its end.
    pub async fn scan(&mut self, scratch: &Scratch) -> Result<Scan> {
        let mut readable = self.peers.clone();
        readable.retain(|peer| !self.failures.contains_key(&peer.disk));
        let mut scanner = Scanner::new(scratch);
        scanner.read(self.nodes, &readable).await?;
        let mut scan = scanner.finish()?;
        self.failures.append(&mut scan.failures);
        if self.read_disks().is_empty() {
            let cause = self.failures.values().next().cloned();
            return Err(cause.map_or_else(no_nodes, Error::Unavailable));
        }
        Ok(scan)
    }

    pub fn read_disks(&self) -> Vec<DiskId> {
        self.peers
            .iter()
            .map(|peer| peer.disk)
            .filter(|disk| !self.failures.contains_key(disk))
            .collect()
    }

    pub async fn take_inventories(&mut self) {
        let cluster = self.cluster;
        let disks = Disks { cluster, nodes: self.nodes, epoch: cluster.metadata().term.epoch };
        let take =
            |disk| async move { (disk, inventory::take(&cluster.catalog, disks, disk).await) };
        let mut outcomes =
            stream::iter(self.read_disks()).map(take).buffer_unordered(INVENTORIES_AT_ONCE);
        while let Some((disk, outcome)) = outcomes.next().await {
            self.failures.extend(outcome.err().map(|error| (disk, error.to_string())));
        }
    }
}
