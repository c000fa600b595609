//! The storage node: column files and records on one disk, and the `StorageNode` service.
//!
//! Internal to Regrow: this crate's API may change in any release.

mod column;
mod disk;
mod draft;
mod error;
mod file_system;
mod files;
mod format;
mod health;
mod heartbeat;
mod identity;
mod index;
mod long_read;
mod metrics;
mod orders;
mod probe;
mod scrub;
mod service;
mod space;
mod spares;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use regrow_transport::{Daemon, Dialer, Listener, Security, Url, WebListener};
use regrow_types::{NodeName, SessionId, Zone};
use tokio_util::sync::CancellationToken;

pub use column::ColumnFile;
use disk::Disk;
pub use error::{DiskError, Error};
pub use format::{IdentityFile, RecordFile, unseal};
pub use orders::RecordOrders;

/// A node with many files starts to serve while it is still counting them.
const HEAD_START: Duration = Duration::from_secs(1);

#[derive(Debug, Clone)]
pub struct Config {
    pub data: PathBuf,
    pub name: NodeName,
    pub zone: Zone,
    pub listen: SocketAddr,
    /// Where it serves its metrics.
    pub http: Option<SocketAddr>,
    /// Where other daemons reach the node, if not at `listen`.
    pub advertise: Option<Url>,
    pub coordinators: Vec<Url>,
    /// The most bytes to store, if less than the file system has.
    pub capacity_bytes: Option<u64>,
    /// How fast the background scrub reads. 0 turns it off.
    pub scrub_bytes_per_second: u64,
    /// The time from the end of one background scrub to the start of the next.
    pub scrub_interval: Duration,
    pub security: Security,
}

/// A node that has its port and its directory.
pub struct Node {
    config: Config,
    listener: Listener,
    web: Option<WebListener>,
    disk: Arc<Disk>,
}

impl Node {
    pub async fn open(config: Config) -> Result<Self, Error> {
        let listener = Listener::bind(config.listen, &config.security).await?;
        let web = WebListener::bind(config.http, &config.security, &listener).await?;
        let path = config.data.clone();
        let name = config.name.clone();
        let capacity = config.capacity_bytes;
        // Probed before the first heartbeat, so that a restart does not make a bad disk look well.
        let open = move || Disk::open(&path, name, capacity).inspect(|disk| probe::probe(disk));
        let disk = disk::blocking(open).await;
        let disk = disk.map_err(|cause| Error::Directory { path: config.data.clone(), cause })?;
        // Not on the runtime's threads, which a node that stops would wait for.
        let (done, compared) = tokio::sync::oneshot::channel();
        let own = disk.clone();
        std::thread::spawn(move || {
            own.index.compare_all();
            done.send(()).ok();
        });
        tokio::time::timeout(HEAD_START, compared).await.ok();
        Ok(Self { config, listener, web, disk })
    }

    pub fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// Where it serves HTTP, if it does.
    pub fn web_url(&self) -> Option<&str> {
        self.web.as_ref().map(WebListener::url)
    }

    /// Serves until `stop`, or until every coordinator refuses the node.
    pub async fn run(self, stop: CancellationToken) -> Result<(), Error> {
        let Self { config, listener, web, disk } = self;
        let session = SessionId::random();
        let listening =
            || listener.address().to_string().parse().expect("a socket address is a URL");
        let url = config.advertise.clone().unwrap_or_else(listening);
        tracing::info!(name = %config.name, disk = %disk.identity.disk(), %url, kernel = regrow_codec::kernel_name(), "node started");

        let secrets = &config.security.secrets;
        let reported = secrets.clone();
        let heartbeater = heartbeat::Heartbeater {
            disk: disk.clone(),
            session,
            url,
            zone: config.zone.clone(),
            dialer: Dialer::daemon(secrets, Daemon::Coordinator),
            undecided: Some(config.coordinators.iter().cloned().collect()).into(),
            warnings: Box::new(move || reported.faults()),
        };
        let routes = service::routes(
            disk.clone(),
            session,
            Dialer::daemon(secrets, Daemon::Node),
            config.zone.clone(),
        );
        // The coordinators hear that the node is leaving before its port closes.
        let left = CancellationToken::new();
        let beat = async {
            let _then_close = left.clone().drop_guard();
            futures::future::try_join_all(
                config.coordinators.iter().map(|coordinator| heartbeater.beat(coordinator, &stop)),
            )
            .await
        };
        let serve = async { Ok(listener.serve(routes, &[service::NAME], left.clone()).await?) };
        let scrub = scrub::in_background(
            disk.clone(),
            config.scrub_bytes_per_second,
            config.scrub_interval,
        );
        tokio::select! {
            outcome = futures::future::try_join(beat, serve) => {
                disk.index.note_survival();
                outcome.map(drop)
            }
            never = WebListener::serve(web, metrics::site(disk.clone())) => match never {},
            never = scrub => match never {},
            never = probe::in_background(disk.clone()) => match never {},
        }
    }
}
