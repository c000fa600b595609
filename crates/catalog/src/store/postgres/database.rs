//! What a handle knows of its database. Every answer must belong to the one history that it follows.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tokio_postgres::Row;
use tokio_postgres::types::Type;

use super::connection::{Answer, Failure, Parameters};
use super::servers::{Kind, Servers};
use crate::store::{Entry, Revision};
use crate::{Error, Result};

pub const SCAN: &str = "SELECT * FROM regrow_scan($1, $2, $3)";

/// A stretch of the database's life in which it cannot have gone back in time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct History {
    pub id: i64,
    /// The highest revision that it has shown.
    pub reached: i64,
}

#[derive(Debug, Clone, Copy)]
pub enum Standing {
    Following(History),
    /// With the history that it has followed, if any.
    Broken(Option<History>),
}

pub struct Database {
    pub servers: Servers,
    pub standing: Mutex<Standing>,
    /// By what they are about.
    pub warnings: Mutex<BTreeMap<&'static str, String>>,
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::Unavailable(match failure {
            Failure::Passing(cause) => format!(
                "PostgreSQL does not answer ({cause}). Check that its primary runs and can be reached, and any synchronous standby too"
            ),
            Failure::Refused(cause) => format!("cannot use PostgreSQL: {cause}"),
            Failure::Broken => "PostgreSQL has restarted or failed over. Try again".to_owned(),
            Failure::LeaseEnded => "PostgreSQL did not confirm a change. Try again".to_owned(),
        })
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        Failure::from(error).into()
    }
}

/// The first key after all that start with `prefix`. No space starts with the byte 255.
pub fn beyond(prefix: &[u8]) -> Vec<u8> {
    let mut end = prefix.to_vec();
    while end.pop_if(|last| *last == u8::MAX).is_some() {}
    match end.last_mut() {
        Some(last) => *last += 1,
        None => end.push(u8::MAX),
    }
    end
}

/// The first key that a scan may return.
pub fn first(prefix: &[u8], after: Option<&[u8]>) -> Vec<u8> {
    after.filter(|after| *after >= prefix).map_or(prefix.to_vec(), |after| [after, &[0]].concat())
}

/// Those in the answer to a scan.
pub fn entries(rows: &[Row]) -> Answer<Vec<Entry>> {
    let entry = |row: &Row| {
        let revision = row.try_get::<_, i64>(1)? as Revision;
        Ok(Entry { key: row.try_get(3)?, value: row.try_get(2)?, revision })
    };
    rows.iter().skip(1).map(entry).collect()
}

/// The history and the revision, with which each read begins.
pub fn heading(rows: &[Row]) -> Answer<(Option<i64>, i64)> {
    let empty =
        || Failure::Refused("the table regrow_state is empty, as during a restore".to_owned());
    let row = rows.first().ok_or_else(empty)?;
    Ok((row.try_get(0)?, row.try_get(1)?))
}

impl Database {
    pub fn history(&self) -> Answer<History> {
        match *self.standing.lock() {
            Standing::Following(history) => Ok(history),
            Standing::Broken(_) => Err(Failure::Broken),
        }
    }

    /// Takes the revision that a call has shown, which began with `before`. `None` if the call has
    /// found another history.
    pub fn accept(&self, before: History, revision: Option<i64>) -> Answer<()> {
        let mut standing = self.standing.lock();
        let Standing::Following(history) = &mut *standing else { return Err(Failure::Broken) };
        match revision.filter(|&revision| revision >= before.reached) {
            _ if history.id != before.id => return Err(Failure::Broken),
            Some(revision) => history.reached = history.reached.max(revision),
            None => {
                *standing = Standing::Broken(Some(*history));
                return Err(Failure::Broken);
            }
        }
        Ok(())
    }

    /// Checks the answer to a read.
    pub fn accept_rows(&self, before: History, rows: &[Row]) -> Answer<Revision> {
        let (history, revision) = heading(rows)?;
        self.accept(before, (history == Some(before.id)).then_some(revision))?;
        Ok(revision as Revision)
    }

    pub async fn read(
        &self,
        sql: &str,
        parameters: &Parameters<'_>,
    ) -> Answer<(Revision, Vec<Row>)> {
        let before = self.history()?;
        let rows = self.servers.query(Kind::Read, sql, parameters, &mut 0).await?;
        Ok((self.accept_rows(before, &rows)?, rows))
    }

    pub async fn scan(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Entry>> {
        let (first, beyond) = (first(prefix, after), beyond(prefix));
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        let parameters: &Parameters =
            &[(&first, Type::BYTEA), (&beyond, Type::BYTEA), (&limit, Type::INT8)];
        Ok(entries(&self.read(SCAN, parameters).await?.1)?)
    }

    /// Sets or clears a warning, and logs one that is new.
    pub fn warn(&self, topic: &'static str, warning: Option<String>) {
        let mut warnings = self.warnings.lock();
        let is_new = warnings.remove(topic).is_none();
        if let Some(warning) = warning {
            if is_new {
                tracing::warn!("{warning}");
            }
            warnings.insert(topic, warning);
        }
    }
}
