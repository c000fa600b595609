//! Counts the bytes of each pool.
//!
//! If every commit changed one counter, all would contend for it. So each adds a row with its own
//! change, and the leader sums those up.

use std::collections::BTreeMap;

use regrow_types::PoolId;

use crate::rows::{self, Usage};
use crate::store::{Guard, Transaction};
use crate::{Catalog, PAGE, Result, Stored, keys};

/// How often the rows are read again because some have been summed up meanwhile.
const ATTEMPTS: usize = 5;

impl std::ops::AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.bytes += other.bytes;
        for (shape, bytes) in other.stored_bytes {
            *self.stored_bytes.entry(shape).or_default() += bytes;
        }
        self.stored_bytes.retain(|_, bytes| *bytes != 0);
    }
}

impl Transaction {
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
