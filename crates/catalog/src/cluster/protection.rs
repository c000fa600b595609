//! What all coordinators must agree on to protect data: the time, and which master keys are in use.

use crate::model::Master;
use crate::store::Transaction;
use crate::{Catalog, Result, keys};

impl Catalog {
    /// The latest time of day that is believed. `None` leaves it to each coordinator's clock.
    pub async fn horizon_unix_ms(&self) -> Result<Option<u64>> {
        Ok(self.get(keys::CLOCK).await?.map(|stored| stored.row))
    }

    pub async fn set_horizon(&self, unix_ms: Option<u64>) -> Result<()> {
        let mut transaction = Transaction::default();
        match unix_ms {
            Some(unix_ms) => transaction.put(keys::CLOCK, &unix_ms),
            None if self.has(keys::CLOCK).await? => transaction.delete(keys::CLOCK),
            None => {}
        }
        self.write(transaction).await
    }

    pub async fn retired_masters(&self) -> Result<Vec<Master>> {
        Ok(self.get(keys::RETIRED).await?.map(|stored| stored.row).unwrap_or_default())
    }

    /// From now on no commit takes a key that one of `masters` has wrapped, though a put may have
    /// wrapped it long before. `first` is in use again if it was not.
    pub async fn retire_masters(&self, masters: &[Master], first: &Master) -> Result<()> {
        let mut retired = self.retired_masters().await?;
        retired.extend_from_slice(masters);
        retired.retain(|master| !master.is(first));
        retired.sort();
        retired.dedup();
        let mut transaction = Transaction::default();
        transaction.put(keys::RETIRED, &retired);
        self.write(transaction).await
    }
}
