//! A daemon's certificate and the authorities that it trusts, checked and ready for use.

use std::error::Error;
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::client::danger::ServerCertVerifier;
use tokio_rustls::rustls::crypto::{self, CryptoProvider};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::danger::ClientCertVerifier;
use tokio_rustls::rustls::server::{NoClientAuth, WebPkiClientVerifier};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{self, RootCertStore, ServerConfig};
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;
use tonic::transport::{Certificate, ClientTlsConfig};

use crate::{SetupError, read_pem};

pub(crate) const CA_FILE: &str = "ca.pem";
pub(crate) const CERTIFICATE_FILE: &str = "cert.pem";
pub(crate) const KEY_FILE: &str = "key.pem";
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

#[allow(deprecated, reason = "tonic uses ring too, and one TLS library is enough")]
static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(crypto::ring::default_provider()));

/// The two kinds of daemon.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Daemon {
    Coordinator,
    Node,
}

impl Daemon {
    /// The name that daemons expect in each other's certificates. It stands for the kind and not
    /// the host, so a node can move to another address and keep its certificate.
    pub(crate) fn tls_name(self) -> &'static str {
        match self {
            Self::Coordinator => "coordinator.regrow.internal",
            Self::Node => "node.regrow.internal",
        }
    }
}

fn read(path: &Path) -> Result<String, SetupError> {
    read_pem(path).map_err(|error| SetupError(format!("TLS needs {}: {error}", path.display())))
}

/// All that `ca.pem` holds.
#[derive(Clone)]
struct Authorities {
    pem: String,
    of_clients: Arc<dyn ClientCertVerifier>,
    of_servers: Arc<WebPkiServerVerifier>,
}

impl Authorities {
    fn load(directory: &Path) -> Result<Self, SetupError> {
        let path = directory.join(CA_FILE);
        Self::parse(read(&path)?)
            .map_err(|error| SetupError(format!("cannot use {}: {error}", path.display())))
    }

    fn parse(pem: String) -> Result<Self, Box<dyn Error>> {
        let mut roots = RootCertStore::empty();
        let certificates = CertificateDer::pem_slice_iter(pem.as_bytes());
        roots.add_parsable_certificates(certificates.collect::<Result<Vec<_>, _>>()?);
        if roots.is_empty() {
            return Err("it holds no certificate".into());
        }
        let roots = Arc::new(roots);
        let of_servers =
            WebPkiServerVerifier::builder_with_provider(roots.clone(), PROVIDER.clone()).build()?;
        // Clients have no certificate. The gate demands one for the calls between daemons.
        let of_clients = WebPkiClientVerifier::builder_with_provider(roots, PROVIDER.clone())
            .allow_unauthenticated()
            .build()?;
        Ok(Self { pem, of_clients, of_servers })
    }

    /// Whether daemons that trust these would take `identity` for one of this `kind`.
    fn check(&self, identity: &Identity, kind: Daemon) -> Result<(), rustls::Error> {
        let chain = identity.certified.cert.split_first();
        let (own, issuers) = chain.ok_or(rustls::Error::NoCertificatesPresented)?;
        let name = ServerName::try_from(kind.tls_name()).expect("it is a constant");
        self.of_servers.verify_server_cert(own, issuers, &name, &[], UnixTime::now())?;
        self.of_clients.verify_client_cert(own, issuers, UnixTime::now()).map(drop)
    }
}

/// A certificate, and the key that belongs to it.
#[derive(Clone)]
struct Identity {
    certificate_pem: String,
    key_pem: String,
    certified: Arc<CertifiedKey>,
}

impl Identity {
    fn load(directory: &Path) -> Result<Self, SetupError> {
        let certificate = directory.join(CERTIFICATE_FILE);
        Self::parse(read(&certificate)?, read(&directory.join(KEY_FILE))?).map_err(|error| {
            SetupError(format!(
                "cannot use the certificate and key in {} and {KEY_FILE}: {error}",
                certificate.display()
            ))
        })
    }

    fn parse(certificate_pem: String, key_pem: String) -> Result<Self, Box<dyn Error>> {
        let chain = CertificateDer::pem_slice_iter(certificate_pem.as_bytes());
        let chain = chain.collect::<Result<_, _>>()?;
        // The parser's error could quote the key.
        let key = PrivateKeyDer::from_pem_slice(key_pem.as_bytes());
        let key = key.map_err(|_| "there is no private key that can be read")?;
        let certified = Arc::new(CertifiedKey::from_der(chain, key, &PROVIDER)?);
        Ok(Self { certificate_pem, key_pem, certified })
    }
}

pub(crate) struct Tls {
    authorities: Authorities,
    identity: Identity,
    /// What its own authorities have taken it for. `None` if its certificate is from another one,
    /// which only its peers trust.
    kind: Option<Daemon>,
    pub grpc: TlsAcceptor,
    /// It asks for no certificate, since a browser would then ask its user for one.
    pub http: TlsAcceptor,
}

impl Tls {
    pub fn load(directory: &Path) -> Result<Self, SetupError> {
        Ok(Self::new(Authorities::load(directory)?, Identity::load(directory)?, None))
    }

    /// The authorities and the identity are each replaced if they are sound. If nothing has
    /// changed, the result is `self`, so that no connection is made anew.
    pub fn reload(self: Arc<Self>, directory: &Path, faults: &mut Vec<String>) -> Arc<Self> {
        let authorities = Authorities::load(directory).unwrap_or_else(|error| {
            faults.push(format!("{error}. The old authorities stay in force"));
            self.authorities.clone()
        });
        let mut identity = Identity::load(directory).unwrap_or_else(|error| {
            faults.push(format!("{error}. The old certificate stays in use"));
            self.identity.clone()
        });
        if let Some(kind) = self.kind
            && let Err(error) = authorities.check(&identity, kind)
        {
            let mut fault = format!(
                "daemons that trust {} would refuse this one's {CERTIFICATE_FILE}: {error}",
                directory.join(CA_FILE).display()
            );
            if authorities.check(&self.identity, kind).is_ok() {
                identity = self.identity.clone();
                fault += ". The old certificate stays in use";
            }
            faults.push(fault);
        }
        let is_same = authorities.pem == self.authorities.pem
            && identity.certificate_pem == self.identity.certificate_pem;
        if is_same { self } else { Arc::new(Self::new(authorities, identity, self.kind)) }
    }

    fn new(authorities: Authorities, identity: Identity, kind: Option<Daemon>) -> Self {
        let mut kinds = [Daemon::Coordinator, Daemon::Node].into_iter();
        let kind = kind.or_else(|| kinds.find(|&kind| authorities.check(&identity, kind).is_ok()));
        let acceptor = |verifier, protocols| {
            let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
                .with_safe_default_protocol_versions()
                .expect("ring supports them")
                .with_client_cert_verifier(verifier)
                .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity.certified.clone())));
            config.alpn_protocols = protocols;
            TlsAcceptor::from(Arc::new(config))
        };
        let grpc = acceptor(authorities.of_clients.clone(), vec![b"h2".to_vec()]);
        let http = acceptor(Arc::new(NoClientAuth), Vec::new());
        Self { authorities, identity, kind, grpc, http }
    }

    /// Whether a handshake would take this chain from a caller now.
    pub fn trusts(&self, chain: &[CertificateDer<'_>]) -> bool {
        chain.split_first().is_some_and(|(own, issuers)| {
            self.authorities.of_clients.verify_client_cert(own, issuers, UnixTime::now()).is_ok()
        })
    }

    /// For calls to daemons of the kind `peer`.
    pub fn client(&self, peer: Daemon) -> ClientTlsConfig {
        let Identity { certificate_pem, key_pem, .. } = &self.identity;
        ClientTlsConfig::new()
            .ca_certificate(Certificate::from_pem(&self.authorities.pem))
            .identity(tonic::transport::Identity::from_pem(certificate_pem, key_pem))
            .domain_name(peer.tls_name())
    }
}

/// Shakes hands if there is an `acceptor`. A failure is the client's concern, and gives `None`.
pub(crate) async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
    acceptor: Option<TlsAcceptor>,
    socket: S,
) -> Option<Either<S, TlsStream<S>>> {
    let Some(acceptor) = acceptor else { return Some(Either::Left(socket)) };
    let stream = tokio::time::timeout(HANDSHAKE_TIMEOUT, acceptor.accept(socket)).await.ok()?;
    stream
        .inspect_err(|error| tracing::debug!(%error, "a handshake failed"))
        .ok()
        .map(Either::Right)
}
