//! Rebuilds the catalog from the records and column files on the nodes.
//!
//! It scans the nodes, plans, restores, and then reports what the catalog and the nodes show. It only
//! ever adds to the catalog, so it can be run again when more nodes are there. A catalog that cannot
//! be trusted is emptied, but not before the plan stands. What it finds and plans is in sorted tables on the disk.

mod afresh;
mod claims;
mod columns;
mod known;
mod overview;
mod plan;
mod report;
mod restore;
mod scan;
mod sources;
mod table;
mod verdict;

use afresh::Survivors;
use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_cluster::Result;

pub use report::{RecoveryReport, describe_awaited};
use sources::Recovery;
use table::Scratch;

use crate::garbage::Collector;
use crate::maintenance::Maintenance;

impl Maintenance {
    /// `from_strays` also restores what a trusted catalog has set aside.
    pub fn recover(&self, from_strays: bool) -> BoxFuture<'_, Result<RecoveryReport>> {
        self.run_recovery(from_strays).boxed()
    }

    async fn run_recovery(&self, from_strays: bool) -> Result<RecoveryReport> {
        let cluster = &*self.cluster;
        let nodes = &*self.nodes;
        cluster.await_check().await;
        cluster.refresh().await?;
        let mut recovery = Recovery::new(cluster, nodes);
        let scratch = Scratch(self.scratch.clone());
        let mut scan;
        let remarks = if cluster.recovery_reason().is_some() {
            let survivors = Survivors::gather(cluster).await?;
            recovery.peers =
                survivors.nodes.iter().map(|(_, heartbeat)| heartbeat.peer()).collect();
            recovery.failures = survivors.unreadable().collect();
            scan = recovery.scan(&scratch).await?;
            recovery.restore_afresh(&survivors, &scan, from_strays).await?
        } else {
            let view = cluster.view();
            let unreadable =
                view.roster.nodes().filter(|node| node.state.answers() && !node.state.serves());
            recovery.peers = view.peers.values().cloned().collect();
            recovery.failures = unreadable.map(|node| (node.disk, view.absence(node))).collect();
            recovery.take_inventories().await;
            scan = recovery.scan(&scratch).await?;
            recovery.restore_missing(&mut scan, from_strays).await?
        };
        self.forecast.invalidate();
        self.exposure.invalidate();
        let damaged_files = scan.damaged_files;
        drop(scan);

        recovery.take_inventories().await;
        recovery.drop_second_names().await?;
        let committer = self.committer(cluster.catalog.clone());
        committer.replicator().replicate_all(cluster.catalog.revision().await?).await?;
        // It fails while too few nodes are up, and the leader then tries again.
        committer.list_members().await.ok();
        // What was restored only to be collected must not be reported as degraded.
        self.survey.invalidate();
        Collector::new(self.cluster.clone(), cluster.catalog.clone(), self.survey.clone())
            .settle()
            .await?;
        let report = RecoveryReport { damaged_files, ..recovery.report(&remarks).await? };
        tracing::info!(
            pools = report.pools,
            objects = report.objects,
            lost = report.objects_lost,
            "recovered"
        );
        Ok(report)
    }
}
