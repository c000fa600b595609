//! Keeps a list of the disks among the records. Only from that can a recovery tell that one is away.

use std::collections::BTreeSet;

use regrow_catalog::model::{Entry, Slot, Value};
use regrow_catalog::{Change, Condition};
use regrow_cluster::Result;

use super::committer::{Committer, Scope};

impl Committer {
    /// It costs no call unless this coordinator has seen a disk come or go.
    pub async fn keep_members_listed(&self) -> Result<()> {
        let view = self.cluster.view();
        let rows = view.rows.values().filter(|row| !row.is_written_off());
        let disks = BTreeSet::from_iter(rows.map(|row| row.disk));
        let seen = (self.cluster.metadata().term.epoch, self.copies_of_members(), disks);
        let mut listed = self.members.lock().await;
        if *listed != seen {
            self.list_members().await?;
            *listed = seen;
        }
        Ok(())
    }

    /// As many as any record has, unless the pool that needs those has too few nodes up.
    fn copies_of_members(&self) -> u8 {
        let metadata = self.cluster.metadata();
        let open = self.cluster.view().roster.open().count();
        open.clamp(metadata.least_parity() + 1, metadata.most_parity() + 1) as u8
    }

    pub async fn list_members(&self) -> Result<()> {
        let catalog = &self.catalog;
        loop {
            let old = catalog.entry(&Slot::Members).await?;
            // In this order, since a disk has its row before it is no longer awaited.
            let mut members = catalog.awaited().await?;
            let nodes =
                catalog.nodes().await?.into_iter().filter(|node| !node.row.is_written_off());
            members.disks.extend(nodes.map(|node| (node.row.disk, node.row.name)));
            let entry = Entry::new(Slot::Members, Value::Members(members));
            let copies = self.copies_of_members();
            let change = match old {
                Some(old) => {
                    let state = catalog.record_state(old.place.record).await?;
                    if old.entry.value == entry.value && state.is_some_and(|it| it.copies >= copies)
                    {
                        return Ok(());
                    }
                    Change::revision_of(old.place, entry)
                }
                None => Change::new(entry, Condition::Absent),
            };
            let scope = Scope::without_pool(copies);
            if self.commit_and_replicate(scope, &[change]).await.remove(0)?.is_made() {
                return Ok(());
            }
        }
    }
}
