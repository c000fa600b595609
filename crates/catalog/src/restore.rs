//! Fills the catalog from what the nodes hold.

use regrow_types::{ClusterId, DiskId, SessionId};

use crate::rows::{Change, Cluster, Leader, RecordEntry, Segment};
use crate::store::{TRANSACTION_OPERATIONS, Transaction};
use crate::{Catalog, Result, Revision, keys};

impl Catalog {
    /// Empties a catalog that needs recovery, and makes it the catalog of cluster `id`, with an
    /// epoch and revisions above the given ones. It still needs recovery afterwards.
    pub async fn reset(&self, id: ClusterId, epoch: u64, revision: Revision) -> Result<()> {
        let old = self.cluster().await?;
        let former_id = old.and_then(|old| if old.id == id { old.former_id } else { Some(old.id) });
        let epoch = epoch.max(self.current_term().await?.map_or(0, |term| term.epoch));
        let mut transaction = Transaction::default();
        transaction.put(
            keys::CLUSTER,
            &Cluster {
                id,
                former_id,
                needs_recovery: Some("a recovery has not finished".to_owned()),
            },
        );
        // No session has this id, so the old leader is deposed and any coordinator may take over.
        transaction.put(keys::LEADER, &Leader { session: SessionId::default(), epoch });
        transaction.delete(keys::BASELINE);
        self.write(transaction).await?;

        let mut after = None;
        loop {
            let page = self
                .store
                .scan(b"", after.as_deref().or(Some(b"a")), TRANSACTION_OPERATIONS)
                .await?;
            let Some(last) = page.last() else { break };
            after = Some(last.key.clone());
            let mut transaction = Transaction::default();
            let kept = |key: &[u8]| key.starts_with(b"meta/") || key.starts_with(keys::SESSIONS);
            page.into_iter()
                .filter(|entry| !kept(&entry.key))
                .for_each(|entry| transaction.delete(entry.key));
            self.write(transaction).await?;
        }
        self.store.advance_past(revision).await
    }

    pub async fn finish_recovery(&self) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            if let Some(cluster) = self.watch::<Cluster>(&mut transaction, keys::CLUSTER).await? {
                transaction.put(keys::CLUSTER, &Cluster { needs_recovery: None, ..cluster.row });
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    /// Adds a segment, unless the catalog has it.
    pub async fn restore_segment(&self, segment: &Segment) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            if self
                .watch::<Segment>(&mut transaction, &keys::join(keys::SEGMENTS, segment.id.0))
                .await?
                .is_none()
            {
                transaction.change_segment(None, Some(segment));
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    /// Adds a record, unless the catalog has it: as its subject's current one if it is the latest,
    /// and else as retired.
    pub async fn restore_record(&self, entry: &RecordEntry) -> Result<()> {
        let (id, subject) = (entry.record.id, &entry.record.subject);
        let build = || async {
            let mut transaction = Transaction::default();
            if self
                .watch::<RecordEntry>(&mut transaction, &keys::join(keys::RECORDS, id.0))
                .await?
                .is_some()
            {
                return Ok((transaction, ()));
            }
            // Read after the heads are watched, so that the guards cover it.
            let mut newest = transaction.clone();
            self.supersede(&mut newest, entry).await?;
            if self
                .current_record(subject)
                .await?
                .is_none_or(|current| current.record.revision < entry.record.revision)
            {
                if matches!(entry.record.change, Change::Tombstone) {
                    // Who holds the older versions was lost with the catalog. A node that is away
                    // may, so a shadow that no disk ever clears keeps the tombstone.
                    newest.put(keys::shadow(subject, id, Some(DiskId::default())), &());
                }
                return Ok((newest, ()));
            }
            transaction.guards = newest.guards;
            transaction.change_record(None, Some(entry));
            transaction.retire(subject, id);
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }
}
