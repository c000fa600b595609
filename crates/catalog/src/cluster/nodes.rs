//! The nodes, by their disks.

use std::collections::HashMap;

use futures::future::try_join;
use regrow_types::DiskId;

use crate::rows::{Duty, Inventory, Node};
use crate::store::{Guard, Transaction};
use crate::{Catalog, Error, Result, Revision, Stored, keys};

/// `None` says nothing.
#[derive(Debug, Clone, Copy, Default)]
pub struct Editions {
    pub nodes: Option<Revision>,
    pub pools: Option<Revision>,
}

impl Node {
    /// Whether this is the disk that its name stands for.
    pub fn is_current(&self) -> bool {
        !self.replaced && self.duty != Duty::Forgotten
    }

    pub fn is_written_off(&self) -> bool {
        self.duty == Duty::Forgotten || (self.duty == Duty::Released && self.replaced)
    }
}

impl Transaction {
    pub(crate) fn put_node(&mut self, node: &Node) {
        self.put(keys::join(keys::NODES, node.disk.0), node);
        self.put(keys::NODES_EDITION, &());
        if node.is_written_off() {
            self.delete(keys::join(keys::INVENTORIES, node.disk.0));
            self.delete(keys::join(keys::STRAY_RECORDS, node.disk.0));
        }
        let closed = keys::join(keys::CLOSED, node.disk.0);
        if node.duty == Duty::Active { self.delete(closed) } else { self.put(closed, &()) }
    }
}

impl Catalog {
    pub async fn nodes(&self) -> Result<Vec<Stored<Node>>> {
        Ok(self.scan_all(keys::NODES).await?.into_iter().map(|(_, node)| node).collect())
    }

    pub async fn node(&self, disk: DiskId) -> Result<Option<Node>> {
        Ok(self.get(&keys::join(keys::NODES, disk.0)).await?.map(|stored| stored.row))
    }

    /// While each of these is as before, so are the nodes and the pools.
    pub async fn editions(&self) -> Result<Editions> {
        let rows =
            try_join(self.store.get(keys::NODES_EDITION), self.store.get(keys::POOLS_EDITION));
        let [nodes, pools] = <[_; 2]>::from(rows.await?).map(|row| Some(row?.revision));
        Ok(Editions { nodes, pools })
    }

    pub async fn inventories(&self) -> Result<HashMap<DiskId, Inventory>> {
        let rows = self.scan_all(keys::INVENTORIES).await?.into_iter();
        rows.map(|(rest, inventory)| Ok((DiskId(keys::id(&rest)?), inventory.row))).collect()
    }

    pub async fn note_inventory(&self, disk: DiskId, inventory: Inventory) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.put(keys::join(keys::INVENTORIES, disk.0), &inventory);
        self.write(transaction).await
    }

    /// Makes `arrival` the live disk of its name, in place of any other. A known disk keeps its duty.
    pub async fn admit_node(&self, arrival: &Node) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            let known = self
                .watch::<Node>(&mut transaction, &keys::join(keys::NODES, arrival.disk.0))
                .await?;
            let current =
                self.watch::<DiskId>(&mut transaction, &keys::name(&arrival.name)).await?;
            if let Some(other) = current
                && other.row != arrival.disk
                && let Some(other) = self
                    .watch::<Node>(&mut transaction, &keys::join(keys::NODES, other.row.0))
                    .await?
            {
                transaction.put_node(&Node { replaced: true, ..other.row });
            }
            transaction.put(keys::name(&arrival.name), &arrival.disk);
            transaction.put_node(&Node {
                duty: known.map_or(arrival.duty, |known| known.row.duty),
                ..arrival.clone()
            });
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    pub async fn set_dead(&self, disk: DiskId, dead: bool) -> Result<()> {
        self.change_node(disk, |node| node.dead = dead).await
    }

    /// Changes the duty if it is one of `from`. A disk is released or forgotten only if the catalog
    /// places nothing on it, since from then on its files no longer count.
    pub async fn set_duty(&self, disk: DiskId, from: &[Duty], to: Duty) -> Result<()> {
        self.change_node(disk, |node| {
            node.duty = if from.contains(&node.duty) { to } else { node.duty }
        })
        .await
    }

    async fn change_node(&self, disk: DiskId, change: impl Fn(&mut Node)) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            let Some(old) =
                self.watch::<Node>(&mut transaction, &keys::join(keys::NODES, disk.0)).await?
            else {
                return Ok((transaction, ()));
            };
            let mut node = old.row.clone();
            change(&mut node);
            if node.duty != old.row.duty && matches!(node.duty, Duty::Released | Duty::Forgotten) {
                if !self.holds_nothing(disk).await? {
                    return Err(Error::NodeNotEmpty(node.name));
                }
                transaction
                    .guards
                    .extend([Guard::Empty(keys::held(disk)), Guard::Empty(keys::copies(disk))]);
            }
            if node != old.row {
                transaction.put_node(&node);
            }
            if node.duty == Duty::Forgotten && old.row.duty != Duty::Forgotten {
                self.add_giving_up(&mut transaction, disk).await?;
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    /// Whether `disk` can take new data, on which `transaction` then depends. It nearly always can,
    /// so an `optimistic` caller, as on a first attempt, leaves the question to the guard.
    pub(crate) async fn watch_open(
        &self,
        transaction: &mut Transaction,
        disk: DiskId,
        optimistic: bool,
    ) -> Result<bool> {
        let key = keys::join(keys::CLOSED, disk.0);
        if optimistic {
            transaction.guards.push(Guard::Absent(key));
            return Ok(true);
        }
        Ok(self.watch::<()>(transaction, &key).await?.is_none())
    }

    pub async fn count_columns(&self, disk: DiskId) -> Result<u64> {
        self.store.count(&keys::held(disk)).await
    }

    pub async fn holds_nothing(&self, disk: DiskId) -> Result<bool> {
        Ok(self.store.scan(&keys::held(disk), None, 1).await?.is_empty()
            && self.store.scan(&keys::copies(disk), None, 1).await?.is_empty())
    }
}
