//! Connections to nodes, and the count of what passes over them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use regrow_proto::storage_node_client::StorageNodeClient;
use regrow_transport::{ByteCounter, Channel, Dialer, Url};
use regrow_types::{DiskId, NodeName, Zone, limits};
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::inflow::Inflow;
use crate::{Peer, PeerTraffic, User};

/// Half of the calls that one connection carries.
const COLUMNS_PER_CONNECTION: usize = 512;

#[derive(Debug, Clone, Default)]
pub struct Counters {
    pub payload: ByteCounter,
    pub wire: ByteCounter,
    pub disk: ByteCounter,
    pub metadata: ByteCounter,
    pub delivery_wire: ByteCounter,
    pub disk_requests: ByteCounter,
}

/// Reads and writes have a connection each, so that their socket bytes can be told apart.
#[derive(Clone)]
pub struct Link {
    name: NodeName,
    same_zone: bool,
    /// Its connections may hang for long after the node has been away, so they are made anew.
    gone: CancellationToken,
    pub counters: Counters,
    pub reads: Channel,
    pub writes: Channel,
    /// Each column that is being written on `writes` has a clone.
    columns: Arc<()>,
}

/// A set of connections.
pub struct Links {
    pub user: User,
    dialer: Dialer,
    zone: Zone,
    links: Mutex<HashMap<(DiskId, Url), Arc<Link>>>,
    started: Instant,
    inflow: Mutex<Inflow>,
}

impl Links {
    /// `zone` is the zone of this daemon.
    pub fn new(dialer: Dialer, zone: Zone, user: User) -> Arc<Self> {
        Arc::new(Self {
            user,
            dialer,
            zone,
            links: Mutex::default(),
            started: Instant::now(),
            inflow: Mutex::default(),
        })
    }

    /// Whether columns and fragments are arriving about as fast as they can.
    pub fn is_saturated(&self) -> bool {
        let total = || self.links.lock().values().map(|link| link.counters.wire.total()).sum();
        self.inflow.lock().is_saturated(self.started.elapsed(), total)
    }

    pub fn link(&self, peer: &Peer) -> Result<Arc<Link>, Status> {
        let key = (peer.disk, peer.url.clone());
        let mut links = self.links.lock();
        let counters = match links.get(&key) {
            Some(link) if !link.gone.is_cancelled() || peer.gone.is_cancelled() => {
                return Ok(link.clone());
            }
            Some(link) => link.counters.clone(),
            None => Counters::default(),
        };
        let reads = self.connect(peer, &counters.wire)?;
        let writes = self.connect(peer, &counters.delivery_wire)?;
        let link = Arc::new(Link {
            name: peer.name.clone(),
            same_zone: peer.zone == self.zone,
            gone: peer.gone.clone(),
            counters,
            reads,
            writes,
            columns: Arc::default(),
        });
        links.insert(key, link.clone());
        Ok(link)
    }

    /// A connection for writing a column, and a place on it to keep until then. Slow uploads keep
    /// theirs for long, so a connection with many is left to them.
    pub fn place_for_column(&self, peer: &Peer) -> Result<(Channel, Arc<()>), Status> {
        let known = self.link(peer)?;
        let mut links = self.links.lock();
        let link = links.entry((peer.disk, peer.url.clone())).or_insert(known);
        if Arc::strong_count(&link.columns) > COLUMNS_PER_CONNECTION {
            let writes = self.connect(peer, &link.counters.delivery_wire)?;
            *link = Arc::new(Link { writes, columns: Arc::default(), ..Link::clone(link) });
        }
        Ok((link.writes.clone(), link.columns.clone()))
    }

    /// Has later reads use a new connection, unless `slow` has been replaced already.
    pub fn replace_reads(&self, peer: &Peer, slow: &Arc<Link>) {
        if let Some(link) = self.links.lock().get_mut(&(peer.disk, peer.url.clone()))
            && Arc::ptr_eq(link, slow)
            && let Ok(reads) = self.connect(peer, &slow.counters.wire)
        {
            *link = Arc::new(Link { reads, ..Link::clone(slow) });
        }
    }

    fn connect(&self, peer: &Peer, counter: &ByteCounter) -> Result<Channel, Status> {
        let channel = self.dialer.channel(&peer.url, counter.clone());
        channel.map_err(|error| Status::failed_precondition(error.to_string()))
    }

    /// A client for the calls that move no columns.
    pub fn client(&self, peer: &Peer) -> Result<StorageNodeClient<Channel>, Status> {
        let client = StorageNodeClient::new(self.link(peer)?.writes.clone());
        Ok(client.max_decoding_message_size(limits::MESSAGE_BYTES))
    }

    /// What has passed since the last call, for each node with any traffic.
    pub fn take_traffic(&self) -> Vec<PeerTraffic> {
        let links = self.links.lock();
        let taken = links.values().filter_map(|link| {
            let Counters { payload, wire, disk, metadata, delivery_wire, disk_requests } =
                &link.counters;
            let counts = [payload, wire, disk, metadata, delivery_wire].map(ByteCounter::take);
            let [payload_bytes, wire_bytes, disk_bytes, metadata_bytes, delivery_wire_bytes] =
                counts;
            (counts != [0; 5]).then(|| PeerTraffic {
                node: link.name.clone(),
                same_zone: link.same_zone,
                payload_bytes,
                wire_bytes,
                disk_bytes,
                metadata_bytes,
                delivery_wire_bytes,
                disk_requests: disk_requests.take(),
            })
        });
        taken.collect()
    }
}
