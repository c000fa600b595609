//! Starts a catalog anew for the cluster that the waiting nodes belong to.

use std::collections::BTreeMap;
use std::time::Duration;

use regrow_catalog::Catalog;
use regrow_cluster::disk::Condition;
use regrow_cluster::{Cluster, Heartbeat, Result};
use regrow_types::{ClusterId, DiskId, Fence};

use super::sources::no_nodes;

/// The nodes count as gathered once none has arrived for this long.
const GATHERING_TIME: Duration = Duration::from_millis(1500);
/// Added to the highest epoch and revision that the nodes have seen, in case an absent one saw more.
const EPOCH_MARGIN: u64 = 1 << 30;
const REVISION_MARGIN: u64 = 1 << 20;

/// The cluster that most waiting nodes belong to.
pub struct Survivors {
    id: ClusterId,
    /// Each with the latest that it has seen.
    pub nodes: Vec<(Fence, Heartbeat)>,
}

impl Survivors {
    pub async fn gather(cluster: &Cluster) -> Result<Self> {
        for _ in 0..10 {
            tokio::time::sleep(GATHERING_TIME).await;
            if cluster
                .tracker
                .applicants()
                .iter()
                .all(|applicant| applicant.since.elapsed() >= GATHERING_TIME)
            {
                break;
            }
        }
        let mut clusters: BTreeMap<ClusterId, Vec<_>> = BTreeMap::new();
        for applicant in
            cluster.tracker.applicants().into_iter().filter(|applicant| applicant.refusal.is_none())
        {
            if let Some(seen) = applicant.heartbeat.seen {
                clusters.entry(seen.cluster).or_default().push((seen, applicant.heartbeat));
            }
        }
        let (id, nodes) =
            clusters.into_iter().max_by_key(|(_, nodes)| nodes.len()).ok_or_else(no_nodes)?;
        Ok(Self { id, nodes })
    }

    /// The disks that their nodes cannot read, and why.
    pub fn unreadable(&self) -> impl Iterator<Item = (DiskId, String)> {
        self.nodes.iter().filter_map(|(_, heartbeat)| {
            let problem = heartbeat
                .problem
                .as_ref()
                .filter(|_| heartbeat.condition == Condition::Unreadable)?;
            Some((heartbeat.disk, format!("node {} is failing: {problem}", heartbeat.name)))
        })
    }

    /// Empties the catalog, and makes it that of these nodes.
    pub async fn adopt(&self, cluster: &Cluster) -> Result<Catalog> {
        let highest = |field: fn(&Fence) -> u64| {
            self.nodes.iter().map(|(seen, _)| field(seen)).max().unwrap_or(0)
        };
        let epoch = highest(|seen| seen.epoch).saturating_add(EPOCH_MARGIN);
        let revision = highest(|seen| seen.revision).saturating_add(REVISION_MARGIN);
        let catalog =
            cluster.catalog.reset(cluster.metadata().session, self.id, epoch, revision).await?;
        cluster.forget_baseline();
        // With no rows for a moment, every node has to be admitted anew.
        cluster.refresh().await?;
        for (_, heartbeat) in &self.nodes {
            catalog.admit_node(&heartbeat.row()).await?;
        }
        cluster.refresh().await?;
        Ok(catalog)
    }
}
