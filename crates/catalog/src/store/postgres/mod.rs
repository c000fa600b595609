//! The store of a large cluster, on PostgreSQL. `schema.sql` has its tables, and the functions that
//! every call goes through.

mod address;
mod batch;
mod connection;
mod database;
mod reads;
mod resume;
mod servers;
mod watch;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use connection::{Answer, Failure, Parameters};
use database::{Database, SCAN, Standing, beyond, entries, first};
use reads::{Found, Wanted};
use servers::Servers;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio_postgres::types::Type;
use writer::Writer;

use super::{Entry, PostgresConfig, Revision, Store, Transaction, Visit};
use crate::{Error, Result};

const WAITING_READS: usize = 1 << 14;
const SNAPSHOT_PAGE: i64 = 2000;
const PAGE_TIMEOUT: Duration = Duration::from_secs(60);
/// A snapshot keeps old rows from being removed, which slows commits. So one whose reader has
/// stopped is ended.
const BEGIN_SNAPSHOT: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; \
    SET LOCAL idle_in_transaction_session_timeout = '60s'";

pub struct PostgresStore {
    database: Arc<Database>,
    reads: mpsc::Sender<reads::Request>,
    writes: mpsc::Sender<writer::Request>,
    _tasks: JoinSet<()>,
}

async fn ask<R, T>(
    queue: &mpsc::Sender<R>,
    request: impl FnOnce(oneshot::Sender<Answer<T>>) -> R,
) -> Result<T> {
    let (reply, answer) = oneshot::channel();
    queue.send(request(reply)).await.ok();
    Ok(answer.await.map_err(|_| Error::Failed("a task of its store has stopped".to_owned()))??)
}

impl PostgresStore {
    /// Makes its tables, if the database lacks them.
    pub async fn open(config: &PostgresConfig) -> Result<Self> {
        let database = Arc::new(Database {
            servers: Servers::new(config)?,
            standing: Standing::Broken(None).into(),
            warnings: Default::default(),
        });
        database.install().await?;
        database.resume().await?;
        let mut tasks = JoinSet::new();
        let (reads, requests) = mpsc::channel(WAITING_READS);
        let requests = Arc::new(tokio::sync::Mutex::new(requests));
        for _ in 0..reads::READERS {
            tasks.spawn(reads::serve(database.clone(), requests.clone()));
        }
        let (writes, requests) = mpsc::channel(writer::QUEUE);
        tasks.spawn(Writer::new(database.clone()).run(requests));
        tasks.spawn(watch::keep_watch(database.clone()));
        Ok(Self { database, reads, writes, _tasks: tasks })
    }

    async fn read(&self, wanted: Wanted) -> Result<Found> {
        ask(&self.reads, |reply| reads::Request { wanted, reply }).await
    }

    async fn write(
        &self,
        transaction: Option<Transaction>,
        least: Revision,
    ) -> Result<Option<Revision>> {
        let least_revision = i64::try_from(least).ok().filter(|&least| least < i64::MAX / 2);
        let least_revision = least_revision
            .ok_or_else(|| Error::Invalid(format!("the revision {least} is too high")))?;
        ask(&self.writes, |reply| writer::Request { transaction, least_revision, reply }).await
    }
}

#[async_trait]
impl Store for PostgresStore {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>> {
        let found = self.read(Wanted::Key(key.to_vec())).await?;
        Ok(found.map(|(revision, value)| Entry { key: key.to_vec(), value, revision }))
    }

    async fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Result<Vec<Entry>> {
        self.database.scan(prefix, after, limit).await
    }

    async fn count(&self, space: &[u8]) -> Result<u64> {
        Ok(self.read(Wanted::Count(space.to_vec())).await?.map_or(0, |(count, _)| count))
    }

    async fn commit(&self, transaction: Transaction) -> Result<Option<Revision>> {
        transaction.check_size()?;
        self.write(Some(transaction), 0).await
    }

    async fn revision(&self) -> Result<Revision> {
        Ok(self.read(Wanted::Revision).await?.map_or(0, |(revision, _)| revision))
    }

    async fn advance_past(&self, revision: Revision) -> Result<()> {
        // Nodes that a recovery has not heard may have seen any history up to now.
        let revision = revision.max(resume::revision_of_now() as Revision);
        self.write(Some(Transaction::default()), revision).await.map(drop)
    }

    async fn snapshot(&self, visit: Visit<'_>) -> Result<Revision> {
        let history = self.database.history()?;
        let connection = self.database.servers.connect().await?;
        connection.client.batch_execute(BEGIN_SNAPSHOT).await?;
        let (mut first_key, end) = (Vec::new(), beyond(b""));
        loop {
            let parameters: &Parameters =
                &[(&first_key, Type::BYTEA), (&end, Type::BYTEA), (&SNAPSHOT_PAGE, Type::INT8)];
            let rows = tokio::time::timeout(PAGE_TIMEOUT, connection.query(SCAN, parameters)).await;
            let rows = rows.map_err(|_| Failure::Passing("no answer".to_owned()))??;
            let revision = self.database.accept_rows(history, &rows)?;
            let page = entries(&rows)?;
            let Some(last) = page.last() else { return Ok(revision) };
            first_key = first(b"", Some(&last.key));
            page.into_iter().try_for_each(&mut *visit)?;
        }
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn has_broken(&self) -> bool {
        self.database.history().is_err()
    }

    async fn resume(&self) -> Result<()> {
        self.database.resume().await
    }

    async fn confirm(&self) -> Result<()> {
        self.write(None, 0).await.map(drop)
    }

    fn obstacle_to_puts(&self) -> Option<&'static str> {
        let is_stalled = self.database.warnings.lock().contains_key(writer::STALL);
        is_stalled.then_some("PostgreSQL confirms no change")
    }

    fn warnings(&self) -> Vec<String> {
        self.database.warnings.lock().values().cloned().collect()
    }
}
