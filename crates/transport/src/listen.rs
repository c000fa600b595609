//! Incoming connections, and the services that every daemon offers.

use std::convert::Infallible;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper::service::Service;
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::body::Body;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::{HealthReporter, HealthService};

use crate::call::{Gate, Peer};
use crate::metrics::Latencies;
use crate::port::{Connection, Port};
use crate::watchdog::{LONGEST_SILENCE, Watchdog};
use crate::{AccessLog, Secrets, SetupError, descriptors, http2, tls};

/// h2 ends a connection, and every call on it, past this many calls that are cancelled before the
/// server has taken them up. Its own 20 is less than a client cancels during one pause of the server.
const CANCELLED_CALLS: usize = 16 * http2::STREAMS_PER_CONNECTION as usize;

/// Who may connect to a daemon.
#[derive(Debug, Clone, Default)]
pub struct Security {
    pub secrets: Secrets,
    /// Listen beyond loopback even without tokens.
    pub insecure: bool,
}

impl Security {
    /// Whether other hosts could use a port at `address` without a token.
    pub fn is_open_to_all(&self, address: SocketAddr) -> bool {
        !address.ip().is_loopback() && !self.secrets.has_tokens()
    }

    /// Opens a port, if that is safe. `flag` is the option that chose the address.
    pub(crate) async fn bind(
        &self,
        address: SocketAddr,
        flag: &str,
    ) -> Result<TcpListener, SetupError> {
        if self.is_open_to_all(address) && !self.insecure {
            return Err(SetupError(format!(
                "refusing to listen on {address} without tokens, since anyone who can reach it could read and delete data. \
                 Make them with `regrow secrets DIR` and pass --secrets, or pass --insecure"
            )));
        }
        TcpListener::bind(address).await.map_err(|error| {
            SetupError(match error.kind() {
                ErrorKind::AddrInUse => format!("cannot listen on {address}: the port is already in use. Stop what uses it, or choose another with {flag}"),
                _ => format!("cannot listen on {address}: {error}. Choose another address with {flag}"),
            })
        })
    }
}

/// Decides what the health service says of a daemon and its services.
pub struct Health {
    reporter: HealthReporter,
    names: Vec<String>,
}

impl Health {
    pub async fn set(&self, serving: bool) {
        let status = if serving { ServingStatus::Serving } else { ServingStatus::NotServing };
        for name in &self.names {
            self.reporter.set_service_status(name, status).await;
        }
    }
}

/// What differs between a port for daemons and one for clients.
#[derive(Clone, Copy)]
struct Limits {
    frame_bytes: u32,
    silence: Duration,
}

/// A daemon's gRPC port.
pub struct Listener {
    port: Port,
    address: SocketAddr,
    limits: Limits,
    reporter: HealthReporter,
    secrets: Secrets,
    /// The connections of clients, and whatever else needs the other daemons until it ends.
    clients: TaskTracker,
    pub(crate) latencies: Latencies,
    log: AccessLog,
}

impl Listener {
    /// It also raises the process's limit of open files as far as it may.
    pub async fn bind(address: SocketAddr, security: &Security) -> Result<Self, SetupError> {
        descriptors::raise_limit();
        let socket = security.bind(address, "--listen").await?;
        let address = socket.local_addr().map_err(|error| SetupError(error.to_string()))?;
        Ok(Self {
            port: Port::new(socket, descriptors::grpc_connections),
            address,
            limits: Limits { frame_bytes: http2::FRAME_BYTES, silence: LONGEST_SILENCE },
            reporter: HealthReporter::new(),
            secrets: security.secrets.clone(),
            clients: TaskTracker::new(),
            latencies: Latencies::default(),
            log: AccessLog::default(),
        })
    }

    /// For a port that clients use, whose links may be slow.
    pub fn for_clients(self, stall_timeout: Duration, log: AccessLog) -> Self {
        let silence = stall_timeout.max(LONGEST_SILENCE);
        Self { limits: Limits { frame_bytes: http2::CLIENT_FRAME_BYTES, silence }, log, ..self }
    }

    /// The address, with the port that the system chose if it was 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// `names` are the daemon's services.
    pub fn health(&self, names: &[&str]) -> Health {
        let names = names.iter().chain([&""]).map(|&name| name.to_owned()).collect();
        Health { reporter: self.reporter.clone(), names }
    }

    /// At shutdown, other daemons are served until the result is dropped, or the time is up.
    pub fn hold_open(&self) -> impl Send + use<> {
        self.clients.token()
    }

    /// Serves `routes`, which hold the services `names`, with health and reflection, until `stop`.
    pub async fn serve(
        self,
        routes: Routes,
        names: &[&str],
        stop: CancellationToken,
    ) -> Result<(), SetupError> {
        self.health(names).set(true).await;
        let health = HealthServer::new(HealthService::from_health_reporter(self.reporter));
        let reflection = || {
            let builder = tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(regrow_proto::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
                .with_service_name("grpc.health.v1.Health");
            names.iter().fold(builder, |builder, name| builder.with_service_name(*name))
        };
        let routes = routes
            .add_service(health)
            .add_service(reflection().build_v1().expect("the descriptors are compiled in"))
            .add_service(reflection().build_v1alpha().expect("the descriptors are compiled in"));

        let gate = Gate {
            routes: routes.prepare(),
            secrets: self.secrets,
            latencies: self.latencies,
            log: self.log,
        };
        let gate = Arc::new(gate);
        self.clients.close();
        let converse = |connection| {
            converse(connection, self.limits, gate.clone(), self.clients.clone(), stop.clone())
        };
        self.port.serve(&stop, converse).boxed().await;
        Ok(())
    }
}

fn settings(limits: Limits) -> Builder<TokioExecutor> {
    let mut builder = Builder::new(TokioExecutor::new());
    builder
        .timer(TokioTimer::new())
        .initial_stream_window_size(http2::STREAM_WINDOW_BYTES)
        .initial_connection_window_size(http2::CONNECTION_WINDOW_BYTES)
        .max_concurrent_streams(http2::STREAMS_PER_CONNECTION)
        .max_pending_accept_reset_streams(CANCELLED_CALLS)
        .max_local_error_reset_streams(None)
        .max_frame_size(limits.frame_bytes)
        .keep_alive_interval(http2::PING_INTERVAL)
        .keep_alive_timeout(http2::PING_TIMEOUT);
    builder
}

/// The calls of one connection.
struct Calls {
    gate: Arc<Gate>,
    peer: Arc<Peer>,
}

impl Service<Request<Incoming>> for Calls {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        self.gate.clone().answer(request.map(Body::new), self.peer.clone()).map(Ok).boxed()
    }
}

/// Drives hyper itself, since tonic's server cannot change its certificate, and gives the wrong
/// status for a deadline. A connection that fails is its peer's concern, and is not logged.
async fn converse(
    connection: Connection,
    limits: Limits,
    gate: Arc<Gate>,
    clients: TaskTracker,
    stop: CancellationToken,
) {
    let as_client = clients.token();
    let caller = connection.caller();
    let tls = gate.secrets.tls();
    let connection = Watchdog::new(connection, limits.silence);
    let handshake = tls::accept(tls.as_ref().map(|tls| tls.grpc.clone()), connection);
    let Some(Some(stream)) = stop.run_until_cancelled(handshake).await else { return };
    let chain = match &stream {
        Either::Left(_) => None,
        Either::Right(stream) => stream.get_ref().1.peer_certificates(),
    };
    let peer = Arc::new(Peer::new(caller, chain.unwrap_or_default().to_vec(), tls));
    let service = Calls { gate, peer: peer.clone() };
    let mut serving = pin!(settings(limits).serve_connection(TokioIo::new(stream), service));
    if stop.run_until_cancelled(&mut serving).await.is_some() {
        return;
    }
    // Without their heartbeats, the nodes would seem to be gone while clients still need them.
    if peer.is_daemon() {
        drop(as_client);
        tokio::select! {
            _ = &mut serving => return,
            () = clients.wait() => {}
        }
    }
    serving.as_mut().graceful_shutdown();
    serving.await.ok();
}
