//! The S3 port of a coordinator.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use hyper::{Method, Request, Response, StatusCode, header};
use regrow_objects::Objects;
use regrow_transport::{AccessLog, HttpBody, HttpPort, Security, SetupError};
use tokio_util::sync::CancellationToken;

use crate::front::{Front, Traffic};
use crate::keys::Keys;
use crate::operations::Store;

const HEALTH_PATH: &str = "/-/health";

#[derive(Debug, Clone)]
pub struct Config {
    pub address: SocketAddr,
    /// A request to `BUCKET.DOMAIN` is for that bucket.
    pub domain: Option<String>,
    pub keys: PathBuf,
    /// Whether data may be made public, and is then served without a signature.
    pub is_public: bool,
    /// Of each part of an upload but the last.
    pub least_part_bytes: u64,
}

pub struct Server {
    config: Config,
    port: HttpPort,
    keys: Arc<Keys>,
    traffic: Arc<Traffic>,
    log: AccessLog,
}

impl Server {
    pub async fn bind(
        config: Config,
        security: &Security,
        stall_timeout: Duration,
        log: AccessLog,
    ) -> Result<Self, SetupError> {
        let keys = Arc::new(Keys::load(&config.keys)?);
        let port = HttpPort::for_s3(config.address, security, stall_timeout).await?;
        Ok(Self { config, port, keys, traffic: Arc::default(), log })
    }

    pub fn url(&self) -> &str {
        self.port.url()
    }

    pub fn traffic(&self) -> Arc<Traffic> {
        self.traffic.clone()
    }

    pub fn keys(&self) -> Arc<Keys> {
        self.keys.clone()
    }

    /// Serves until `stop`, and gives the requests that run then some time to end. Without a
    /// server it ends at once.
    pub fn serve(
        server: Option<Self>,
        objects: Arc<Objects>,
        can_serve: impl Fn() -> bool + Send + Sync + 'static,
        stop: CancellationToken,
    ) -> BoxFuture<'static, ()> {
        let Some(Self { config, port, keys, traffic, log }) = server else {
            return ready(()).boxed();
        };
        let store = Store::new(objects, config.least_part_bytes, config.is_public);
        let front = Arc::new(Front::new(store, keys, config.domain, traffic, log));
        let stopping = stop.clone();
        let answer = move |request, caller| {
            if asks_for_health(&request) {
                return ready(health(!stopping.is_cancelled() && can_serve())).boxed();
            }
            front.clone().answer(request, caller).boxed()
        };
        port.serve_until(Arc::new(answer), stop)
    }
}

/// A signed request is for an object, since `-` can be a bucket and `-/health` a key.
fn asks_for_health<B>(request: &Request<B>) -> bool {
    let is_signed = || {
        let authorization = request.headers().get(header::AUTHORIZATION);
        authorization.is_some_and(|value| value.as_bytes().starts_with(b"AWS"))
            || request.uri().query().is_some_and(|query| query.contains("Signature="))
    };
    request.uri().path() == HEALTH_PATH
        && matches!(*request.method(), Method::GET | Method::HEAD)
        && !is_signed()
}

/// It gives no cause, since anyone may ask.
fn health(is_serving: bool) -> Response<HttpBody> {
    let (status, text) = match is_serving {
        true => (StatusCode::OK, "serving\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "not serving\n"),
    };
    Response::builder()
        .status(status)
        .header(header::CONTENT_TYPE, "text/plain")
        .header(header::CACHE_CONTROL, "no-store")
        .body(text.into())
        .expect("the headers are constants")
}
