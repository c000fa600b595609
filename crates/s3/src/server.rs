//! The S3 port of a coordinator.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_objects::Objects;
use regrow_transport::{HttpPort, Security, SetupError};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::front::{Front, Traffic};
use crate::keys::Keys;
use crate::operations::Store;

#[derive(Debug, Clone)]
pub struct Config {
    pub address: SocketAddr,
    /// A request to `BUCKET.DOMAIN` is for that bucket.
    pub domain: Option<String>,
    pub keys: PathBuf,
    /// Of each part of an upload but the last.
    pub least_part_bytes: u64,
}

pub struct Server {
    config: Config,
    port: HttpPort,
    keys: Arc<Keys>,
    hangups: Signal,
    traffic: Arc<Traffic>,
}

impl Server {
    pub async fn bind(config: Config, security: &Security) -> Result<Self, SetupError> {
        let keys = Arc::new(Keys::load(&config.keys)?);
        let port = HttpPort::for_s3(config.address, security).await?;
        let hangups =
            signal(SignalKind::hangup()).map_err(|error| SetupError(error.to_string()))?;
        Ok(Self { config, port, keys, hangups, traffic: Arc::default() })
    }

    pub fn url(&self) -> &str {
        self.port.url()
    }

    pub fn traffic(&self) -> Arc<Traffic> {
        self.traffic.clone()
    }

    /// Serves until dropped. Without a server it only waits.
    pub fn serve(server: Option<Self>, objects: Arc<Objects>) -> BoxFuture<'static, Infallible> {
        let Some(Self { config, port, keys, mut hangups, traffic }) = server else {
            return std::future::pending().boxed();
        };
        let store = Store::new(objects, config.least_part_bytes);
        let front = Arc::new(Front::new(store, keys.clone(), config.domain, traffic));
        let mut serving = port
            .serve(Arc::new(move |request, caller| front.clone().answer(request, caller).boxed()));
        Box::pin(async move {
            loop {
                tokio::select! {
                    never = &mut serving => return never,
                    Some(()) = hangups.recv() => keys.reload(&config.keys),
                }
            }
        })
    }
}
