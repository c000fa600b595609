//! Incoming connections, and the services that every daemon offers.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::transport::{Certificate, Identity, Server, ServerTlsConfig};
use tonic_health::ServingStatus;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::{HealthReporter, HealthService};

use crate::dial::root_cause;
use crate::gate::Gate;
use crate::metrics::Latencies;
use crate::port::Port;
use crate::{Secrets, SetupError, descriptors, http2};

/// How long running calls get to finish at shutdown.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);
pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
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
    /// Opens a port, if that is safe. `flag` is the option that chose the address.
    pub(crate) async fn bind(
        &self,
        address: SocketAddr,
        flag: &str,
    ) -> Result<TcpListener, SetupError> {
        if !address.ip().is_loopback() && self.secrets.tokens.is_empty() && !self.insecure {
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

/// A daemon's gRPC port.
pub struct Listener {
    port: Port,
    address: SocketAddr,
    server: Server,
    reporter: HealthReporter,
    secrets: Arc<Secrets>,
    pub(crate) latencies: Latencies,
}

impl Listener {
    /// It also raises the process's limit of open files as far as it may.
    pub async fn bind(address: SocketAddr, security: &Security) -> Result<Self, SetupError> {
        descriptors::raise_limit();
        let mut server = Server::builder()
            .initial_stream_window_size(http2::STREAM_WINDOW_BYTES)
            .initial_connection_window_size(http2::CONNECTION_WINDOW_BYTES)
            .max_concurrent_streams(http2::STREAMS_PER_CONNECTION)
            .http2_max_pending_accept_reset_streams(Some(CANCELLED_CALLS))
            .max_frame_size(http2::FRAME_BYTES)
            .http2_keepalive_interval(Some(http2::KEEPALIVE_INTERVAL))
            .http2_keepalive_timeout(Some(http2::KEEPALIVE_TIMEOUT));
        if let Some(files) = &security.secrets.tls {
            // Clients have no certificate. The gate demands one for the calls between daemons.
            let tls = ServerTlsConfig::new()
                .identity(Identity::from_pem(&files.certificate, &files.key))
                .client_ca_root(Certificate::from_pem(&files.ca))
                .client_auth_optional(true)
                .timeout(HANDSHAKE_TIMEOUT);
            server = server.tls_config(tls).map_err(|error| {
                SetupError(format!(
                    "cannot use the certificate and key in --secrets: {}",
                    root_cause(&error)
                ))
            })?;
        }
        let socket = security.bind(address, "--listen").await?;
        let address = socket.local_addr().map_err(|error| SetupError(error.to_string()))?;
        Ok(Self {
            port: Port::new(socket, descriptors::grpc_connections),
            address,
            server,
            reporter: HealthReporter::new(),
            secrets: Arc::new(security.secrets.clone()),
            latencies: Latencies::default(),
        })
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

        let connections = futures::stream::unfold(self.port, |mut port| async {
            Some((Ok::<_, std::io::Error>(port.accept().await), port))
        });
        let gate =
            Gate { inner: routes.prepare(), secrets: self.secrets, latencies: self.latencies };
        tokio::select! {
            outcome = self.server.serve_with_incoming_shutdown(gate, connections, stop.cancelled()) => {
                outcome.map_err(|error| SetupError(format!("the server failed: {}", root_cause(&error))))
            }
            () = async { stop.cancelled().await; tokio::time::sleep(SHUTDOWN_GRACE).await } => Ok(()),
        }
    }
}
