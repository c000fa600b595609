//! What all requests for objects share. Each kind of request has a file of its own.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use regrow_catalog::model::{Cipher, Run};
use regrow_catalog::rows::Pool;
use regrow_catalog::{Change, Outcome};
use regrow_cluster::{Cluster, Error, Result};
use regrow_segment::{Nodes, ReadTraffic};

use crate::batcher::Batcher;
use crate::buffer::Buffer;
use crate::encryption::{DataKey, Keyring};
use crate::incoming::{Body, Incoming};
use crate::memory::Memory;
use crate::packer::Packer;
use crate::pins::Pins;
use crate::records::{Committer, copies_for};
use crate::spool::Spools;

/// How often a change is worked out again because the entry that it builds on has changed.
pub(crate) const ATTEMPTS: usize = 20;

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
    pub committer: Committer,
    pub keyring: Keyring,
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
        keyring: Keyring,
    ) -> Arc<Self> {
        let committer = Committer::new(
            cluster.clone(),
            cluster.catalog.clone(),
            nodes.clone(),
            settings.delete_grace,
        );
        let packer = Packer { committer: committer.clone(), segment_bytes: settings.segment_bytes };
        Arc::new(Self {
            batcher: Batcher::new(packer, settings.batch_objects),
            cluster,
            nodes,
            committer,
            keyring,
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

    /// A key for a new version, if that is to be encrypted.
    pub(crate) fn new_key(&self, pool: &Pool, is_encrypted: bool) -> Result<Option<DataKey>> {
        let new = || self.keyring.first_master().map(|_| DataKey::new(self.cluster.new_id()));
        (is_encrypted || pool.protection.encrypts).then(new).transpose()
    }

    /// It is called just before a commit, since the first master key can change during a put.
    pub(crate) fn wrap(&self, key: Option<&DataKey>, runs: Vec<Run>) -> Result<Option<Cipher>> {
        key.map(|key| self.keyring.wrap(key, self.cluster.new_id(), runs)).transpose()
    }

    pub(crate) fn rewrap(&self, cipher: Option<&Cipher>) -> Result<Option<Cipher>> {
        cipher.map(|cipher| self.keyring.rewrap(cipher, self.cluster.new_id())).transpose()
    }

    /// Commits a change that brings no data, together with any others that are waiting.
    pub(crate) async fn submit(&self, pool: &Pool, change: Change) -> Result<Outcome> {
        Ok(self.batcher.submit(pool, change, Default::default()).await?.outcome)
    }

    /// An edit would replace such a lock, just as a delete would.
    pub(crate) async fn check_no_lock_is_hidden(&self, pool: &Pool) -> Result<()> {
        let cluster = &self.cluster;
        if pool.protection.has_locks
            && cluster.catalog.may_lack_records(copies_for(cluster, &pool.code)?).await?
        {
            return Err(Error::Unavailable(format!(
                "no version in pool {} can be changed or destroyed now, since nodes that are away may know of a lock on it. See `regrow status`",
                pool.name
            )));
        }
        Ok(())
    }
}
