//! A server in the address of a store.

use std::fmt;
use std::net::Ipv6Addr;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Host {
    /// Without brackets.
    pub name: String,
    pub port: u16,
}

pub fn is_word(text: &str) -> bool {
    !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

impl Host {
    /// Reads `HOST:PORT,HOST:PORT`.
    pub fn list(text: &str, default_port: u16) -> Option<Vec<Self>> {
        text.split(',').map(|text| Self::parse(text.trim(), default_port)).collect()
    }

    fn parse(text: &str, default_port: u16) -> Option<Self> {
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !text.ends_with(']') => (host, port.parse().ok()?),
            _ => (text, default_port),
        };
        let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        let is_sound = bracketed.map_or(is_word(host), |host| host.parse::<Ipv6Addr>().is_ok());
        is_sound.then(|| Self { name: bracketed.unwrap_or(host).to_owned(), port })
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, port } = self;
        if name.contains(':') { write!(f, "[{name}]:{port}") } else { write!(f, "{name}:{port}") }
    }
}
