//! What every part of a coordinator shares, and how it is kept in step with the catalog.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use regrow_catalog::rows::{Baseline, Cluster, Pool, Segment, Steering};
use regrow_catalog::{Catalog, Term};
use regrow_segment::{Codec, Codecs, Fault, Layout, Links};
use regrow_transport::{Daemon, Dialer};
use regrow_types::{Fence, PoolId, PoolName, SegmentDescription, SessionId};
use tokio::sync::Notify;

use crate::Config;
use crate::decide::detector::Timing;
use crate::error::{Error, Result};
use crate::jobs::totals::Totals;
use crate::members::Members;
use crate::objects::{Memory, Pins};
use crate::survey::Surveyor;

/// The small, slowly changing part of the catalog, as of the last refresh.
#[derive(Debug)]
pub struct Standing {
    pub cluster: Cluster,
    pub session: SessionId,
    pub term: Term,
    pub fence: Fence,
    pub steering: Steering,
    pub pools: Vec<(Pool, Arc<Codec>)>,
}

impl Standing {
    /// This coordinator's term, if it leads and may act.
    pub fn leading(&self) -> Option<Term> {
        (self.term.session == self.session && self.cluster.needs_recovery.is_none())
            .then_some(self.term)
    }

    /// The most columns that a segment of any pool has.
    pub fn widest(&self) -> usize {
        self.pools.iter().map(|(_, codec)| codec.code.n()).max().unwrap_or(0)
    }

    /// `session` is replaced if it has ended. It is noted first, since an open session that its
    /// own coordinator has forgotten could lead for ever.
    async fn read(catalog: &Catalog, codecs: &Codecs, session: &mut SessionId) -> Result<Self> {
        if !catalog.is_open(*session).await? {
            *session = SessionId::random();
            catalog.open_session(*session).await?;
        }
        let session = *session;
        // Read first, since a node must never hear of a revision with an epoch from before it.
        let revision = catalog.revision().await?;
        let term = catalog.contend(session).await?;
        let cluster = catalog
            .cluster()
            .await?
            .ok_or_else(|| regrow_catalog::Error::Failed("it has been emptied".to_owned()))?;
        let fence = Fence { cluster: cluster.id, epoch: term.epoch, revision };
        let pools = catalog
            .pools()
            .await?
            .into_iter()
            .map(|pool| codecs.get(&pool.code).map(|codec| (pool, codec)));
        let pools = pools.collect::<std::result::Result<_, _>>()?;
        Ok(Self { cluster, session, term, fence, steering: catalog.steering().await?, pools })
    }
}

pub struct Context {
    pub config: Config,
    pub catalog: Catalog,
    pub members: Members,
    pub dialer: Dialer,
    /// For everything but jobs, which have connections of their own.
    pub links: Arc<Links>,
    pub codecs: Codecs,
    pub memory: Memory,
    pub pins: Pins,
    pub surveyor: Surveyor,
    pub totals: Arc<Totals>,
    /// Tells the scheduler, if it runs here, that the queue has changed.
    pub queue_changed: Notify,
    /// What nodes are compared with on first contact. A shared catalog has none, since others may
    /// have told the nodes of later revisions.
    pub baseline: Mutex<Option<Baseline>>,
    standing: Mutex<Arc<Standing>>,
    /// Keeps an older reading from replacing a newer, and holds the latest session.
    refreshing: tokio::sync::Mutex<SessionId>,
}

impl Context {
    pub async fn new(
        config: Config,
        catalog: Catalog,
        baseline: Option<Baseline>,
    ) -> Result<Arc<Self>> {
        let dialer = Dialer::daemon(&config.security.secrets, Daemon::Node);
        let codecs = Codecs::default();
        let mut session = SessionId::random();
        let standing = Standing::read(&catalog, &codecs, &mut session).await?;
        let context = Arc::new(Self {
            standing: Mutex::new(Arc::new(standing)),
            members: Members::new(Timing { dead_after: config.dead_after }),
            links: Links::new(dialer.clone(), config.zone.clone()),
            memory: Memory::new(config.memory_bytes),
            pins: Pins::default(),
            surveyor: Surveyor::default(),
            totals: Arc::default(),
            queue_changed: Notify::new(),
            baseline: Mutex::new(baseline),
            refreshing: session.into(),
            config,
            catalog,
            dialer,
            codecs,
        });
        context.refresh().await?;
        Ok(context)
    }

    pub fn standing(&self) -> Arc<Standing> {
        self.standing.lock().clone()
    }

    /// Reads the standing and the nodes again, and takes the lead if it is free.
    pub async fn refresh(&self) -> Result<()> {
        let mut session = self.refreshing.lock().await;
        let standing = Standing::read(&self.catalog, &self.codecs, &mut session).await?;
        let rows = self.catalog.nodes().await?.into_iter().map(|stored| stored.row).collect();
        self.members.set_rows(
            rows,
            standing.pools.iter().map(|(_, codec)| codec.code.r()).max().unwrap_or(0),
        );
        *self.standing.lock() = Arc::new(standing);
        Ok(())
    }

    /// Whether most nodes are silent here, and not to another coordinator. If none hears them they
    /// may really be gone, and a repair that an operator asks for must run.
    pub async fn should_make_way(&self) -> Result<bool> {
        Ok(self.members.view().cut_off
            && self.catalog.is_another_in_touch(self.standing().session).await?)
    }

    /// The authority for a write that starts now.
    pub async fn fence(&self) -> Result<Fence> {
        let Baseline { epoch, revision } = self.catalog.progress().await?;
        Ok(Fence { cluster: self.standing().cluster.id, epoch, revision })
    }

    /// Why the catalog must not be used, if so.
    pub fn recovery_reason(&self) -> Option<String> {
        let reason = self.standing().cluster.needs_recovery.clone().or_else(|| {
            let visitors = self.members.visitors();
            let seen = visitors.iter().find(|visitor| visitor.refusal.is_none())?.heartbeat.seen?;
            Some(format!(
                "it is empty, and nodes of the existing cluster {} have appeared",
                seen.cluster
            ))
        });
        reason.map(|reason| format!("the catalog cannot be trusted: {reason}. Nothing is changed or deleted until you run `regrow recover`"))
    }

    pub async fn warm_up(&self) {
        while !self.members.is_warm() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Every request that relies on the catalog starts here.
    pub async fn ready(&self) -> Result<()> {
        self.warm_up().await;
        self.recovery_reason().map_or(Ok(()), |reason| Err(Error::Precondition(reason)))
    }

    /// The pool that a request names, or `default` for none.
    pub async fn pool(&self, name: &str) -> Result<Pool> {
        self.ready().await?;
        let name = if name.is_empty() { PoolName::default() } else { name.parse()? };
        Ok(self.catalog.pool(&name).await?)
    }

    pub async fn pool_by_id(&self, id: PoolId) -> Result<Option<Pool>> {
        if let Some((pool, _)) = self.standing().pools.iter().find(|(pool, _)| pool.id == id) {
            return Ok(Some(pool.clone()));
        }
        Ok(self.catalog.pools().await?.into_iter().find(|pool| pool.id == id))
    }

    pub fn layout(&self, pool: &Pool, segment: &Segment) -> Result<Layout> {
        let description = SegmentDescription {
            code: pool.code.clone(),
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

/// For display only: nothing is decided by the time of day.
pub fn unix_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}
