//! Makes the tables, and goes on after the database may have gone back in time.

use std::time::UNIX_EPOCH;

use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;

use super::connection::{Answer, Failure, Parameters};
use super::database::{Database, History, SCAN, Standing, beyond, entries, heading};
use super::servers::Kind;
use crate::store::{Entry, Revision, breaks};
use crate::{Error, Result};

const LAYOUT: i32 = 1;
/// For when the clock is behind: more than a lost history is likely to have used.
const REVISION_JUMP: i64 = 1 << 32;
const ATTEMPTS: usize = 5;

/// A history begins here, and uses fewer than 1,024 revisions in a millisecond. So it begins above
/// all that are lost, however often those have jumped themselves.
pub fn revision_of_now() -> i64 {
    (UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64) << 10
}

impl Database {
    pub async fn install(&self) -> Result<()> {
        let sql = "SELECT to_regclass('regrow_state') IS NOT NULL";
        if !self.servers.query(Kind::Read, sql, &[], &mut 0).await?[0].try_get::<_, bool>(0)? {
            // The statements of one message are one transaction.
            let made = self
                .servers
                .connect()
                .await?
                .client
                .batch_execute(include_str!("schema.sql"))
                .await;
            let is_race = |code: &SqlState| {
                [SqlState::DUPLICATE_TABLE, SqlState::DUPLICATE_OBJECT, SqlState::UNIQUE_VIOLATION]
                    .contains(code)
            };
            made.or_else(
                |error| if error.code().is_some_and(is_race) { Ok(()) } else { Err(error) },
            )?;
        }
        let rows =
            self.servers.query(Kind::Read, "SELECT layout FROM regrow_state", &[], &mut 0).await?;
        match rows.first().map(|row| row.try_get::<_, i32>(0)).transpose()? {
            Some(layout) if layout > LAYOUT => {
                Err(Error::Newer(layout.try_into().unwrap_or(u8::MAX)))
            }
            _ => Ok(()),
        }
    }

    /// Follows the history that the database has now. If it has none, this begins one.
    pub async fn resume(&self) -> Result<()> {
        let Standing::Broken(old) = *self.standing.lock() else { return Ok(()) };
        for _ in 0..ATTEMPTS {
            let ((history, revision), _) = self.look(b"meta/", 0).await?;
            let outcome = match history {
                // As after the snapshot of a virtual machine, which keeps even the marker.
                Some(id) if old.is_some_and(|old| old.id == id) => self.void(id).await,
                Some(id) => {
                    *self.standing.lock() = Standing::Following(History { id, reached: revision });
                    return Ok(());
                }
                None => self.begin_history(revision).await,
            };
            match outcome {
                // Another handle was first.
                Ok(()) | Err(Error::Contended) => {}
                Err(error) => return Err(error),
            }
        }
        Err(Error::Contended)
    }

    /// A scan of whatever history there is.
    async fn look(&self, prefix: &[u8], limit: i64) -> Answer<((Option<i64>, i64), Vec<Entry>)> {
        let beyond = beyond(prefix);
        let parameters: &Parameters =
            &[(&prefix, Type::BYTEA), (&beyond, Type::BYTEA), (&limit, Type::INT8)];
        let rows = self.servers.query(Kind::Read, SCAN, parameters, &mut 0).await?;
        Ok((heading(&rows)?, entries(&rows)?))
    }

    async fn void(&self, history: i64) -> Result<()> {
        let sql = "DELETE FROM regrow_marker WHERE (SELECT history FROM regrow_state) = $1";
        self.change(sql, &[(&history, Type::INT8)]).await
    }

    /// Nothing can be committed without a history, so the rows stay as they are read.
    async fn begin_history(&self, last: i64) -> Result<()> {
        // It has a connection of its own, since it may take long.
        let whole = self.servers.connect().await?.query_one("SELECT regrow_is_whole()").await?;
        if !whole.try_get::<_, bool>(0)? {
            let cause = "it has been restored only in part. Let the restore finish, or empty the database and run `regrow recover`";
            return Err(Failure::Refused(cause.to_owned()).into());
        }
        let mut rows = Vec::new();
        for prefix in breaks::READS {
            rows.extend(self.look(prefix, i64::MAX).await?.1);
        }
        let transaction = breaks::note(&rows, last as Revision)?;
        let (keys, values): (Vec<_>, Vec<_>) = transaction.writes.into_iter().unzip();
        let next = match revision_of_now() {
            _ if last == 0 => 0,
            now if now > last => now,
            _ => last + REVISION_JUMP,
        };
        if last > 0 {
            tracing::warn!(
                "PostgreSQL has restarted, failed over or been restored, so every node is checked for changes that it may have lost"
            );
        }
        let id = fastrand::i64(..);
        let parameters: &Parameters = &[
            (&id, Type::INT8),
            (&last, Type::INT8),
            (&next, Type::INT8),
            (&keys, Type::BYTEA_ARRAY),
            (&values, Type::BYTEA_ARRAY),
        ];
        self.change("SELECT regrow_resume($1, $2, $3, $4, $5)", parameters).await
    }

    async fn change(&self, sql: &str, parameters: &Parameters<'_>) -> Result<()> {
        match self.servers.query(Kind::Write, sql, parameters, &mut 0).await {
            Err(Failure::Broken) => Err(Error::Contended),
            answer => Ok(answer.map(drop)?),
        }
    }
}
