//! Counts the bytes of each pool.
//!
//! If every commit changed one counter, all would contend for it. So each adds a row with its own
//! change, and the leader sums those up.

use std::collections::BTreeMap;

use regrow_types::PoolId;

use crate::model::Slot;
use crate::rows::{self, Current, Usage};
use crate::store::{Guard, Transaction};
use crate::{Catalog, PAGE, Result, Stored, keys};

/// How often the rows are read again because some have been summed up meanwhile.
const ATTEMPTS: usize = 5;

/// What a pool holds, read for a change that its quota may forbid.
pub(super) struct Account {
    pool: PoolId,
    total: Usage,
    pub usage: Usage,
}

fn add<Key: Ord>(sums: &mut BTreeMap<Key, i64>, others: BTreeMap<Key, i64>) {
    others.into_iter().for_each(|(key, count)| *sums.entry(key).or_default() += count);
    sums.retain(|_, sum| *sum != 0);
}

impl std::ops::AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.bytes += other.bytes;
        self.versions += other.versions;
        self.plain_bytes += other.plain_bytes;
        self.staged_bytes += other.staged_bytes;
        add(&mut self.wrapped, other.wrapped);
        add(&mut self.stored_bytes, other.stored_bytes);
    }
}

impl Usage {
    /// What `current` adds to its pool if `sign` is 1, and takes with it if that is -1.
    pub(crate) fn of(slot: &Slot, current: &Current, sign: i64) -> Self {
        let Some(head) = current.head() else { return Self::default() };
        let bytes = sign * head.summary.size as i64;
        let wrapped = head.master.iter().map(|master| (master.clone(), sign)).collect();
        let usage = Self { wrapped, ..Self::default() };
        if slot.version().is_none() {
            return Self { staged_bytes: bytes, ..usage };
        }
        let plain_bytes = if head.master.is_none() { bytes } else { 0 };
        Self { bytes, versions: sign, plain_bytes, ..usage }
    }
}

impl Transaction {
    /// Rewrites the pool's total, so that no two commits can both take the last of its quota. It
    /// must be the last change of usage in the transaction.
    pub(super) fn take_turn(&mut self, Account { pool, total, .. }: &Account) {
        self.put(keys::join(keys::USAGE, pool.0), total);
    }

    pub(crate) fn count(&mut self, pool: PoolId, mut change: Usage) {
        let prefix = keys::join(keys::USAGE, pool.0);
        let own =
            self.writes.range(prefix.clone()..).next().filter(|(key, _)| key.starts_with(&prefix));
        if let Some(key) = own.map(|(key, _)| key.clone()) {
            let earlier =
                self.writes.remove(&key).flatten().and_then(|row| rows::decode(&row).ok());
            change += earlier.expect("the transaction has written this row itself");
        }
        if change != Usage::default() {
            self.put(keys::join(&prefix, fastrand::u64(..).to_be_bytes()), &change);
        }
    }
}

impl Catalog {
    pub async fn usage_of(&self, pool: PoolId) -> Result<Usage> {
        Ok(self.watch_account(&mut Transaction::default(), pool).await?.usage)
    }

    pub(super) async fn watch_account(
        &self,
        transaction: &mut Transaction,
        pool: PoolId,
    ) -> Result<Account> {
        let key = keys::join(keys::USAGE, pool.0);
        let mut attempts = 0;
        loop {
            let mut reads = Transaction::default();
            let total = self.watch::<Usage>(&mut reads, &key).await?;
            let mut usage = Usage::default();
            self.scan_all(&key).await?.into_iter().for_each(|(_, change)| usage += change.row);
            attempts += 1;
            if attempts == ATTEMPTS || total == self.get(&key).await? {
                transaction.append(reads);
                return Ok(Account {
                    pool,
                    total: total.map(|it| it.row).unwrap_or_default(),
                    usage,
                });
            }
        }
    }

    /// Of each pool that holds anything. While the leader sums up without a pause, it may be a little off.
    pub async fn usage(&self) -> Result<BTreeMap<PoolId, Usage>> {
        let mut pools = BTreeMap::<PoolId, Usage>::new();
        for _ in 0..ATTEMPTS {
            let before = self.get::<()>(keys::SUMMED).await?;
            pools.clear();
            for (rest, usage) in self.scan_all(keys::USAGE).await? {
                *pools.entry(PoolId(keys::id(&rest)?)).or_default() += usage.row;
            }
            if before == self.get(keys::SUMMED).await? {
                break;
            }
        }
        Ok(pools)
    }

    /// Adds the changes to their totals.
    pub async fn sum_usage(&self) -> Result<()> {
        let mut after = None;
        loop {
            let page = self.scan::<Usage>(keys::USAGE, after.as_deref(), PAGE).await?;
            after = page.last().filter(|_| page.len() == PAGE).map(|(rest, _)| rest.clone());
            self.sum_page(page).await?;
            if after.is_none() {
                return Ok(());
            }
        }
    }

    async fn sum_page(&self, mut changes: Vec<(Vec<u8>, Stored<Usage>)>) -> Result<()> {
        changes.retain(|(rest, _)| rest.len() > size_of::<PoolId>());
        let mut changes = changes.into_iter().peekable();
        while let Some((rest, _)) = changes.peek() {
            let pool: [u8; 8] = keys::id(rest)?;
            let key = keys::join(keys::USAGE, pool);
            let mut transaction = Transaction::default();
            let mut total =
                self.watch(&mut transaction, &key).await?.map_or_else(Usage::default, |it| it.row);
            while transaction.has_room_for(3)
                && let Some((rest, change)) = changes.next_if(|(rest, _)| rest.starts_with(&pool))
            {
                transaction
                    .guards
                    .push(Guard::Unchanged(keys::join(keys::USAGE, &rest), change.revision));
                transaction.delete(keys::join(keys::USAGE, rest));
                total += change.row;
            }
            if total == Usage::default() {
                transaction.delete(key)
            } else {
                transaction.put(key, &total)
            }
            transaction.put(keys::SUMMED, &());
            self.try_write(transaction).await?;
        }
        Ok(())
    }
}
