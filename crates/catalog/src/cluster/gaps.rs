//! Notes where the catalog's history may have been cut, so that a node can expose what is missing.

use regrow_types::{DiskId, SessionId};

use crate::rows::{Baseline, Gap};
use crate::store::Transaction;
use crate::{Catalog, Error, Result, Revision, keys};

impl Catalog {
    pub async fn gaps(&self) -> Result<Vec<Gap>> {
        Ok(self.get(keys::GAPS).await?.map(|stored| stored.row).unwrap_or_default())
    }

    /// Whether the store may have gone back in time. Every call then fails, until [`Self::resume`].
    pub fn has_broken(&self) -> bool {
        self.store.has_broken()
    }

    /// From now on, a node must be judged again before it hears of any epoch or revision.
    pub async fn resume(&self) -> Result<()> {
        self.store.resume().await
    }

    /// The disks that may have seen changes which a break has lost. `None` once too few are left to
    /// hide a record.
    pub async fn unheard(&self) -> Result<Option<Vec<DiskId>>> {
        Ok(self.get(keys::UNHEARD).await?.map(|stored| stored.row))
    }

    pub async fn set_heard(&self) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.delete(keys::UNHEARD);
        self.write(transaction).await
    }

    /// Fails unless what has been read so far is reason enough to delete a file.
    pub async fn check_current(&self) -> Result<()> {
        if self.unheard().await?.is_some() {
            let cause = "nothing is deleted until more nodes have been heard; see `regrow status`";
            return Err(Error::Unavailable(cause.to_owned()));
        }
        self.store.confirm().await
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
        let gaps = stored.map(|stored| stored.row).unwrap_or_default();
        // Others may commit until the new epoch begins, so its revision is known only afterwards.
        let gap = Gap::after(Baseline { epoch, revision: Revision::MAX });
        transaction.put(keys::GAPS, &gap.behind(gaps));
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
