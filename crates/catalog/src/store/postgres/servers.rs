//! Finds the primary among the hosts, and sends queries there.
//!
//! Queries outwait a restart. Once the database has been away for longer than that, each fails after
//! a single attempt.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;
use tokio_postgres::Row;

use super::address::Address;
use super::connection::{Answer, Connection, Dialer, Failure, Parameters};
use crate::Result;
use crate::store::PostgresConfig;
use crate::store::host::Host;

/// One more carries the commits.
const READ_CONNECTIONS: usize = 8;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// How long the other hosts get once one has turned out to be a primary.
const RIVAL_TIMEOUT: Duration = Duration::from_millis(500);
const RETRY_TIME: Duration = Duration::from_secs(6);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const OLDEST_VERSION: i32 = 15_00_00;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Read,
    /// Only one may be under way.
    Write,
}

impl Kind {
    /// A write is sent every second, so its limit decides how soon a server that hangs is left.
    fn limit(self) -> Duration {
        Duration::from_secs(if self == Self::Read { 30 } else { 3 })
    }
}

struct Primary {
    host: Host,
    timeline: String,
    idle: Mutex<Vec<Connection>>,
}

/// A connection that goes back to its primary, also if its caller stops waiting.
struct Loan<'a>(&'a Primary, Option<Connection>);

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.0.idle.lock().extend(self.1.take());
    }
}

pub struct Servers {
    pub hosts: Vec<Host>,
    dialer: Dialer,
    current: watch::Sender<Option<Arc<Primary>>>,
    /// When the last search has ended, and how many primaries it has found.
    searched: tokio::sync::Mutex<Option<(Instant, Answer<usize>)>>,
    readers: Semaphore,
    unreachable_since: Mutex<Option<Instant>>,
}

fn no_answer<T>(_: tokio::time::error::Elapsed) -> Answer<T> {
    Err(Failure::Passing("no answer".to_owned()))
}

impl Servers {
    pub fn new(config: &PostgresConfig) -> Result<Self> {
        let address = Address::parse(&config.address, config.ca.is_some())?;
        Ok(Self {
            dialer: Dialer::new(&address, config)?,
            hosts: address.hosts,
            current: watch::Sender::new(None),
            searched: Default::default(),
            readers: Semaphore::new(READ_CONNECTIONS),
            unreachable_since: Mutex::default(),
        })
    }

    /// The host's timeline, which rises with each promotion.
    async fn timeline_of(&self, host: &Host) -> Answer<(String, Connection)> {
        let sql = "SELECT current_setting('server_version_num')::integer, \
            CASE WHEN NOT pg_is_in_recovery() THEN left(pg_walfile_name(pg_current_wal_lsn()), 8) END";
        let connection = self.dialer.connect(host).await?;
        let row = connection.query_one(sql).await?;
        if row.try_get::<_, i32>(0)? < OLDEST_VERSION {
            return Err(Failure::Refused("it is older than version 15".to_owned()));
        }
        let timeline = row.try_get::<_, Option<String>>(1)?;
        Ok((timeline.ok_or_else(|| Failure::Passing("it is a standby".to_owned()))?, connection))
    }

    /// Asks all hosts, and turns to the latest primary. Returns how many there are.
    pub async fn search(&self) -> Answer<usize> {
        let asked = Instant::now();
        let mut searched = self.searched.lock().await;
        if let Some((_, outcome)) = searched.as_ref().filter(|(ended, _)| *ended > asked) {
            return outcome.clone();
        }
        let outcome = self.ask_all().await;
        *searched = Some((Instant::now(), outcome.clone()));
        outcome
    }

    async fn ask_all(&self) -> Answer<usize> {
        let mut answers = FuturesUnordered::new();
        for host in &self.hosts {
            let answer = timeout(CONNECT_TIMEOUT, self.timeline_of(host));
            answers.push(async move { (host, answer.await.unwrap_or_else(no_answer)) });
        }
        let (mut primaries, mut causes, mut is_refused) = (Vec::new(), Vec::new(), false);
        let mut patience = 2 * CONNECT_TIMEOUT;
        while let Ok(Some((host, answer))) = timeout(patience, answers.next()).await {
            is_refused |= matches!(answer, Err(Failure::Refused(_)));
            match answer {
                Ok(primary) => {
                    primaries.push((host, primary));
                    patience = RIVAL_TIMEOUT;
                }
                Err(Failure::Passing(cause) | Failure::Refused(cause)) => {
                    causes.push(format!("{host}: {cause}"))
                }
                Err(other) => return Err(other),
            }
        }
        let count = primaries.len();
        let used = self.current.borrow().clone();
        let is_used = |host: &Host| used.as_ref().is_some_and(|used| used.host == *host);
        primaries.sort_by_key(|(host, (timeline, _))| (timeline.clone(), is_used(host)));
        let Some((host, (timeline, connection))) = primaries.pop() else {
            let failure = if is_refused { Failure::Refused } else { Failure::Passing };
            return Err(failure(causes.join("; ")));
        };
        match &used {
            Some(used) if !is_used(host) && timeline < used.timeline => {
                causes.push(format!("{host}: it was the primary before {}. If it is to be that again, restart the coordinators", used.host));
                return Err(Failure::Passing(causes.join("; ")));
            }
            Some(used) if is_used(host) && timeline == used.timeline => {}
            _ => {
                tracing::debug!(%host, "using this primary of PostgreSQL");
                let primary =
                    Primary { host: host.clone(), timeline, idle: vec![connection].into() };
                self.current.send_replace(Some(Arc::new(primary)));
            }
        }
        Ok(count)
    }

    /// A connection of the caller's own to the primary.
    pub async fn connect(&self) -> Answer<Connection> {
        self.search().await?;
        let primary = self.current.borrow().clone().expect("the search has found one");
        timeout(CONNECT_TIMEOUT, self.dialer.connect(&primary.host)).await.unwrap_or_else(no_answer)
    }

    /// Sends a query until it is answered, so it must be fit to be repeated. `attempts` counts them.
    pub async fn query(
        &self,
        kind: Kind,
        sql: &str,
        parameters: &Parameters<'_>,
        attempts: &mut u32,
    ) -> Answer<Vec<Row>> {
        let _turn = match kind {
            Kind::Read => self.readers.acquire().await.ok(),
            Kind::Write => None,
        };
        let started = Instant::now();
        loop {
            let mut current = self.current.subscribe();
            let primary = current.borrow_and_update().clone();
            let mut cause = None;
            if let Some(primary) = primary {
                *attempts += 1;
                let answer = tokio::select! {
                    biased;
                    answer = self.attempt(&primary, kind, sql, parameters) => answer,
                    _ = current.changed() => continue,
                };
                let Err(Failure::Passing(own)) = answer else {
                    *self.unreachable_since.lock() = None;
                    return answer;
                };
                cause = Some(format!("{}: {own}", primary.host));
            }
            let mut since = started;
            match self.search().await {
                Ok(_) if current.has_changed().unwrap_or(false) => continue,
                Ok(_) => {}
                Err(Failure::Passing(causes)) => {
                    since = since.min(*self.unreachable_since.lock().get_or_insert(started));
                    cause = Some(causes);
                }
                Err(failure) => return Err(failure),
            }
            if let Some(cause) = cause.filter(|_| since.elapsed() >= RETRY_TIME) {
                return Err(Failure::Passing(cause));
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    async fn attempt(
        &self,
        primary: &Primary,
        kind: Kind,
        sql: &str,
        parameters: &Parameters<'_>,
    ) -> Answer<Vec<Row>> {
        let idle =
            std::iter::from_fn(|| primary.idle.lock().pop()).find(|it| !it.client.is_closed());
        let connection = match idle {
            Some(connection) => connection,
            None => timeout(CONNECT_TIMEOUT, self.dialer.connect(&primary.host))
                .await
                .unwrap_or_else(no_answer)?,
        };
        let mut loan = Loan(primary, None);
        let query = loan.1.insert(connection).query(sql, parameters);
        let answer = timeout(kind.limit(), query).await.unwrap_or_else(no_answer);
        loan.1.take_if(|_| matches!(answer, Err(Failure::Passing(_))));
        answer
    }
}
