//! What all requests for objects share. Each kind of request has a file of its own.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use regrow_catalog::Stored;
use regrow_catalog::rows::{RecordEntry, Subject};
use regrow_cluster::{Cluster, Result, to_completion};
use regrow_segment::{Nodes, Purpose, ReadTraffic};

use crate::batcher::Batcher;
use crate::buffer::Buffer;
use crate::incoming::{Body, Incoming};
use crate::memory::Memory;
use crate::packer::Packer;
use crate::pins::Pins;
use crate::records::Replicator;
use crate::spool::Spools;

#[derive(Debug, Clone, Copy)]
pub struct Settings {
    pub segment_bytes: u64,
    /// For the buffers of puts and gets.
    pub memory_bytes: u64,
    /// How long the columns of a deleted or overwritten version stay.
    pub delete_grace: Duration,
    /// The most small puts, or deletes, that share their writes.
    pub batch_objects: usize,
    /// How long a client may send or take nothing.
    pub stall_timeout: Duration,
}

pub struct Objects {
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) nodes: Arc<dyn Nodes>,
    pub(crate) pins: Pins,
    pub(crate) memory: Memory,
    pub spools: Spools,
    pub(crate) batcher: Arc<Batcher>,
    pub(crate) settings: Settings,
    pub(crate) read_traffic: Mutex<ReadTraffic>,
}

impl Objects {
    pub fn new(
        cluster: Arc<Cluster>,
        nodes: Arc<dyn Nodes>,
        pins: Pins,
        settings: Settings,
        spools: Spools,
    ) -> Arc<Self> {
        let packer = Packer {
            cluster: cluster.clone(),
            catalog: cluster.catalog.clone(),
            nodes: nodes.clone(),
            segment_bytes: settings.segment_bytes,
            delete_grace: settings.delete_grace,
            needs_all_columns: false,
            purpose: Purpose::Put,
        };
        Arc::new(Self {
            batcher: Batcher::new(packer, settings.batch_objects),
            cluster,
            nodes,
            pins,
            memory: Memory::new(settings.memory_bytes),
            spools,
            settings,
            read_traffic: Mutex::default(),
        })
    }

    /// What all gets have moved since this coordinator started.
    pub fn read_traffic(&self) -> ReadTraffic {
        *self.read_traffic.lock()
    }

    pub fn stall_timeout(&self) -> Duration {
        self.settings.stall_timeout
    }

    pub(crate) fn receive(&self, body: Body, size: Option<u64>) -> (Incoming, Buffer<'_>) {
        let incoming = Incoming::new(body, size, self.settings.stall_timeout);
        (incoming, Buffer::new(&self.memory, &self.spools))
    }

    pub(crate) fn replicator(&self) -> Replicator<'_> {
        Replicator::new(&self.cluster, &self.cluster.catalog, &*self.nodes)
    }

    /// Only after this may a client hear of the change that `entry` records. It goes on if the
    /// client leaves, since others can already see the change.
    pub(crate) async fn make_durable(self: &Arc<Self>, entry: Stored<RecordEntry>) -> Result<()> {
        let objects = self.clone();
        to_completion(async move {
            objects.replicator().make_durable(entry, objects.settings.delete_grace).await
        })
        .await
    }

    /// For a request that finds `subject` changed already. That may be the work of its own first
    /// attempt, which may have got no further than the catalog.
    pub(crate) async fn confirm(&self, subject: &Subject) -> Result<()> {
        match self.cluster.catalog.current_record(subject).await? {
            Some(entry) if !entry.durable => {
                self.replicator().confirm(&entry.record, self.settings.delete_grace).await
            }
            _ => Ok(()),
        }
    }
}
