//! The one task of a handle that writes. Each call commits whatever has queued up, exactly once.
//!
//! The calls of a *lease* are numbered, and its row holds the last one's answer. So a call that gets
//! no answer is simply sent again. A lease lives as long as that number rises, and no clock of the
//! database's has a say.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use tokio_postgres::Row;
use tokio_postgres::types::Type;

use super::batch::Batch;
use super::connection::{Answer, Failure, Parameters};
use super::database::{Database, History};
use super::servers::Kind;
use crate::store::{Revision, Transaction};

pub const QUEUE: usize = 1024;
/// The topic of the warning that commits fail.
pub const STALL: &str = "commits";
const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
/// A leader that dies is replaced this much later.
const LEASE_TIME: Duration = Duration::from_secs(5);
const COMMIT: &str =
    "SELECT * FROM regrow_commit($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15)";

pub struct Request {
    /// Without one, it only waits for the next call to succeed.
    pub transaction: Option<Transaction>,
    pub least_revision: i64,
    pub reply: oneshot::Sender<Answer<Option<Revision>>>,
}

struct Lease {
    history: i64,
    id: i64,
    call: i64,
}

pub struct Writer {
    database: Arc<Database>,
    lease: Option<Lease>,
    /// The last call of each other lease, and since when that has been so while this one has worked.
    others: HashMap<i64, (i64, Instant)>,
    answered: Instant,
}

impl Writer {
    pub fn new(database: Arc<Database>) -> Self {
        Self { database, lease: None, others: HashMap::new(), answered: Instant::now() }
    }

    pub async fn run(mut self, mut requests: mpsc::Receiver<Request>) {
        let mut waiting = Vec::new();
        loop {
            if waiting.is_empty() {
                let next = timeout(RENEWAL_INTERVAL, requests.recv()).await;
                waiting.extend(next.ok().flatten());
            }
            let room = QUEUE.saturating_sub(waiting.len());
            waiting.extend(std::iter::from_fn(|| requests.try_recv().ok()).take(room));
            waiting.retain(|request| !request.reply.is_closed());
            waiting = self.commit_some(waiting).await;
        }
    }

    /// Returns those that must wait for the next call.
    async fn commit_some(&mut self, waiting: Vec<Request>) -> Vec<Request> {
        let mut batch = Batch::default();
        let mut are_taken = Vec::new();
        for request in &waiting {
            let transaction = request.transaction.as_ref();
            are_taken.push(transaction.is_none_or(|it| !batch.is_full() && batch.add(it)));
        }
        let least_revision = waiting.iter().map(|it| it.least_revision).max().unwrap_or(0);
        let outcome = self.commit(&batch, least_revision).await;
        let stall = match &outcome {
            Err(Failure::Passing(cause) | Failure::Refused(cause)) => Some(format!(
                "PostgreSQL confirms no change ({cause}), so puts and deletes fail. If its synchronous standby is down, start it or clear synchronous_standby_names"
            )),
            _ => None,
        };
        self.database.warn(STALL, stall);
        let mut granted = outcome.map(Vec::into_iter);
        let mut left = Vec::new();
        for (request, is_taken) in waiting.into_iter().zip(are_taken) {
            match &mut granted {
                Ok(_) if !is_taken => left.push(request),
                Ok(granted) => {
                    let revision = request.transaction.and_then(|_| granted.next().flatten());
                    request.reply.send(Ok(revision.map(|it| it as Revision))).ok();
                }
                Err(failure) => drop(request.reply.send(Err(failure.clone()))),
            }
        }
        if granted.is_ok() {
            // If this fails, so will the next call.
            self.end_silent_leases().await.ok();
        }
        left
    }

    async fn commit(&mut self, batch: &Batch<'_>, least_revision: i64) -> Answer<Vec<Option<i64>>> {
        let history = self.database.history()?;
        loop {
            if self.lease.as_ref().is_none_or(|lease| lease.history != history.id) {
                // The first call opens the lease, and so must not matter if it comes again much later.
                self.lease = Some(Lease { history: history.id, id: fastrand::i64(..), call: -1 });
                let opened = self.call(history, &Batch::default(), 0, &mut 0).await;
                opened.inspect_err(|_| self.lease = None)?;
            }
            let mut attempts = 0;
            let outcome = self.call(history, batch, least_revision, &mut attempts).await;
            if let Err(Failure::LeaseEnded) = outcome {
                tracing::warn!("the lease in PostgreSQL has run out");
                self.lease = None;
                // An earlier attempt may have been committed, and its answer has gone with the lease.
                if attempts == 1 {
                    continue;
                }
            }
            return outcome;
        }
    }

    async fn call(
        &mut self,
        history: History,
        batch: &Batch<'_>,
        least_revision: i64,
        attempts: &mut u32,
    ) -> Answer<Vec<Option<i64>>> {
        let lease = self.lease.as_mut().expect("a lease has been chosen");
        lease.call += 1;
        let numbers = [history.id, lease.id, lease.call, least_revision];
        let numbers = numbers.iter().map(|number| (number as _, Type::INT8));
        let parameters = Vec::from_iter(numbers.chain(batch.parameters()));
        let rows = self.write(history, COMMIT, &parameters, attempts).await?;
        let granted: Vec<Option<i64>> = rows[0].try_get(0)?;
        let highest = granted.iter().flatten().max();
        self.database.accept(history, Some(highest.copied().unwrap_or(history.reached)))?;
        self.watch_others(rows[0].try_get(1)?, rows[0].try_get(2)?);
        Ok(granted)
    }

    async fn write(
        &self,
        history: History,
        sql: &str,
        parameters: &Parameters<'_>,
        attempts: &mut u32,
    ) -> Answer<Vec<Row>> {
        let answer = self.database.servers.query(Kind::Write, sql, parameters, attempts).await;
        if let Err(Failure::Broken) = answer {
            self.database.accept(history, None)?;
        }
        answer
    }

    fn watch_others(&mut self, leases: Vec<i64>, calls: Vec<i64>) {
        let now = Instant::now();
        // Whatever has held this handle up may have held up the others too.
        if now - std::mem::replace(&mut self.answered, now) > LEASE_TIME / 2 {
            self.others.clear();
        }
        let old = std::mem::take(&mut self.others);
        for (lease, call) in leases.into_iter().zip(calls) {
            let same = old.get(&lease).filter(|(last, _)| *last == call);
            self.others.insert(lease, same.copied().unwrap_or((call, now)));
        }
    }

    async fn end_silent_leases(&self) -> Answer<()> {
        let history = self.database.history()?;
        for (lease, (call, since)) in &self.others {
            if self.answered - *since >= LEASE_TIME {
                let numbers = [&history.id, lease, call].map(|number| (number as _, Type::INT8));
                self.write(history, "SELECT regrow_expire($1, $2, $3)", &numbers, &mut 0).await?;
            }
        }
        Ok(())
    }
}
