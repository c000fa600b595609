//! The addresses of daemons, as people type them.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use regrow_types::{Invalid, tidy};
use tonic::transport::Uri;

/// Where a coordinator listens unless it is told otherwise.
pub const COORDINATOR_PORT: u16 = 7400;

/// Where a daemon listens. The scheme is optional.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Url {
    pub(crate) https: bool,
    host: String,
    pub(crate) port: u16,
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

    pub(crate) fn bare_host(&self) -> &str {
        self.host.trim_matches(['[', ']'])
    }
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
