//! A coordinator as a daemon: its ports, its start and its end.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, join};
use regrow_objects::Spools;
use regrow_segment::grpc::GrpcNetwork;
use regrow_transport::{AccessLog, Daemon, Dialer, Health, Listener, WebListener};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::config::Config;
use crate::credentials::{Credentials, KeyFile};
use crate::open::{self, DirectoryLock, StartError};
use crate::parts::Parts;
use crate::status::{Guards, Reporter};
use crate::{grpc, web};

/// If its session cannot be closed in this time, it ends by itself a little later.
const CLOSING_TIME: Duration = Duration::from_secs(1);

/// A coordinator that has its ports and its catalog.
pub struct Coordinator {
    parts: Arc<Parts>,
    reporter: Arc<Reporter>,
    listener: Listener,
    web: Option<WebListener>,
    s3: Option<regrow_s3::Server>,
    credentials: Credentials,
    _directory: DirectoryLock,
}

impl Coordinator {
    pub fn open(config: Config) -> BoxFuture<'static, Result<Self, StartError>> {
        Self::bind_and_join(config).boxed()
    }

    async fn bind_and_join(config: Config) -> Result<Self, StartError> {
        let stall_timeout = config.settings.stall_timeout;
        let master_keys =
            config.key_file.as_ref().map(KeyFile::load).transpose()?.unwrap_or_default();
        let access_log =
            config.access_log.as_deref().map(AccessLog::open).transpose()?.unwrap_or_default();
        let listener = Listener::bind(config.listen, &config.security)
            .await?
            .for_clients(stall_timeout, access_log.clone());
        let web = WebListener::bind(config.http, &config.security, &listener).await?;
        let s3 = match config.s3.clone() {
            Some(s3) => Some(
                regrow_s3::Server::bind(s3, &config.security, stall_timeout, access_log.clone())
                    .await?,
            ),
            None => None,
        };
        let (cluster, _directory) = open::open(&config).await?;
        let dialer = Dialer::daemon(&config.security.secrets, Daemon::Node);
        let network = Arc::new(GrpcNetwork { dialer, zone: config.zone });
        let spools = Spools::new(&config.data, regrow_transport::most_spools());
        let parts = Parts::new(cluster.clone(), network, config.settings, spools, &config.data);
        parts.set_master_keys(master_keys);
        cluster.introduce(|own| own.name = name_of(listener.address()));
        let is_open_to_all = config.security.is_open_to_all(listener.address());
        let credentials = Credentials {
            parts: parts.clone(),
            secrets: config.security.secrets,
            s3_keys: s3.as_ref().map(regrow_s3::Server::keys),
            key_file: config.key_file,
            access_log,
            stale: Arc::default(),
        };
        credentials.log_key_faults();
        let setup_faults = {
            let (credentials, objects) = (credentials.clone(), parts.objects.clone());
            Box::new(move || {
                credentials.faults().into_iter().chain(objects.spools.fault()).collect()
            })
        };
        let guards = Guards {
            lifecycle_day: config.settings.lifecycle_day,
            trusts_clock: config.settings.trusts_clock,
            serves_public: config.s3.map(|s3| s3.is_public),
            is_open_to_all,
        };
        let reporter = Arc::new(Reporter {
            cluster,
            objects: parts.objects.clone(),
            survey: parts.maintenance.survey.clone(),
            forecast: parts.maintenance.forecast.clone(),
            exposure: parts.maintenance.exposure.clone(),
            automatic_repair: config.settings.automatic_repair,
            upload_expiry: config.settings.upload_expiry,
            data: config.data,
            code: config.code,
            setup_faults,
            guards,
        });
        Ok(Self { parts, reporter, listener, web, s3, credentials, _directory })
    }

    pub fn credentials(&self) -> Credentials {
        self.credentials.clone()
    }

    pub fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// Where it serves HTTP, if it does.
    pub fn web_url(&self) -> Option<&str> {
        self.web.as_ref().map(WebListener::url)
    }

    /// Where it serves S3, if it does.
    pub fn s3_url(&self) -> Option<&str> {
        self.s3.as_ref().map(regrow_s3::Server::url)
    }

    /// Serves until `stop`, or until the catalog fails for good.
    pub fn run(self, stop: CancellationToken) -> BoxFuture<'static, Result<(), StartError>> {
        self.serve(stop).boxed()
    }

    async fn serve(self, stop: CancellationToken) -> Result<(), StartError> {
        let cluster = &self.parts.cluster;
        tracing::info!(
            cluster = %cluster.metadata().cluster.id,
            address = %self.listener.address(),
            kernel = regrow_codec::kernel_name(),
            "coordinator started"
        );
        let routes = grpc::routes(&self.parts, self.reporter.clone());
        let totals = self.parts.maintenance.totals.clone();
        let objects = self.parts.objects.clone();
        let s3_traffic = self.s3.as_ref().map(regrow_s3::Server::traffic).unwrap_or_default();
        let site = web::site(self.reporter, totals, objects.clone(), s3_traffic);
        let health = self.listener.health(&grpc::SERVICES);
        let (serving, changes) = watch::channel(true);
        let mut tasks = self.parts.start(serving);

        let can_serve = {
            let (serving, cluster) = (changes.clone(), cluster.clone());
            move || *serving.borrow() && cluster.recovery_reason().is_none()
        };
        // The last S3 requests need the nodes, whose heartbeats come through the gRPC port.
        let heartbeats = self.listener.hold_open();
        let s3 = regrow_s3::Server::serve(self.s3, objects, can_serve, stop.clone());
        let ports =
            join(s3.map(|()| drop(heartbeats)), self.listener.serve(routes, &grpc::SERVICES, stop));

        let outcome = tokio::select! {
            ((), served) = ports => served.map_err(StartError::from),
            never = WebListener::serve(self.web, site) => match never {},
            never = publish_health(health, changes) => match never {},
            Some(ended) = tasks.join_next() => {
                let cause = ended.map_or_else(|panic| panic.to_string(), |error| error.to_string());
                Err(StartError::Halted(cause))
            }
        };
        tasks.shutdown().await;
        let access_log = self.credentials.access_log.clone();
        tokio::task::spawn_blocking(move || access_log.flush()).await.ok();
        let close = cluster.catalog.close_session(cluster.metadata().session);
        tokio::time::timeout(CLOSING_TIME, close).await.ok();
        outcome
    }
}

async fn publish_health(health: Health, mut serving: watch::Receiver<bool>) -> Infallible {
    while serving.changed().await.is_ok() {
        let is_serving = *serving.borrow_and_update();
        health.set(is_serving).await;
    }
    // The task that has ended says why.
    std::future::pending().await
}

/// What an operator knows a coordinator by.
fn name_of(address: SocketAddr) -> String {
    match std::fs::read_to_string("/proc/sys/kernel/hostname") {
        Ok(host) if address.ip().is_unspecified() => format!("{}:{}", host.trim(), address.port()),
        _ => address.to_string(),
    }
}
