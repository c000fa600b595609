//! How to reach a store that coordinators share.

use std::time::Duration;

#[derive(Debug, Clone)]
pub enum SharedConfig {
    Etcd(EtcdConfig),
    Postgres(PostgresConfig),
}

impl SharedConfig {
    pub fn product(&self) -> &'static str {
        match self {
            Self::Etcd(_) => "etcd",
            Self::Postgres(_) => "PostgreSQL",
        }
    }
}

#[derive(Clone)]
pub struct PostgresConfig {
    /// `postgres://USER@HOST:PORT,HOST:PORT/DATABASE`.
    pub address: String,
    /// The authority to trust, as PEM. With it, connections use TLS.
    pub ca: Option<Vec<u8>>,
    pub password: Option<String>,
}

impl PostgresConfig {
    pub fn new(address: String) -> Self {
        Self { address, ca: None, password: None }
    }
}

impl std::fmt::Debug for PostgresConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("PostgresConfig(..)")
    }
}

#[derive(Clone)]
pub struct EtcdConfig {
    /// `etcd://HOST:PORT,HOST:PORT/NAME`.
    pub address: String,
    /// The authority to trust, as PEM. With it, connections use TLS.
    pub ca: Option<Vec<u8>>,
    /// A certificate and its key, as PEM.
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
    /// A user and a password.
    pub login: Option<(String, String)>,
    /// Old revisions are kept for between once and twice this long.
    pub history: Duration,
}

impl EtcdConfig {
    pub fn new(address: String) -> Self {
        Self { address, ca: None, identity: None, login: None, history: Duration::from_secs(60) }
    }
}

impl std::fmt::Debug for EtcdConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("EtcdConfig(..)")
    }
}
