//! The coordinator: failure detection, placement, repair, and the `Objects` and `Admin` services.
//!
//! Internal to Regrow: this crate's API may change in any release.

mod admin;
mod audit;
mod collector;
mod context;
pub mod decide;
mod error;
pub mod files;
mod freshness;
mod jobs;
mod leader;
mod listing;
mod members;
mod membership;
mod objects;
mod open;
mod reach;
mod records;
mod recover;
mod service;
pub mod survey;
mod web;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use context::Context;
pub use error::Error;
pub use open::{Offline, StartError};
use regrow_catalog::store::EtcdConfig;
use regrow_codec::CodeSpec;
use regrow_proto::admin_server::{self, AdminServer};
use regrow_proto::membership_server::{self, MembershipServer};
use regrow_proto::objects_server::{self, ObjectsServer};
use regrow_transport::{Listener, Security, WebListener};
use regrow_types::{Zone, limits};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

/// For every request that carries no object data.
const SMALL_MESSAGE_BYTES: usize = 64 << 10;

#[derive(Debug, Clone)]
pub struct Config {
    pub data: PathBuf,
    /// Without it, the catalog is on sled in `data`.
    pub etcd: Option<EtcdConfig>,
    pub listen: SocketAddr,
    /// Where it serves its metrics and the status page.
    pub http: Option<SocketAddr>,
    pub zone: Zone,
    /// The code of the pool `default`, at first start.
    pub code: Option<CodeSpec>,
    pub dead_after: Duration,
    pub automatic_repair: bool,
    pub rebuild_on_target: bool,
    /// How long the columns of a deleted or overwritten version stay.
    pub delete_grace: Duration,
    pub segment_bytes: u64,
    /// For the buffers of puts and gets.
    pub memory_bytes: u64,
    pub security: Security,
}

/// A coordinator that has its port and its catalog.
pub struct Coordinator {
    context: Arc<Context>,
    listener: Listener,
    web: Option<WebListener>,
    _directory: open::DirectoryLock,
}

impl Coordinator {
    pub async fn open(config: Config) -> Result<Self, StartError> {
        let listener = Listener::bind(config.listen, &config.security).await?;
        let web = WebListener::bind(config.http, &config.security, &listener).await?;
        let (context, _directory) = open::open(config).await?;
        Ok(Self { context, listener, web, _directory })
    }

    pub fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// Where it serves HTTP, if it does.
    pub fn web_url(&self) -> Option<&str> {
        self.web.as_ref().map(WebListener::url)
    }

    /// Serves until `stop`, or until the catalog fails for good.
    pub async fn run(self, stop: CancellationToken) -> Result<(), StartError> {
        let context = self.context;
        tracing::info!(cluster = %context.standing().cluster.id, address = %self.listener.address(), kernel = regrow_codec::kernel_name(), "coordinator started");
        let routes = Routes::new(
            ObjectsServer::new(objects::Service(context.clone()))
                .max_decoding_message_size(limits::MESSAGE_BYTES),
        )
        .add_service(
            AdminServer::new(admin::Service::new(context.clone()))
                .max_decoding_message_size(SMALL_MESSAGE_BYTES),
        )
        .add_service(
            MembershipServer::new(membership::Service(context.clone()))
                .max_decoding_message_size(SMALL_MESSAGE_BYTES),
        );
        let names = [
            objects_server::SERVICE_NAME,
            admin_server::SERVICE_NAME,
            membership_server::SERVICE_NAME,
        ];

        let mut duties = JoinSet::new();
        duties.spawn(keep_time(context.clone()));
        duties.spawn(freshness::keep_fresh(context.clone(), self.listener.health(&names)));
        duties.spawn(reach::keep_calling(context.clone()));
        duties.spawn(objects::publish_pins(context.clone()));
        duties.spawn(leader::lead_when_chosen(context.clone()));
        let outcome = tokio::select! {
            served = self.listener.serve(routes, &names, stop) => served.map_err(StartError::from),
            never = WebListener::serve(self.web, web::site(context.clone())) => match never {},
            Some(ended) = duties.join_next() => Err(StartError::Halted(ended.map_or_else(|panic| panic.to_string(), |error| error.to_string()))),
        };
        duties.shutdown().await;
        // If this fails, the session ends by itself a little later.
        tokio::time::timeout(
            Duration::from_secs(1),
            context.catalog.close_session(context.standing().session),
        )
        .await
        .ok();
        outcome
    }
}

/// Apart from the catalog, so that a slow catalog does not stop the detector.
async fn keep_time(context: Arc<Context>) -> Error {
    loop {
        tokio::time::sleep(context.members.timing.heartbeat_interval() / 2).await;
        context.members.tick();
    }
}
