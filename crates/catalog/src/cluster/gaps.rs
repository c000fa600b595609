//! Notes where the catalog's history may have been cut, so that a node can expose what is missing.

use std::ops::Range;

use regrow_types::SessionId;

use crate::rows::{Baseline, Gap};
use crate::store::Transaction;
use crate::{Catalog, Result, Revision, keys};

/// How many epochs a gap skips. It is random, so that two copies of one catalog go on differently.
const SKIPPED_EPOCHS: Range<u64> = 1000..1_000_000;
/// A node that has been away for more gaps than this may expose nothing.
const MOST_GAPS: usize = 100;

impl Gap {
    pub(crate) fn after(last: Baseline) -> Self {
        Self { last, next_epoch: last.epoch + fastrand::u64(SKIPPED_EPOCHS) }
    }
}

impl Catalog {
    pub async fn gaps(&self) -> Result<Vec<Gap>> {
        Ok(self.get(keys::GAPS).await?.map(|stored| stored.row).unwrap_or_default())
    }

    /// The epoch in which `session` follows the leader of `epoch`. If it has not seen the catalog
    /// change, the store may have been restored before it started, and `transaction` notes a gap.
    pub(crate) async fn next_epoch(
        &self,
        transaction: &mut Transaction,
        session: SessionId,
        epoch: u64,
    ) -> Result<u64> {
        if !self.store.counts_only_changes() {
            return Ok(epoch + 1);
        }
        let changed = self.revision().await?;
        let session = self.store.get(&keys::join(keys::SESSIONS, session.0)).await?;
        let has_seen_a_change = session.is_some_and(|session| session.revision < changed);
        if has_seen_a_change {
            return Ok(epoch + 1);
        }
        let stored = self.watch::<Vec<Gap>>(transaction, keys::GAPS).await?;
        let mut gaps = stored.map(|stored| stored.row).unwrap_or_default();
        // Others may commit until the new epoch begins, so its revision is known only afterwards.
        let gap = Gap::after(Baseline { epoch, revision: Revision::MAX });
        gaps.push(gap);
        transaction.put(keys::GAPS, &&gaps[gaps.len().saturating_sub(MOST_GAPS)..]);
        Ok(gap.next_epoch)
    }

    /// Gives the gaps that lack it the latest revision that a node can have heard of before them.
    pub(crate) async fn close_gaps(&self) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            let stored = self.watch::<Vec<Gap>>(&mut transaction, keys::GAPS).await?;
            let mut gaps = stored.map(|stored| stored.row).unwrap_or_default();
            if gaps.iter().any(|gap| gap.last.revision == Revision::MAX) {
                let changed = self.revision().await?;
                gaps.iter_mut().for_each(|gap| gap.last.revision = gap.last.revision.min(changed));
                transaction.put(keys::GAPS, &gaps);
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }
}
