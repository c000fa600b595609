//! A port that speaks HTTP/1.1, with the daemon's TLS and limits on slow clients.

use std::convert::Infallible;
use std::error::Error;
use std::net::SocketAddr;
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
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ServerConfig, crypto};
use tokio_util::either::Either;
use tonic::transport::server::Connected;

use crate::listen::{HANDSHAKE_TIMEOUT, Security};
use crate::port::{Caller, Connection, Port};
use crate::secrets::TlsFiles;
use crate::{SetupError, descriptors};

/// For a request's headers, and so also for an idle connection.
const HEADER_TIMEOUT: Duration = Duration::from_secs(20);
/// Ends a connection whose client has stopped reading.
const WRITE_TIMEOUT: Duration = Duration::from_secs(600);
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
}

const MONITORING_LIMITS: Limits = Limits { buffer_bytes: 32 << 10, headers: 100 };
/// An object's 2 KiB of metadata may come as a thousand headers.
const S3_LIMITS: Limits = Limits { buffer_bytes: 128 << 10, headers: 1200 };

pub struct HttpPort {
    port: Port,
    url: String,
    tls: Option<TlsAcceptor>,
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
    pub async fn for_s3(address: SocketAddr, security: &Security) -> Result<Self, SetupError> {
        let security = Security { insecure: true, ..security.clone() };
        Self::bind(address, &security, "--s3", descriptors::s3_connections, S3_LIMITS).await
    }

    async fn bind(
        address: SocketAddr,
        security: &Security,
        flag: &str,
        capacity: fn() -> usize,
        limits: Limits,
    ) -> Result<Self, SetupError> {
        let tls = security.secrets.tls.as_ref().map(acceptor).transpose().map_err(|error| {
            SetupError(format!("cannot use the certificate and key in --secrets: {error}"))
        })?;
        let socket = security.bind(address, flag).await?;
        let address = socket.local_addr().map_err(|error| SetupError(error.to_string()))?;
        let url = format!("{}://{address}", if tls.is_some() { "https" } else { "http" });
        Ok(Self { port: Port::new(socket, capacity), url, tls, limits })
    }

    /// With the port that the system chose if it was 0.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Serves until dropped.
    ///
    /// The future is boxed, so that the server is compiled here and not in each caller's crate.
    pub fn serve(self, handler: Handler) -> BoxFuture<'static, Infallible> {
        let Self { mut port, tls, limits, .. } = self;
        Box::pin(async move {
            let mut connections = JoinSet::new();
            loop {
                let connection = port.accept().await;
                connections.spawn(converse(connection, tls.clone(), limits, handler.clone()));
                while connections.try_join_next().is_some() {}
            }
        })
    }
}

fn acceptor(files: &TlsFiles) -> Result<TlsAcceptor, Box<dyn Error>> {
    let chain = CertificateDer::pem_slice_iter(&files.certificate).collect::<Result<_, _>>()?;
    #[allow(deprecated, reason = "the gRPC port uses ring too, and one TLS library is enough")]
    let provider = Arc::new(crypto::ring::default_provider());
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, PrivateKeyDer::from_pem_slice(&files.key)?)?;
    Ok(Arc::new(config).into())
}

/// Drives hyper itself, since `axum::serve` has no limits on headers or on slow clients.
/// A connection that fails is its client's concern, and is not logged.
async fn converse(
    connection: Connection,
    tls: Option<TlsAcceptor>,
    limits: Limits,
    handler: Handler,
) {
    let caller = connection.connect_info();
    let mut connection = tokio_io_timeout::TimeoutWriter::new(connection);
    connection.set_timeout(Some(WRITE_TIMEOUT));
    let connection = Box::pin(connection);
    let mut stream = match tls {
        None => Either::Left(connection),
        Some(tls) => match tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(connection)).await {
            Ok(Ok(stream)) => Either::Right(stream),
            _ => return,
        },
    };
    let service =
        service_fn(move |request| handler(request, caller.clone()).map(Ok::<_, Infallible>));
    let served = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .max_buf_size(limits.buffer_bytes)
        .max_headers(limits.headers)
        .serve_connection(TokioIo::new(&mut stream), service)
        .await;
    if served.is_ok() {
        let linger = async {
            stream.shutdown().await.ok();
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        tokio::time::timeout(LINGER_TIME, linger).await.ok();
    }
}
