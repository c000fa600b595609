//! A daemon's read-only HTTP port, under the same rules as its gRPC port.

use std::convert::Infallible;
use std::error::Error;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::body::Incoming;
use hyper::header::{self, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ServerConfig, crypto};
use tonic::Code;
use tonic::transport::server::Connected;

use crate::listen::HANDSHAKE_TIMEOUT;
use crate::metrics::Latencies;
use crate::port::{Caller, Connection, Port};
use crate::{Listener, Metrics, Role, Secrets, Security, SetupError, TlsFiles, descriptors};

/// For a request's headers, and so also for an idle connection.
const HEADER_TIMEOUT: Duration = Duration::from_secs(20);
/// Ends a connection whose client has stopped reading. Other clients just connect again.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(600);
const LAST_ANSWER_TIME: Duration = Duration::from_secs(30);
const HEADER_BYTES: usize = 32 << 10;
const CONTENT_POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; \
                              base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// What a daemon shows over HTTP. Only callers that may monitor get this far.
pub trait Site: Send + Sync + 'static {
    /// The daemon's own metrics, or why they cannot be had now.
    fn metrics(&self) -> impl Future<Output = Result<Metrics, String>> + Send;

    /// Anything but `/metrics`. `None` if there is nothing at `path`.
    fn document(&self, _path: &str, _query: &str) -> impl Future<Output = Option<Document>> + Send {
        std::future::ready(None)
    }
}

pub struct Document {
    pub status: StatusCode,
    pub content_type: &'static str,
    pub body: String,
}

impl Document {
    pub fn new(content_type: &'static str, body: impl Into<String>) -> Self {
        Self { status: StatusCode::OK, content_type, body: body.into() }
    }

    fn refusal(status: StatusCode, cause: &str) -> Self {
        Self { status, ..Self::new("text/plain; charset=utf-8", format!("{cause}\n")) }
    }
}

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
    pub async fn serve(listener: Option<Self>, site: impl Site) -> Infallible {
        let Some(Self { mut port, tls, secrets, latencies, .. }) = listener else {
            return std::future::pending().await;
        };
        let server = Arc::new(Server { site, tls, secrets, latencies });
        let mut connections = JoinSet::new();
        loop {
            connections.spawn(server.clone().greet(port.accept().await));
            while connections.try_join_next().is_some() {}
        }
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

struct Server<S> {
    site: S,
    tls: Option<TlsAcceptor>,
    secrets: Secrets,
    latencies: Latencies,
}

impl<S: Site> Server<S> {
    async fn greet(self: Arc<Self>, stream: Connection) {
        let caller = stream.connect_info();
        let Some(tls) = &self.tls else { return self.converse(stream, caller).await };
        if let Ok(Ok(stream)) = tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)).await {
            self.converse(stream, caller).await;
        }
    }

    /// A connection that fails is its client's concern, and is not logged.
    async fn converse(
        self: Arc<Self>,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        caller: Caller,
    ) {
        let service = service_fn(move |request: Request<Incoming>| {
            let server = self.clone();
            let caller = caller.clone();
            let request = request.map(drop);
            async move { Ok::<_, Infallible>(respond(server.answer(&request, &caller).await)) }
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

    async fn answer(&self, request: &Request<()>, caller: &Caller) -> Document {
        let token = request.headers().get(header::AUTHORIZATION).and_then(offered_token);
        if let Err(refusal) = self.secrets.authorize(token.as_deref(), &READERS) {
            let status = match refusal.code() {
                Code::PermissionDenied => StatusCode::FORBIDDEN,
                _ => StatusCode::UNAUTHORIZED,
            };
            let advice = "Give the monitor token as a Bearer token, or as the password of any user";
            return Document::refusal(status, &format!("{}. {advice}", refusal.message()));
        }
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            return Document::refusal(StatusCode::METHOD_NOT_ALLOWED, "this port is read-only");
        }
        let _call = match caller.begin_client_call() {
            Ok(call) => call,
            Err(cause) => return Document::refusal(StatusCode::SERVICE_UNAVAILABLE, &cause),
        };
        match (request.uri().path(), request.uri().query().unwrap_or_default()) {
            ("/metrics", _) => match self.site.metrics().await {
                Ok(metrics) => Document::new(
                    "text/plain; version=0.0.4; charset=utf-8",
                    metrics.finish(&self.latencies),
                ),
                Err(cause) => Document::refusal(StatusCode::SERVICE_UNAVAILABLE, &cause),
            },
            (path, query) => self.site.document(path, query).await.unwrap_or_else(|| {
                Document::refusal(StatusCode::NOT_FOUND, "nothing is here. Try /metrics")
            }),
        }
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

fn respond(Document { status, content_type, body }: Document) -> Response<String> {
    let response = Response::builder()
        .status(status)
        .header(header::CONTENT_TYPE, content_type)
        .header(header::CONTENT_SECURITY_POLICY, CONTENT_POLICY)
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .header(header::CACHE_CONTROL, "no-store");
    let response = match status {
        StatusCode::UNAUTHORIZED => {
            response.header(header::WWW_AUTHENTICATE, "Basic realm=\"Regrow\"")
        }
        StatusCode::METHOD_NOT_ALLOWED => response.header(header::ALLOW, "GET, HEAD"),
        _ => response,
    };
    response.body(body).expect("the headers are fixed")
}
