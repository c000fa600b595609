//! A port that speaks HTTP/1.1, with the daemon's TLS and limits on slow clients.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

pub use axum::body::Body as HttpBody;
use futures::FutureExt;
use futures::future::BoxFuture;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::AsyncWriteExt;
use tokio_util::sync::CancellationToken;

use crate::listen::Security;
use crate::port::{Caller, Connection, Port};
use crate::{Secrets, SetupError, descriptors, tls};

/// For a request's headers, and so also for an idle connection.
const HEADER_TIMEOUT: Duration = Duration::from_secs(20);
/// A client that is refused while it sends gets this long to notice. To close on its unread data
/// would reset the connection, and the answer would be lost.
const LINGER_TIME: Duration = Duration::from_secs(2);

pub type Handler =
    Arc<dyn Fn(Request<Incoming>, Caller) -> BoxFuture<'static, Response<HttpBody>> + Send + Sync>;

#[derive(Clone, Copy)]
struct Limits {
    /// The most in a request's headers, and in one piece of its body.
    buffer_bytes: usize,
    /// hyper allocates room for them while it parses a request, but touches only what it needs.
    headers: usize,
    /// Ends a connection whose client has stopped reading.
    write_timeout: Duration,
}

const MONITORING_LIMITS: Limits =
    Limits { buffer_bytes: 32 << 10, headers: 100, write_timeout: Duration::from_secs(600) };

pub struct HttpPort {
    port: Port,
    url: String,
    secrets: Secrets,
    limits: Limits,
}

impl HttpPort {
    pub(crate) async fn for_monitoring(
        address: SocketAddr,
        security: &Security,
    ) -> Result<Self, SetupError> {
        Self::bind(address, security, "--http", descriptors::http_connections, MONITORING_LIMITS)
            .await
    }

    /// It may listen anywhere without tokens, since S3 has keys of its own.
    pub async fn for_s3(
        address: SocketAddr,
        security: &Security,
        stall_timeout: Duration,
    ) -> Result<Self, SetupError> {
        let security = Security { insecure: true, ..security.clone() };
        // An object's 2 KiB of metadata may come as a thousand headers.
        let limits =
            Limits { buffer_bytes: 128 << 10, headers: 1200, write_timeout: stall_timeout };
        Self::bind(address, &security, "--s3", descriptors::s3_connections, limits).await
    }

    async fn bind(
        address: SocketAddr,
        security: &Security,
        flag: &str,
        capacity: fn() -> usize,
        limits: Limits,
    ) -> Result<Self, SetupError> {
        let secrets = security.secrets.clone();
        let socket = security.bind(address, flag).await?;
        let address = socket.local_addr().map_err(|error| SetupError(error.to_string()))?;
        let url = format!("{}://{address}", if secrets.tls().is_some() { "https" } else { "http" });
        Ok(Self { port: Port::new(socket, capacity), url, secrets, limits })
    }

    /// With the port that the system chose if it was 0.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Serves until dropped.
    pub fn serve(self, handler: Handler) -> BoxFuture<'static, Infallible> {
        let serving = self.serve_until(handler, CancellationToken::new());
        serving.then(|()| std::future::pending()).boxed()
    }

    /// At `stop` it closes the port and the idle connections, and waits a while for the others.
    ///
    /// The future is boxed, so that the server is compiled here and not in each caller's crate.
    pub fn serve_until(self, handler: Handler, stop: CancellationToken) -> BoxFuture<'static, ()> {
        let Self { port, secrets, limits, .. } = self;
        Box::pin(async move {
            let converse = |connection| {
                converse(connection, secrets.clone(), limits, handler.clone(), stop.clone())
            };
            port.serve(&stop, converse).await
        })
    }
}

/// Drives hyper itself, since `axum::serve` has no limits on headers or on slow clients.
/// A connection that fails is its client's concern, and is not logged.
async fn converse(
    connection: Connection,
    secrets: Secrets,
    limits: Limits,
    handler: Handler,
    stop: CancellationToken,
) {
    let caller = connection.caller();
    connection.limit_unsent_bytes();
    let mut connection = tokio_io_timeout::TimeoutWriter::new(connection);
    connection.set_timeout(Some(limits.write_timeout));
    let handshake = tls::accept(secrets.tls().map(|tls| tls.http.clone()), Box::pin(connection));
    let Some(Some(mut stream)) = stop.run_until_cancelled(handshake).await else { return };
    let service =
        service_fn(move |request| handler(request, caller.clone()).map(Ok::<_, Infallible>));
    let served = {
        let mut serving = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(HEADER_TIMEOUT)
                .max_buf_size(limits.buffer_bytes)
                .max_headers(limits.headers)
                .serve_connection(TokioIo::new(&mut stream), service)
        );
        match stop.run_until_cancelled(&mut serving).await {
            Some(served) => served,
            None => {
                serving.as_mut().graceful_shutdown();
                // An idle connection ends at once, and has no answer to linger for.
                if futures::poll!(&mut serving).is_ready() {
                    return;
                }
                serving.await
            }
        }
    };
    if served.is_ok() {
        let linger = async {
            stream.shutdown().await.ok();
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        tokio::time::timeout(LINGER_TIME, linger).await.ok();
    }
}
