//! Taking nodes out of the cluster.

use regrow_catalog::rows::{Duty, Task};
use regrow_cluster::{Cluster, Error, Result, unix_ms};
use regrow_types::{NodeName, tidy};

use crate::garbage::Gate;
use crate::maintenance::Maintenance;

/// Refuses to give up files that may be of live objects which a recovery has not found.
pub async fn check_explained(cluster: &Cluster, name: &NodeName) -> Result<()> {
    let view = cluster.view();
    for node in view.roster.named(name) {
        let has_strays = node.state.serves() || cluster.catalog.count_strays(node.disk).await? > 0;
        let is_current = view.rows[&node.disk].is_current();
        if is_current && has_strays && cluster.catalog.is_unexplained(node.disk).await? {
            return Err(Error::Precondition(format!(
                "node {name} has files from before a recovery, which may be of objects that the catalog lacks. Start every missing node and run `regrow recover`. If the files remain after that, or the nodes will not return, `regrow strays rm {name} --force` gives those files up"
            )));
        }
    }
    Ok(())
}

impl Maintenance {
    /// Closes a node and queues its drain. Returns the job's id.
    pub async fn drain(&self, name: &NodeName) -> Result<u64> {
        let cluster = &*self.cluster;
        check_explained(cluster, name).await?;
        let view = cluster.view();
        let metadata = cluster.metadata();
        let others = view
            .roster
            .nodes()
            .filter(|node| node.name != *name && node.state.keeps_records())
            .count();
        let usage = cluster.catalog.usage().await?;
        for (pool, codec) in &metadata.pools {
            let shapes =
                usage.get(&pool.id).into_iter().flat_map(|usage| usage.stored_bytes.keys());
            let widest = shapes.map(|shape| shape.columns()).max();
            if let Some(columns) = widest.filter(|&columns| columns > others.max(codec.code.n())) {
                return Err(Error::Precondition(format!(
                    "pool {} still has segments of {columns} columns, and only {others} nodes would be left. Let its change of code finish first",
                    pool.name
                )));
            }
            let width = codec.code.n();
            let takes_puts_now = others + 1 == width;
            let is_needed = others < width
                && (takes_puts_now || usage.get(&pool.id).is_some_and(|it| it.versions > 0));
            if is_needed {
                return Err(Error::Precondition(format!(
                    "pool {} uses {}, which needs {} nodes, and only {others} would be left. Add a node first",
                    pool.name,
                    codec.code.spec(),
                    width
                )));
            }
        }
        let disks: Vec<_> = view.roster.named(name).map(|node| node.disk).collect();
        let job =
            cluster.catalog.queue_drain(&disks, &Task::Drain(name.clone()), unix_ms()).await?;
        cluster.refresh().await?;
        self.queue_changed.notify_one();
        Ok(job.id)
    }

    /// `name` is spelt as the operator has typed it.
    pub async fn forget(&self, name: &str) -> Result<()> {
        let cluster = &*self.cluster;
        let catalog = &cluster.catalog;
        let known = cluster.node_named(name).await;
        cluster.ready().await?;
        // Of a disk that was away during a recovery, the catalog has nothing but the name. One that has
        // since been replaced can be forgotten without its successor, unless that has been drained.
        let view = cluster.view();
        let mut absent = catalog.awaited().await?.disks;
        absent.retain(|disk, own| {
            tidy(own.as_str()) == tidy(name) && view.rows.get(disk).is_none_or(|row| row.replaced)
        });
        for &disk in absent.keys() {
            catalog.give_up_on(disk).await?;
        }
        let is_leaving = |name: &NodeName| {
            view.rows
                .values()
                .any(|it| it.name == *name && it.is_current() && it.duty == Duty::Draining)
        };
        if absent.is_empty() || known.as_ref().is_ok_and(is_leaving) {
            self.forget_node(&known?).await?;
        }
        // If this fails, the next change lists them.
        self.committer(catalog.clone()).list_members().await.ok();
        Ok(())
    }

    async fn forget_node(&self, name: &NodeName) -> Result<()> {
        let cluster = &*self.cluster;
        let view = cluster.view();
        let disks: Vec<_> = view.roster.named(name).collect();
        check_explained(cluster, name).await?;
        if disks.iter().any(|node| node.state.is_open()) {
            return Err(Error::Precondition(format!(
                "node {name} is up and in use. Run `regrow drain {name} --wait` first"
            )));
        }
        for node in &disks {
            if !cluster.catalog.holds_nothing(node.disk).await? {
                let columns = cluster.catalog.count_columns(node.disk).await?;
                return Err(Error::Precondition(format!(
                    "the cluster still counts on node {name} for records and {columns} columns. Run `regrow drain {name} --wait` first, which also works if it is gone"
                )));
            }
            let gate = Gate { catalog: &cluster.catalog, disks: self.disks(), disk: node.disk };
            let wanted = gate.count_wanted().await?;
            if wanted > 0 {
                return Err(Error::Precondition(format!(
                    "node {name} may still have {wanted} columns that are not safe on any other node now. Try again once `regrow status` says healthy"
                )));
            }
        }
        for node in disks {
            cluster
                .catalog
                .set_duty(
                    node.disk,
                    &[Duty::Active, Duty::Draining, Duty::Released],
                    Duty::Forgotten,
                )
                .await?;
        }
        cluster.refresh().await
    }
}
