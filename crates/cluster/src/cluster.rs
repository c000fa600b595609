//! One coordinator's knowledge of its cluster, and how that is read from the catalog.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use regrow_catalog::model::{Now, Place, PoolSettings, Value};
use regrow_catalog::rows::{Baseline, Node, Pool, Segment, Session};
use regrow_catalog::{Catalog, Revision};
use regrow_segment::{Codecs, Fault, Layout};
use regrow_types::{Fence, NodeName, PoolId, PoolName, SegmentDescription, SessionId};
use tokio::time::Instant;

use crate::detector::Timing;
use crate::error::{Error, Result};
use crate::horizon;
use crate::metadata::Metadata;
use crate::tracker::Tracker;
use crate::view::View;

/// The settings of so many pools are remembered.
const REMEMBERED_POOLS: usize = 256;
const QUIET_TIME: Duration = Duration::from_secs(10);
const DOZE_TIME: Duration = Duration::from_secs(3);

/// What a simulation replaces, so that its seed decides everything.
pub trait Surroundings: Send + Sync {
    fn fill_randomly(&self, bytes: &mut [u8]);
    fn unix_ms(&self) -> u64;
}

pub struct System;

impl Surroundings for System {
    fn fill_randomly(&self, bytes: &mut [u8]) {
        getrandom::fill(bytes).expect("the system has a source of randomness")
    }

    fn unix_ms(&self) -> u64 {
        crate::clock::unix_ms()
    }
}

pub struct Cluster {
    pub catalog: Catalog,
    pub tracker: Tracker,
    pub codecs: Codecs,
    surroundings: Arc<dyn Surroundings>,
    /// What nodes are compared with on first contact. A shared catalog has none, since others may
    /// have told the nodes of later revisions.
    baseline: Mutex<Option<Baseline>>,
    metadata: Mutex<Arc<Metadata>>,
    /// When a refresh last found the catalog changed.
    changed_at: Mutex<Instant>,
    /// Keeps an older reading from replacing a newer, and holds the latest session.
    refreshing: tokio::sync::Mutex<SessionId>,
    /// What this coordinator tells the others of itself.
    introduction: Mutex<Session>,
    settings: Mutex<HashMap<PoolId, (Place, Arc<PoolSettings>)>>,
}

fn new_id<const BYTES: usize>(surroundings: &dyn Surroundings) -> [u8; BYTES] {
    let mut bytes = [0; BYTES];
    surroundings.fill_randomly(&mut bytes);
    bytes
}

/// Replaces `session` if it has ended. The new one is noted before it is opened, since an open
/// session that its own coordinator has forgotten could lead for ever.
async fn renew(
    catalog: &Catalog,
    surroundings: &dyn Surroundings,
    session: &mut SessionId,
) -> Result<()> {
    if !catalog.is_open(*session).await? {
        *session = SessionId(new_id(surroundings));
        catalog.open_session(*session).await?;
    }
    Ok(())
}

async fn rows(catalog: &Catalog) -> Result<Vec<Node>> {
    Ok(catalog.nodes().await?.into_iter().map(|stored| stored.row).collect())
}

impl Cluster {
    /// Opens a session in a catalog that has been founded.
    pub async fn join(
        catalog: Catalog,
        baseline: Option<Baseline>,
        timing: Timing,
        surroundings: Arc<dyn Surroundings>,
    ) -> Result<Arc<Self>> {
        let codecs = Codecs::default();
        let mut session = SessionId(new_id(&*surroundings));
        renew(&catalog, &*surroundings, &mut session).await?;
        let metadata = Metadata::read(&catalog, &codecs, session, None).await?;
        let tracker = Tracker::new(timing);
        tracker.set_rows(Some(rows(&catalog).await?), metadata.most_parity());
        let cluster = Arc::new(Self {
            catalog,
            tracker,
            codecs,
            surroundings,
            baseline: Mutex::new(baseline),
            metadata: Mutex::new(Arc::new(metadata)),
            changed_at: Instant::now().into(),
            refreshing: session.into(),
            introduction: Mutex::default(),
            settings: Mutex::default(),
        });
        cluster.refresh().await?;
        Ok(cluster)
    }

    pub fn new_id<const BYTES: usize>(&self) -> [u8; BYTES] {
        new_id(&*self.surroundings)
    }

    pub fn unix_ms(&self) -> u64 {
        self.surroundings.unix_ms()
    }

    pub fn now(&self) -> Now {
        horizon::now(self.unix_ms(), self.metadata().horizon_unix_ms)
    }

    /// The time of a version that is stored now. A clock that has gone back must not age it.
    pub fn stored_unix_ms(&self) -> u64 {
        self.now().latest_unix_ms
    }

    pub fn introduce(&self, change: impl FnOnce(&mut Session)) {
        change(&mut self.introduction.lock());
    }

    pub fn introduction(&self) -> Session {
        self.introduction.lock().clone()
    }

    /// All that are running, this one first.
    pub async fn coordinators(&self) -> Result<Vec<Session>> {
        let mut all = vec![self.introduction()];
        if self.catalog.is_shared() {
            let own = self.metadata().session;
            let sessions = self.catalog.sessions().await?.into_iter();
            all.extend(sessions.filter(|(id, _)| *id != own).map(|(_, session)| session));
        }
        Ok(all)
    }

    pub fn view(&self) -> Arc<View> {
        self.tracker.view()
    }

    pub(crate) fn fixed_baseline(&self) -> Option<Baseline> {
        *self.baseline.lock()
    }

    /// For when a recovery has replaced the catalog that the baseline was taken from.
    pub fn forget_baseline(&self) {
        *self.baseline.lock() = None;
    }

    pub fn metadata(&self) -> Arc<Metadata> {
        self.metadata.lock().clone()
    }

    /// Reads the metadata and the nodes again, and takes the lead if it is free.
    pub async fn refresh(&self) -> Result<()> {
        let mut session = self.refreshing.lock().await;
        let old = self.metadata();
        if self.catalog.has_broken() {
            // In this order, since a later epoch would wipe out what a node can show to be lost.
            self.tracker.dismiss_all();
            self.catalog.resume().await?;
        }
        if old.session == *session && self.catalog.is_still_at(old.fence.revision).await? {
            self.tracker.publish();
            return Ok(());
        }
        renew(&self.catalog, &*self.surroundings, &mut session).await?;
        // A break ends every session, and after it one edition may stand for other rows.
        let known = Some(&*old).filter(|old| old.session == *session);
        let metadata = Metadata::read(&self.catalog, &self.codecs, *session, known).await?;
        let edition = metadata.editions.nodes;
        let are_known = edition.is_some() && known.is_some_and(|it| it.editions.nodes == edition);
        let rows = if are_known { None } else { Some(rows(&self.catalog).await?) };
        self.tracker.set_rows(rows, metadata.most_parity());
        if metadata.fence != old.fence {
            *self.changed_at.lock() = Instant::now();
        }
        *self.metadata.lock() = Arc::new(metadata);
        Ok(())
    }

    /// Lets a background task spare a shared catalog while nothing happens. It returns at once unless
    /// that has been so for a while, and otherwise at the next change or after a few seconds.
    pub async fn doze(&self) {
        let (started, generation) = (Instant::now(), self.view().generation);
        while self.catalog.is_shared()
            && self.changed_at.lock().elapsed() >= QUIET_TIME
            && self.view().generation == generation
            && started.elapsed() < DOZE_TIME
        {
            tokio::time::sleep(DOZE_TIME / 15).await;
        }
    }

    /// Whether most nodes are silent here, and not to another coordinator. If none hears them they
    /// may really be gone, and a repair that an operator asks for must run.
    pub async fn should_make_way(&self) -> Result<bool> {
        Ok(self.view().cut_off && self.catalog.is_another_in_touch(self.metadata().session).await?)
    }

    /// The authority for a write that starts now.
    pub async fn fence(&self) -> Result<Fence> {
        let Baseline { epoch, revision } = self.catalog.progress().await?;
        Ok(self.fence_at(epoch, revision))
    }

    pub fn fence_at(&self, epoch: u64, revision: Revision) -> Fence {
        Fence { cluster: self.metadata().cluster.id, epoch, revision }
    }

    /// Why the catalog must not be used, if so.
    pub fn recovery_reason(&self) -> Option<String> {
        let reason = self.metadata().cluster.needs_recovery.clone().or_else(|| {
            let applicants = self.tracker.applicants();
            let seen =
                applicants.iter().find(|applicant| applicant.refusal.is_none())?.heartbeat.seen?;
            Some(format!(
                "it is empty, and nodes of the existing cluster {} have appeared",
                seen.cluster
            ))
        });
        reason.map(|reason| format!("the catalog cannot be trusted: {reason}. Nothing is changed or deleted until you run `regrow recover`"))
    }

    /// Waits until the nodes have had their chance to be heard.
    pub async fn warm_up(&self) {
        while !self.tracker.is_warm() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// The same, and until it is known that the catalog has lost no row.
    pub async fn await_check(&self) {
        self.warm_up().await;
        while !self.catalog.is_checked() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    /// Every request that relies on the catalog starts here.
    pub async fn ready(&self) -> Result<()> {
        self.await_check().await;
        self.recovery_reason().map_or(Ok(()), |reason| Err(Error::Precondition(reason)))
    }

    /// The pool that a request names.
    pub async fn pool(&self, name: &PoolName) -> Result<Pool> {
        self.ready().await?;
        Ok(self.catalog.pool(name).await?)
    }

    /// The node that an operator means by `name`, which may be spelt as a file of variables has it.
    pub async fn node_named(&self, name: &str) -> Result<NodeName> {
        self.ready().await?;
        self.refresh().await?;
        self.view().roster.resolve(name)
    }

    pub async fn pool_by_id(&self, id: PoolId) -> Result<Option<Pool>> {
        if let Some((pool, _)) = self.metadata().pools.iter().find(|(pool, _)| pool.id == id) {
            return Ok(Some(pool.clone()));
        }
        Ok(self.catalog.pools().await?.into_iter().find(|pool| pool.id == id))
    }

    /// All settings of a pool, as they were when `pool` was read.
    pub async fn settings_of(&self, pool: &Pool) -> Result<Arc<PoolSettings>> {
        if let Some((place, settings)) = self.settings.lock().get(&pool.id)
            && *place == pool.place
        {
            return Ok(settings.clone());
        }
        let value = self.catalog.entry_at(pool.place).await?.map(|entry| entry.value);
        let Some(Value::Pool(settings)) = value else {
            return Err(regrow_catalog::Error::Contended.into());
        };
        let settings = Arc::new(settings);
        let mut remembered = self.settings.lock();
        if remembered.len() == REMEMBERED_POOLS {
            remembered.clear();
        }
        remembered.insert(pool.id, (pool.place, settings.clone()));
        Ok(settings)
    }

    pub fn layout(&self, code: &[u8], segment: &Segment) -> Result<Layout> {
        let description = SegmentDescription {
            code: code.to_vec(),
            geometry: segment.geometry,
            checksums: segment.checksums.clone(),
        };
        self.codecs.layout(description).map_err(|error| Error::Corrupt(error.to_string()))
    }

    /// Logs what a read has found, and queues the column for repair if it is lost.
    pub async fn note_fault(&self, fault: &Fault) -> Result<()> {
        let peer = &fault.holder.peer;
        let column = fault.holder.column;
        if !fault.is_loss() {
            tracing::warn!(node = %peer.name, %column, cause = %fault.detail, "going around a node");
        } else if self.catalog.set_lost(column, peer.disk, true).await? {
            tracing::error!(node = %peer.name, %column, cause = %fault.detail, "a column is lost");
        }
        Ok(())
    }
}
