//! Outgoing connections.

use std::error::Error;
use std::net::{IpAddr, Ipv6Addr};
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;
use std::{fmt, io};

use hyper_util::rt::TokioIo;
use regrow_types::{Invalid, Printable, tidy};
use tokio::net::TcpStream;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Uri};
use tonic::{Code, Request, Status};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::count::Counted;
use crate::{ByteCounter, Daemon, Role, Secrets, SetupError, Token, http2, read_pem};

/// Where a coordinator listens unless it is told otherwise.
pub const COORDINATOR_PORT: u16 = 7400;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const HEALTH_TIMEOUT: Duration = Duration::from_secs(4);

/// Where a daemon listens. The scheme is optional.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Url {
    https: bool,
    host: String,
    port: u16,
}

impl FromStr for Url {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        Self::parse(text, None)
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}:{}", if self.https { "https" } else { "http" }, self.host, self.port)
    }
}

impl Url {
    /// An address that may leave its port out.
    pub fn with_default_port(text: &str, port: u16) -> Result<Self, Invalid> {
        Self::parse(text, Some(port))
    }

    fn parse(text: &str, default_port: Option<u16>) -> Result<Self, Invalid> {
        let parse = || {
            let lower = tidy(text).trim_end_matches('/').to_ascii_lowercase();
            let (scheme, authority) = lower.split_once("://").unwrap_or(("http", &lower));
            let authority = match authority.parse::<Ipv6Addr>() {
                Ok(_) => format!("[{authority}]"),
                Err(_) => authority.to_owned(),
            };
            let uri: Uri = authority.parse().ok()?;
            let plain = uri.authority()?.as_str() == authority
                && !authority.contains('@')
                && authority.len() <= 300;
            let host = uri.host().filter(|host| !host.is_empty())?.to_owned();
            // A number alone is a port without its host, though a resolver would make an address of it.
            let is_only_host = host == authority && host.parse::<u64>().is_err();
            let port = if is_only_host { default_port } else { uri.port_u16() }?;
            let https = scheme == "https";
            (plain && matches!(scheme, "http" | "https")).then_some(Self { https, host, port })
        };
        parse().ok_or_else(|| Invalid(format!("{text:?} is not an address like http://HOST:PORT")))
    }

    /// Replaces a host that means "every address", which nobody can dial, by `seen`.
    pub fn with_wildcard_as(self, seen: IpAddr) -> Self {
        if !self.bare_host().parse().is_ok_and(|address: IpAddr| address.is_unspecified()) {
            return self;
        }
        let host = match seen.to_canonical() {
            IpAddr::V4(address) => address.to_string(),
            IpAddr::V6(address) => format!("[{address}]"),
        };
        Self { host, ..self }
    }

    fn bare_host(&self) -> &str {
        self.host.trim_matches(['[', ']'])
    }
}

/// A connection that is made at first use, and again after it breaks.
pub type Channel = InterceptedService<tonic::transport::Channel, Bearer>;

/// Adds the token to each call.
#[derive(Debug, Clone)]
pub struct Bearer(Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(header) = &self.0 {
            request.metadata_mut().insert("authorization", header.clone());
        }
        Ok(request)
    }
}

/// Makes channels with one set of credentials.
#[derive(Clone, Default)]
pub struct Dialer {
    token: Option<Token>,
    tls: Option<ClientTlsConfig>,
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
            Ok(ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)))
        };
        Ok(Self { token, tls: ca_file.map(read).transpose()? })
    }

    /// For a daemon that calls daemons of the kind `peer`.
    pub fn daemon(secrets: &Secrets, peer: Daemon) -> Self {
        let tls = secrets.tls().map(|tls| tls.client(peer));
        Self { token: secrets.token(Role::Node).cloned(), tls }
    }

    /// A channel with a connection of its own, whose bytes go to `counter`.
    pub fn channel(&self, url: &Url, counter: ByteCounter) -> Result<Channel, SetupError> {
        if url.https && self.tls.is_none() {
            return Err(SetupError(format!(
                "{url} needs TLS: give the cluster's CA (clients take --tls-ca, daemons --secrets)"
            )));
        }
        let problem = |error: tonic::transport::Error| {
            SetupError(format!("cannot prepare a connection to {url}: {}", root_cause(&error)))
        };
        let mut endpoint =
            Endpoint::from_shared(Url { https: self.tls.is_some(), ..url.clone() }.to_string())
                .map_err(problem)?
                .connect_timeout(CONNECT_TIMEOUT)
                .initial_stream_window_size(http2::STREAM_WINDOW_BYTES)
                .initial_connection_window_size(http2::CONNECTION_WINDOW_BYTES)
                .max_frame_size(http2::FRAME_BYTES)
                .http2_keep_alive_interval(http2::KEEPALIVE_INTERVAL)
                .keep_alive_timeout(http2::KEEPALIVE_TIMEOUT);
        if let Some(tls) = &self.tls {
            endpoint = endpoint.tls_config(tls.clone()).map_err(problem)?;
        }
        let address = (url.bare_host().to_owned(), url.port);
        let connector = tower::service_fn(move |_: Uri| {
            let address = address.clone();
            let counter = counter.clone();
            async move {
                let socket = TcpStream::connect(address).await?;
                socket.set_nodelay(true)?;
                Ok::<_, io::Error>(TokioIo::new(Counted { socket, counter }))
            }
        });
        let bearer = Bearer(self.token.as_ref().map(Token::header));
        Ok(InterceptedService::new(endpoint.connect_with_connector_lazy(connector), bearer))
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

pub(crate) fn root_cause(mut error: &(dyn Error + 'static)) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_as_people_type_them() {
        for (typed, meant) in [
            ("node1:7401", "http://node1:7401"),
            (" HTTPS://Host:1/ ", "https://host:1"),
            ("[::1]:7400", "http://[::1]:7400"),
        ] {
            assert_eq!(typed.parse::<Url>().unwrap().to_string(), meant);
        }
        for typed in ["", "host", ":80", "ftp://host:1", "host:1/path", "user@host:1", "host:99999"]
        {
            assert!(typed.parse::<Url>().is_err(), "{typed}");
        }
    }

    #[test]
    fn only_a_missing_port_gets_the_default() {
        let read = |text| Url::with_default_port(text, 9).map(|url| url.to_string());
        for (typed, meant) in [
            ("host", "http://host:9"),
            ("https://host/", "https://host:9"),
            ("::1", "http://[::1]:9"),
            ("[::1]", "http://[::1]:9"),
            ("host:1", "http://host:1"),
        ] {
            assert_eq!(read(typed).as_deref(), Ok(meant));
        }
        for typed in ["", "7400", "host:", "host:99999", "host:x", "/path", "*"] {
            assert!(read(typed).is_err(), "{typed}");
        }
    }

    #[test]
    fn only_a_wildcard_host_is_replaced() {
        let seen = IpAddr::from([127, 0, 0, 9]);
        let replace = |text: &str| text.parse::<Url>().unwrap().with_wildcard_as(seen).to_string();
        assert_eq!(replace("[::]:5"), "http://127.0.0.9:5");
        assert_eq!(replace("node:5"), "http://node:5");
    }
}
