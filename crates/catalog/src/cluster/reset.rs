//! Empties a catalog that cannot be trusted, so that a recovery can fill it again.

use regrow_types::{ClusterId, SessionId};

use crate::rows::{Cluster, Leader};
use crate::store::Transaction;
use crate::{Catalog, Error, Result, Revision, keys};

const WIPE_PAGE: usize = 4000;

impl Catalog {
    /// Empties a catalog that needs recovery, and makes it the catalog of cluster `id`, with an
    /// epoch and revisions above the given ones. It still needs recovery afterwards. `session`
    /// takes the lead, and gets a handle that a recovery on another coordinator would stop.
    pub async fn reset(
        &self,
        session: SessionId,
        id: ClusterId,
        epoch: u64,
        revision: Revision,
    ) -> Result<Self> {
        let build = || async {
            let mut transaction = Transaction::default();
            let old = self.watch::<Cluster>(&mut transaction, keys::CLUSTER).await?;

            let former_id = match old.map(|old| old.row) {
                Some(old) if old.id != id => Some(old.id),
                // Another coordinator has finished a recovery meanwhile.
                Some(Cluster { needs_recovery: None, .. }) => return Err(Error::Deposed),
                old => old.and_then(|old| old.former_id),
            };
            let last = self.watch::<Leader>(&mut transaction, keys::LEADER).await?;
            let epoch = epoch.max(last.map_or(0, |last| last.row.epoch + 1));
            let needs_recovery = Some("a recovery has not finished".to_owned());
            transaction.put_cluster(&Cluster { id, former_id, needs_recovery });
            transaction.put(keys::LEADER, &Leader { session, epoch });
            transaction.delete(keys::BASELINE);
            transaction.delete(keys::GAPS);
            transaction.delete(keys::UNHEARD);
            Ok((transaction, Leader { session, epoch }))
        };
        let fenced = self.fenced(self.transact(build).await?.into());
        fenced.wipe().await?;
        self.store.advance_past(revision).await?;
        Ok(fenced)
    }

    /// Deletes all but the sessions and the rows about the cluster as a whole.
    pub(crate) async fn wipe(&self) -> Result<()> {
        let kept = |key: &[u8]| key.starts_with(b"meta/") || key.starts_with(keys::SESSIONS);
        // Past the store's own keys, which start with a zero byte.
        let mut after = b"a".to_vec();
        loop {
            let page = self.store.scan(b"", Some(&after), WIPE_PAGE).await?;
            let Some(last) = page.last() else { return Ok(()) };
            after = last.key.clone();
            let mut transaction = Transaction::default();
            page.into_iter()
                .filter(|entry| !kept(&entry.key))
                .for_each(|entry| transaction.delete(entry.key));
            let next = || (!transaction.writes.is_empty()).then(|| transaction.split_off());
            self.write_each(Vec::from_iter(std::iter::from_fn(next))).await?;
        }
    }

    pub async fn finish_recovery(&self) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            if let Some(cluster) = self.watch::<Cluster>(&mut transaction, keys::CLUSTER).await? {
                transaction.put_cluster(&Cluster { needs_recovery: None, ..cluster.row });
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }
}
