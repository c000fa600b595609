//! One connection to PostgreSQL, and the ways in which a query on it fails.

use std::error::Error as _;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use regrow_types::Printable;
use tokio::task::JoinSet;
use tokio_postgres::config::SslMode;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{AsyncMessage, Client, Config, Row};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::address::Address;
use crate::store::PostgresConfig;
use crate::store::host::Host;
use crate::store::tls::client_config;
use crate::{Error, Result};

/// A connection whose server has vanished is closed after a few times this long.
const KEEP_ALIVE: Duration = Duration::from_secs(5);

pub type Parameters<'a> = [(&'a (dyn ToSql + Sync), Type)];
pub type Answer<T> = std::result::Result<T, Failure>;

#[derive(Debug, Clone)]
pub enum Failure {
    /// Another attempt may succeed. This one may have taken effect, or may yet.
    Passing(String),
    /// Every attempt would get the same answer.
    Refused(String),
    /// The database may have gone back in time.
    Broken,
    LeaseEnded,
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(answer) = error.as_db_error() else {
            let root = std::iter::successors(error.source(), |&error| error.source()).last();
            let cause = Printable(&root.map_or(error.to_string(), ToString::to_string)).to_string();
            return match error.to_string() {
                kind if kind.contains("TLS") => {
                    Self::Passing(format!("{cause}; check --postgres-ca"))
                }
                _ if cause.contains("password missing") => Self::Refused(
                    "it wants a password. Use --postgres-password-file, or PGPASSWORD".to_owned(),
                ),
                _ => Self::Passing(cause),
            };
        };
        let cause = Printable(answer.message()).to_string();
        match answer.code().code() {
            "RG001" => Self::Broken,
            "RG002" => Self::LeaseEnded,
            "55P03" => Self::Passing("an earlier commit has not ended".to_owned()),
            "42501" => Self::Refused(format!("{cause}. The user must own the database")),
            "3D000" => Self::Refused(format!("{cause}. Create it, with the user as its owner")),
            "28P01" => Self::Refused(format!("{cause}. Check the password")),
            "28000" => Self::Refused(format!("{cause}. Check pg_hba.conf and --postgres-ca")),
            "53100" => Self::Refused(cause),
            _ => Self::Passing(cause),
        }
    }
}

/// What it takes to connect to any of the hosts.
pub struct Dialer {
    config: Config,
    tls: MakeRustlsConnect,
}

impl Dialer {
    pub fn new(
        address: &Address,
        PostgresConfig { ca, password, .. }: &PostgresConfig,
    ) -> Result<Self> {
        let tls = client_config(ca.as_deref().unwrap_or_default(), None)
            .map_err(|error| Error::Invalid(format!("cannot use --postgres-ca: {error}")))?;
        let mut config = Config::new();
        config
            .user(&address.user)
            .dbname(&address.database)
            .application_name("regrow")
            .ssl_mode(if ca.is_some() { SslMode::Require } else { SslMode::Disable })
            .keepalives_idle(KEEP_ALIVE)
            .keepalives_interval(KEEP_ALIVE)
            .keepalives_retries(3);
        if let Some(password) = password {
            config.password(password);
        }
        Ok(Self { config, tls: MakeRustlsConnect::new(tls) })
    }

    pub async fn connect(&self, host: &Host) -> Answer<Connection> {
        let mut config = self.config.clone();
        config.host(&host.name).port(host.port);
        let (client, mut socket) = config.connect(self.tls.clone()).await?;
        let is_unconfirmed = Arc::new(AtomicBool::new(false));
        let flag = is_unconfirmed.clone();
        let mut driver = JoinSet::new();
        driver.spawn(async move {
            while let Some(Ok(message)) = poll_fn(|context| socket.poll_message(context)).await {
                // Its text depends on the server's language, and the name of its source does not.
                if let AsyncMessage::Notice(notice) = message
                    && notice.routine() == Some("SyncRepWaitForLSN")
                {
                    flag.store(true, Ordering::Release);
                }
            }
        });
        Ok(Connection { client, is_unconfirmed, _driver: driver })
    }
}

/// Dropping it cancels nothing on the server.
pub struct Connection {
    pub client: Client,
    /// A commit has been cancelled while it waited for the standby. It then reports success.
    is_unconfirmed: Arc<AtomicBool>,
    _driver: JoinSet<()>,
}

impl Connection {
    /// It prepares no statement, which PgBouncer might not keep.
    pub async fn query(&self, sql: &str, parameters: &Parameters<'_>) -> Answer<Vec<Row>> {
        let rows = self.client.query_typed(sql, parameters).await?;
        if self.is_unconfirmed.swap(false, Ordering::Acquire) {
            return Err(Failure::Passing("its standby has not confirmed a commit".to_owned()));
        }
        Ok(rows)
    }

    pub async fn query_one(&self, sql: &str) -> Answer<Row> {
        let row = self.query(sql, &[]).await?.pop();
        row.ok_or_else(|| Failure::Passing("the table regrow_state is empty".to_owned()))
    }
}
