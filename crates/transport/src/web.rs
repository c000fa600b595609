//! A daemon's read-only HTTP port, under the same rules as its gRPC port.

use std::convert::Infallible;
use std::error::Error;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::http::header::{self, HeaderMap, HeaderValue};
use axum::http::{Method, Request, StatusCode};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use futures::future::BoxFuture;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ServerConfig, crypto};
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;
use tonic::Code;
use tonic::transport::server::Connected;
use tower::ServiceExt;

use crate::access::Role;
use crate::listen::{HANDSHAKE_TIMEOUT, Listener, Security};
use crate::metrics::Latencies;
use crate::port::{Call, Caller, Connection, Port};
use crate::secrets::{Secrets, TlsFiles};
use crate::site::{Document, Site};
use crate::{SetupError, descriptors};

/// For a request's headers, and so also for an idle connection.
const HEADER_TIMEOUT: Duration = Duration::from_secs(20);
/// Ends a connection whose client has stopped reading. Other clients just connect again.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(600);
const LAST_ANSWER_TIME: Duration = Duration::from_secs(30);
const HEADER_BYTES: usize = 32 << 10;
const CONTENT_POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; \
                              base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// A daemon's HTTP port.
pub struct WebListener {
    port: Port,
    url: String,
    tls: Option<TlsAcceptor>,
    secrets: Secrets,
    latencies: Latencies,
}

impl WebListener {
    /// Opens the port, if an address is given. Its metrics include the calls that `grpc` serves.
    pub async fn bind(
        address: Option<SocketAddr>,
        security: &Security,
        grpc: &Listener,
    ) -> Result<Option<Self>, SetupError> {
        let Some(address) = address else { return Ok(None) };
        let secrets = security.secrets.clone();
        if !secrets.tokens.is_empty() && READERS.iter().all(|&role| secrets.token(role).is_none()) {
            return Err(SetupError(
                "--http needs monitor.token in --secrets. `regrow secrets DIR` adds it".to_owned(),
            ));
        }
        let tls = secrets.tls.as_ref().map(acceptor).transpose().map_err(|error| {
            SetupError(format!("cannot use the certificate and key in --secrets: {error}"))
        })?;
        let socket = security.bind(address, "--http").await?;
        let address = socket.local_addr().map_err(|error| SetupError(error.to_string()))?;
        let url = format!("{}://{address}", if tls.is_some() { "https" } else { "http" });
        let port = Port::new(socket, descriptors::http_connections);
        Ok(Some(Self { port, url, tls, secrets, latencies: grpc.latencies.clone() }))
    }

    /// With the port that the system chose if it was 0.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Serves `site` until dropped. Without a listener it only waits.
    ///
    /// The future is boxed, so that the server is compiled here and not in each daemon's crate.
    pub fn serve(listener: Option<Self>, site: Site) -> BoxFuture<'static, Infallible> {
        let Some(Self { mut port, tls, secrets, latencies, .. }) = listener else {
            return Box::pin(std::future::pending());
        };
        let server = Arc::new(Server { router: site.into_router(latencies), tls, secrets });
        Box::pin(async move {
            let mut connections = JoinSet::new();
            loop {
                connections.spawn(server.clone().serve_connection(port.accept().await));
                while connections.try_join_next().is_some() {}
            }
        })
    }
}

const READERS: [Role; 2] = [Role::Monitor, Role::Admin];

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

struct Server {
    router: Router,
    tls: Option<TlsAcceptor>,
    secrets: Secrets,
}

impl Server {
    /// Drives hyper itself, since `axum::serve` has no limits on headers or on a connection's life.
    /// A connection that fails is its client's concern, and is not logged.
    async fn serve_connection(self: Arc<Self>, connection: Connection) {
        let caller = connection.connect_info();
        let Some(stream) = self.handshake(connection).await else { return };
        let service = service_fn(move |request: Request<Incoming>| {
            let request = request.map(|_unread| Body::empty());
            self.clone().answer(request, caller.clone())
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .max_buf_size(HEADER_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        let mut connection = std::pin::pin!(connection);
        if tokio::time::timeout(CONNECTION_LIFETIME, connection.as_mut()).await.is_err() {
            connection.as_mut().graceful_shutdown();
            tokio::time::timeout(LAST_ANSWER_TIME, connection).await.ok();
        }
    }

    async fn handshake(
        &self,
        connection: Connection,
    ) -> Option<Either<Connection, TlsStream<Connection>>> {
        let Some(tls) = &self.tls else { return Some(Either::Left(connection)) };
        let outcome = tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(connection)).await.ok()?;
        outcome.ok().map(Either::Right)
    }

    async fn answer(
        self: Arc<Self>,
        request: Request<Body>,
        caller: Caller,
    ) -> Result<Response, Infallible> {
        let mut response = match self.admit(request.method(), request.headers(), &caller) {
            Ok(_call) => self.router.clone().oneshot(request).await?,
            Err(refusal) => refusal.into_response(),
        };
        add_headers(&mut response);
        Ok(response)
    }

    /// It comes before routing, so that a refusal does not tell which paths exist.
    fn admit(
        &self,
        method: &Method,
        headers: &HeaderMap,
        caller: &Caller,
    ) -> Result<Call, Document> {
        let token = headers.get(header::AUTHORIZATION).and_then(offered_token);
        if let Err(refusal) = self.secrets.authorize(token.as_deref(), &READERS) {
            let status = match refusal.code() {
                Code::PermissionDenied => StatusCode::FORBIDDEN,
                _ => StatusCode::UNAUTHORIZED,
            };
            let advice = "Give the monitor token as a Bearer token, or as the password of any user";
            return Err(Document::refusal(status, &format!("{}. {advice}", refusal.message())));
        }
        let only_reads = matches!(*method, Method::GET | Method::HEAD);
        if !only_reads {
            return Err(Document::refusal(
                StatusCode::METHOD_NOT_ALLOWED,
                "this port is read-only",
            ));
        }
        caller
            .begin_client_call()
            .map_err(|cause| Document::refusal(StatusCode::SERVICE_UNAVAILABLE, &cause))
    }
}

/// A Bearer token, or the password of Basic authentication, which is all that browsers can send.
fn offered_token(authorization: &HeaderValue) -> Option<Vec<u8>> {
    let (scheme, credentials) = authorization.to_str().ok()?.split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(credentials.trim().into()),
        "basic" => {
            let pair = STANDARD.decode(credentials.trim()).ok()?;
            Some(pair.splitn(2, |&byte| byte == b':').nth(1)?.trim_ascii().to_vec())
        }
        _ => None,
    }
}

/// Adds the headers that every answer has, and those that its status calls for.
fn add_headers(response: &mut Response) {
    let status = response.status();
    let mut add =
        |name, value| response.headers_mut().insert(name, HeaderValue::from_static(value));
    add(header::CONTENT_SECURITY_POLICY, CONTENT_POLICY);
    add(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    add(header::CACHE_CONTROL, "no-store");
    if status == StatusCode::UNAUTHORIZED {
        add(header::WWW_AUTHENTICATE, "Basic realm=\"Regrow\"");
    }
    if status == StatusCode::METHOD_NOT_ALLOWED {
        add(header::ALLOW, "GET, HEAD");
    }
}
