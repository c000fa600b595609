//! The index by which the leader finds what the rules of a pool make due.
//!
//! A commit in a pool that has rules lists the versions that it affects as due at the time 0. The
//! leader gives each its *schedule*, which puts it back in the index at the time when a rule may
//! delete it. When the rules change, a *sweep* gives every version of the pool a schedule, once.

use std::collections::BTreeMap;

use regrow_types::{ObjectKey, PoolId};

use crate::model::VersionName;
use crate::rows::{self, Schedule, Sweep};
use crate::store::{Guard, Transaction};
use crate::{Catalog, PAGE, Result, Revision, keys};

const CHANGED: u64 = 0;
/// The time of the versions that wait for newer ones, which are thus found by their key.
const WAITING: u64 = u64::MAX;

/// A row of the index.
#[derive(Debug, Clone)]
pub struct Due {
    pub key: ObjectKey,
    pub name: VersionName,
    unix_ms: u64,
    revision: Revision,
}

fn of_version(key: &ObjectKey, name: VersionName) -> Vec<u8> {
    postcard::to_extend(&name, keys::ended(key.as_str())).expect("plain data serialises")
}

fn due_key(pool: PoolId, unix_ms: u64, key: &ObjectKey, name: VersionName) -> Vec<u8> {
    [keys::DUE, &pool.0, &unix_ms.to_be_bytes(), &of_version(key, name)].concat()
}

fn schedule_key(pool: PoolId, key: &ObjectKey, name: VersionName) -> Vec<u8> {
    [keys::SCHEDULES, &pool.0, &of_version(key, name)].concat()
}

impl Schedule {
    fn rows(self, pool: PoolId, key: &ObjectKey, name: VersionName) -> BTreeMap<Vec<u8>, Vec<u8>> {
        let time = self.at_unix_ms.map(|unix_ms| unix_ms.clamp(CHANGED + 1, WAITING - 1));
        let timed = time.map(|time| (due_key(pool, time, key, name), rows::encode(&())));
        let waiting =
            self.after_newer.map(|newer| (due_key(pool, WAITING, key, name), rows::encode(&newer)));
        let own =
            (self != Self::default()).then(|| (schedule_key(pool, key, name), rows::encode(&self)));
        timed.into_iter().chain(waiting).chain(own).collect()
    }
}

impl Transaction {
    pub(super) fn note_changed(&mut self, pool: PoolId, key: &ObjectKey, name: VersionName) {
        self.put(due_key(pool, CHANGED, key, name), &());
    }
}

impl Catalog {
    /// A page of the versions that have changed, and then of those that are due by `unix_ms`.
    pub async fn due(&self, pool: PoolId, unix_ms: u64, after: Option<&Due>) -> Result<Vec<Due>> {
        let after = after.map(|due| due_key(pool, due.unix_ms, &due.key, due.name));
        self.due_behind(pool, unix_ms, after, PAGE).await
    }

    /// Whether a version was due by `unix_ms`, and is still there.
    pub async fn has_overdue(&self, pool: PoolId, unix_ms: u64) -> Result<bool> {
        let after = [keys::DUE, &pool.0, &(CHANGED + 1).to_be_bytes()].concat();
        Ok(!self.due_behind(pool, unix_ms, Some(after), 1).await?.is_empty())
    }

    async fn due_behind(
        &self,
        pool: PoolId,
        latest_unix_ms: u64,
        after: Option<Vec<u8>>,
        limit: usize,
    ) -> Result<Vec<Due>> {
        let space = keys::join(keys::DUE, pool.0);
        // Most looks find nothing, and need not read a whole page for that.
        let is_due = |key: &[u8]| key[space.len()..] < (latest_unix_ms + 1).to_be_bytes()[..];
        let mut rows = self.store.scan(&space, after.as_deref(), 1).await?;
        if limit > 1 && rows.first().is_some_and(|first| is_due(&first.key)) {
            rows = self.store.scan(&space, after.as_deref(), limit).await?;
        }
        let mut page = Vec::new();
        for row in rows.iter().take_while(|row| is_due(&row.key)) {
            let (time, rest) =
                row.key[space.len()..].split_first_chunk().ok_or_else(keys::malformed)?;
            let (key, name) = keys::split_ended(rest)?;
            page.push(Due {
                key: keys::text(key.as_bytes())?,
                name: postcard::from_bytes(name).map_err(|_| keys::malformed())?,
                unix_ms: u64::from_be_bytes(*time),
                revision: row.revision,
            });
        }
        Ok(page)
    }

    /// The versions of a key that wait for newer ones, each with how many.
    pub async fn waiting(&self, pool: PoolId, key: &ObjectKey) -> Result<Vec<(VersionName, u32)>> {
        let prefix = [keys::DUE, &pool.0, &WAITING.to_be_bytes(), &keys::ended(key.as_str())];
        let rows = self.scan_all(&prefix.concat()).await?;
        let name = |rest: &[u8]| postcard::from_bytes(rest).map_err(|_| keys::malformed());
        rows.into_iter().map(|(rest, newer)| Ok((name(&rest)?, newer.row))).collect()
    }

    /// Gives each version its schedule, and then forgets the changes among `seen`, unless they have
    /// changed again. Only the leader calls this, and for one pool at a time.
    pub async fn reschedule(
        &self,
        pool: PoolId,
        schedules: &[(ObjectKey, VersionName, Schedule)],
        seen: &[Due],
    ) -> Result<()> {
        let write = |position: usize| async move {
            let (key, name, new) = &schedules[position];
            let old = self.get::<Schedule>(&schedule_key(pool, key, *name)).await?;
            let old = old.map(|old| old.row).unwrap_or_default();
            let mut transaction = Transaction::default();
            transaction.replace(old.rows(pool, key, *name), new.rows(pool, key, *name));
            Ok(Some(transaction))
        };
        self.write_all(Vec::from_iter((0..schedules.len()).map(write))).await?;
        let mut ends = Vec::new();
        for due in seen.iter().filter(|due| due.unix_ms == CHANGED) {
            let key = due_key(pool, CHANGED, &due.key, due.name);
            let mut transaction = Transaction::default();
            transaction.guards.push(Guard::Unchanged(key.clone(), due.revision));
            transaction.delete(key);
            ends.push(std::future::ready(Ok(Some(transaction))));
        }
        self.write_all(ends).await.map(drop)
    }

    /// Of each pool that has or had rules.
    pub async fn sweeps(&self) -> Result<BTreeMap<PoolId, Sweep>> {
        let rows = self.scan_all(keys::SWEEPS).await?.into_iter();
        rows.map(|(rest, sweep)| Ok((PoolId(keys::id(&rest)?), sweep.row))).collect()
    }

    /// Notes how far a sweep has come, unless it has been restarted since `old`.
    pub async fn advance_sweep(
        &self,
        pool: PoolId,
        old: Option<&Sweep>,
        new: &Sweep,
    ) -> Result<()> {
        let key = &keys::join(keys::SWEEPS, pool.0);
        let build = || async {
            let mut transaction = Transaction::default();
            if self.watch::<Sweep>(&mut transaction, key).await?.map(|it| it.row).as_ref() == old {
                transaction.put(key.clone(), new);
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    /// For a recovery, which adds versions without listing them as changed.
    pub async fn restart_sweeps(&self) -> Result<()> {
        let mut transaction = Transaction::default();
        for (pool, sweep) in self.sweeps().await? {
            transaction.put(keys::join(keys::SWEEPS, pool.0), &Sweep::new(sweep.rules_edition, 0));
        }
        self.write(transaction).await
    }

    /// Deletes a page of what is kept for the rules of a pool that has none any more, and its sweep
    /// after the last.
    pub async fn forget_rules(&self, pool: PoolId) -> Result<()> {
        let mut transaction = Transaction::default();
        let mut removals = Vec::new();
        for row in self.scan::<Schedule>(&keys::join(keys::SCHEDULES, pool.0), None, PAGE).await? {
            let (key, name) = keys::split_ended(&row.0)?;
            let name = postcard::from_bytes(name).map_err(|_| keys::malformed())?;
            removals.push((keys::text(key.as_bytes())?, name, Schedule::default()));
        }
        let changed = self.due(pool, CHANGED, None).await?;
        self.reschedule(pool, &removals, &changed).await?;
        if removals.is_empty() && changed.is_empty() {
            transaction.delete(keys::join(keys::SWEEPS, pool.0));
        }
        self.write(transaction).await
    }
}
