//! Outgoing connections.

use std::error::Error;
use std::path::Path;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, io};

use futures::future::BoxFuture;
use hyper::header::AUTHORIZATION;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use regrow_types::Printable;
use tokio::net::TcpStream;
use tonic::body::Body;
use tonic::transport::{self, Certificate, ClientTlsConfig, Endpoint, Uri};
use tonic::{Code, Status};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tower::{Service, ServiceExt};

use crate::count::Counted;
use crate::tls::Tls;
use crate::watchdog::{LONGEST_SILENCE, Watchdog, limit_unsent_bytes};
use crate::{ByteCounter, Daemon, Role, Secrets, SetupError, Token, Url, http2, read_pem};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const HEALTH_TIMEOUT: Duration = Duration::from_secs(4);

/// A connection that is made at first use, again after it breaks, and again when the daemon has
/// another certificate or trusts other authorities. Calls that are running keep the old one.
#[derive(Clone)]
pub struct Channel(Arc<Route>);

struct Route {
    dialer: Dialer,
    url: Url,
    counter: ByteCounter,
    link: Mutex<Link>,
}

struct Link {
    connection: transport::Channel,
    /// A daemon's set-up when the connection was prepared.
    made_with: Option<Arc<Tls>>,
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Channel({})", self.0.url)
    }
}

impl Route {
    fn connection(&self) -> transport::Channel {
        let mut link = self.link.lock();
        let current = self.dialer.daemon_tls();
        if current.as_ref().map(Arc::as_ptr) != link.made_with.as_ref().map(Arc::as_ptr) {
            // A reload takes only files that can be used, so no error is expected.
            if let Ok(fresh) = self.dialer.link(&self.url, self.counter.clone()) {
                *link = fresh;
            }
        }
        link.connection.clone()
    }
}

impl Service<Request<Body>> for Channel {
    type Response = Response<Body>;
    type Error = transport::Error;
    type Future = BoxFuture<'static, Result<Self::Response, Self::Error>>;

    /// Each call waits for its own connection.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        if let Some(token) = self.0.dialer.token() {
            request.headers_mut().insert(AUTHORIZATION, token.header());
        }
        Box::pin(self.0.connection().oneshot(request))
    }
}

/// Makes channels with one set of credentials.
#[derive(Clone)]
pub struct Dialer(Credentials);

#[derive(Clone)]
enum Credentials {
    Client { token: Option<Token>, tls: Option<Box<ClientTlsConfig>> },
    Daemon { secrets: Secrets, peer: Daemon },
}

impl Default for Dialer {
    fn default() -> Self {
        Self(Credentials::Client { token: None, tls: None })
    }
}

impl fmt::Debug for Dialer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Dialer(..)")
    }
}

impl Dialer {
    /// For a client. With an authority it speaks TLS, whatever the scheme of the address.
    pub fn client(token: Option<Token>, ca_file: Option<&Path>) -> Result<Self, SetupError> {
        let read = |path: &Path| {
            let problem = |cause: &dyn fmt::Display| {
                SetupError(format!("cannot use the CA file {}: {cause}", path.display()))
            };
            let pem = read_pem(path).map_err(|error| problem(&error))?;
            if !pem.contains("-----BEGIN CERTIFICATE-----") {
                return Err(problem(&"it holds no PEM certificate"));
            }
            Ok(Box::new(ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem))))
        };
        Ok(Self(Credentials::Client { token, tls: ca_file.map(read).transpose()? }))
    }

    /// For a daemon that calls daemons of the kind `peer`. Its channels follow each reload.
    pub fn daemon(secrets: &Secrets, peer: Daemon) -> Self {
        Self(Credentials::Daemon { secrets: secrets.clone(), peer })
    }

    /// A channel with a connection of its own, whose bytes go to `counter`.
    pub fn channel(&self, url: &Url, counter: ByteCounter) -> Result<Channel, SetupError> {
        let link = Mutex::new(self.link(url, counter.clone())?);
        Ok(Channel(Arc::new(Route { dialer: self.clone(), url: url.clone(), counter, link })))
    }

    fn token(&self) -> Option<Token> {
        match &self.0 {
            Credentials::Client { token, .. } => token.clone(),
            Credentials::Daemon { secrets, .. } => secrets.token(Role::Node),
        }
    }

    fn daemon_tls(&self) -> Option<Arc<Tls>> {
        match &self.0 {
            Credentials::Client { .. } => None,
            Credentials::Daemon { secrets, .. } => secrets.tls(),
        }
    }

    fn link(&self, url: &Url, counter: ByteCounter) -> Result<Link, SetupError> {
        let made_with = self.daemon_tls();
        let tls = match &self.0 {
            Credentials::Client { tls, .. } => tls.as_deref().cloned(),
            Credentials::Daemon { peer, .. } => made_with.as_ref().map(|tls| tls.client(*peer)),
        };
        if url.https && tls.is_none() {
            return Err(SetupError(format!(
                "{url} needs TLS: give the cluster's CA (clients take --tls-ca, daemons --secrets)"
            )));
        }
        let problem = |error: transport::Error| {
            SetupError(format!("cannot prepare a connection to {url}: {}", root_cause(&error)))
        };
        let mut url = url.clone();
        url.https = tls.is_some();
        let mut endpoint = Endpoint::from_shared(url.to_string())
            .map_err(problem)?
            .connect_timeout(CONNECT_TIMEOUT)
            .initial_stream_window_size(http2::STREAM_WINDOW_BYTES)
            .initial_connection_window_size(http2::CONNECTION_WINDOW_BYTES)
            .max_frame_size(http2::FRAME_BYTES)
            .http2_keep_alive_interval(http2::PING_INTERVAL)
            .keep_alive_timeout(http2::PING_TIMEOUT);
        if let Some(tls) = tls {
            endpoint = endpoint.tls_config(tls).map_err(problem)?;
        }
        let address = (url.bare_host().to_owned(), url.port);
        let is_client = matches!(self.0, Credentials::Client { .. });
        let connector = tower::service_fn(move |_: Uri| {
            let address = address.clone();
            let counter = counter.clone();
            async move {
                let socket = TcpStream::connect(address).await?;
                socket.set_nodelay(true)?;
                if is_client {
                    limit_unsent_bytes(&socket);
                }
                Ok::<_, io::Error>(TokioIo::new(Watchdog::new(
                    Counted { socket, counter },
                    LONGEST_SILENCE,
                )))
            }
        });
        Ok(Link { connection: endpoint.connect_with_connector_lazy(connector), made_with })
    }
}

/// Asks a daemon whether it can serve. The error is the cause, safe to show.
pub async fn check_health(channel: Channel) -> Result<bool, String> {
    let answer = tokio::time::timeout(
        HEALTH_TIMEOUT,
        HealthClient::new(channel).check(HealthCheckRequest::default()),
    )
    .await;
    let answer = answer.map_err(|_| "no answer".to_owned())?.map_err(|status| cause(&status))?;
    Ok(answer.get_ref().status() == ServingStatus::Serving)
}

/// Whether `status` comes from the connection, and is no answer of the other side.
pub fn is_unreachable(status: &Status) -> bool {
    status.source().is_some() || status.code() == Code::Cancelled
}

/// The most telling words in `status`, safe to show.
pub fn cause(status: &Status) -> String {
    let text = status.source().map_or_else(|| status.message().to_owned(), root_cause);
    Printable(&text).to_string()
}

fn root_cause(mut error: &(dyn Error + 'static)) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}
