//! Whether the data is safe, what is waiting, and why.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, try_join};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use regrow_catalog::model::Versioning;
use regrow_catalog::rows::Pool;
use regrow_cluster::disk::Intent;
use regrow_cluster::{Cluster, Node, Result, View, some_of};
use regrow_codec::CodeSpec;
use regrow_maintenance::survey::{Obstacle, Summary, Survey};
use regrow_maintenance::{Exposure, Forecast};
use regrow_objects::{Objects, PoolStatus};
use regrow_proto::{self as wire, Health, NodeState};
use regrow_types::PoolName;

use super::order::natural_order;
use super::protection::{Guards, about_protection};
use super::room::Room;
use super::warnings::{about_codes, about_nodes, about_recovery, about_storage};

const COUNTS_AT_ONCE: usize = 256;

pub struct Reporter {
    pub cluster: Arc<Cluster>,
    pub objects: Arc<Objects>,
    pub survey: Arc<Survey>,
    pub forecast: Arc<Forecast>,
    pub exposure: Arc<Exposure>,
    pub automatic_repair: bool,
    pub upload_expiry: Duration,
    /// The coordinator's own directory.
    pub data: PathBuf,
    /// What `--code` has asked for.
    pub code: Option<CodeSpec>,
    pub guards: Guards,
    /// What is wrong with the files that the coordinator is set up with, each as a sentence.
    pub setup_faults: Box<dyn Fn() -> Vec<String> + Send + Sync>,
}

impl Reporter {
    pub fn status(&self) -> BoxFuture<'_, Result<wire::ClusterStatus>> {
        status(self).boxed()
    }

    pub async fn pools(&self) -> Result<Vec<wire::Pool>> {
        self.describe(self.objects.pools().await?).await
    }

    pub async fn pool(&self, name: &PoolName) -> Result<wire::Pool> {
        Ok(self.describe(vec![self.objects.pool(name).await?]).await?.remove(0))
    }

    async fn describe(&self, pools: Vec<Pool>) -> Result<Vec<wire::Pool>> {
        let pools = self.objects.describe_pools(pools).await?;
        let view = self.cluster.view();
        let mut room = Room::new(&self.cluster, &view.roster);
        let describe = |PoolStatus { name, code, objects, usage, protection }| wire::Pool {
            name: (&name).into(),
            code: code.to_string(),
            objects,
            bytes: usage.bytes.unsigned_abs(),
            stored_bytes: usage.stored_bytes.values().sum::<i64>().unsigned_abs(),
            writes: Some(room.writes(code)),
            versioning: match protection.versioning {
                Versioning::Off => wire::Versioning::Off,
                Versioning::On => wire::Versioning::On,
                Versioning::Suspended => wire::Versioning::Suspended,
            }
            .into(),
            quota_bytes: protection.quota_bytes,
            encrypt: protection.encrypts,
            object_lock: protection.has_locks,
            lifecycle: protection.rules_edition.is_some(),
            public: protection.is_public,
            versions: usage.versions.unsigned_abs(),
        };
        Ok(pools.into_iter().map(describe).collect())
    }
}

async fn status(reporter: &Reporter) -> Result<wire::ClusterStatus> {
    let cluster = &*reporter.cluster;
    cluster.warm_up().await;
    let catalog = &cluster.catalog;
    let metadata = cluster.metadata();
    let mut status = wire::ClusterStatus {
        cluster_id: metadata.cluster.id.to_string(),
        leader: metadata.leading().is_some(),
        coordinators: catalog.count_sessions().await? as u32,
        steering: Some(super::jobs::steering(metadata.steering)),
        ..Default::default()
    };
    if let Some(reason) = cluster.recovery_reason() {
        let waiting = cluster
            .tracker
            .applicants()
            .into_iter()
            .map(|applicant| applicant.heartbeat.name)
            .collect::<Vec<_>>();
        status.warnings = vec![
            reason,
            format!("{} nodes wait for the recovery: {}", waiting.len(), some_of(&waiting, ", ")),
        ];
        status.set_health(Health::Unavailable);
        return Ok(status);
    }

    let summary = reporter.survey.summary().await?;
    let view = cluster.view();
    // With nothing stored, the margin is that of what would be.
    let mut least_parity = None::<i32>;
    let mut least_in_use = None::<i32>;
    let counts: Vec<_> =
        metadata.pools.iter().map(|(pool, _)| catalog.count_objects(pool.id)).collect();
    let counts: Vec<u64> = stream::iter(counts).buffered(COUNTS_AT_ONCE).try_collect().await?;
    let usage = catalog.usage().await?;
    for ((pool, codec), objects) in metadata.pools.iter().zip(counts) {
        let parity = codec.code.r() as i32;
        status.objects += objects;
        least_parity = least_parity.into_iter().chain([parity]).min();
        if usage.get(&pool.id).is_some_and(|usage| usage.versions > 0) {
            // During a change of code, some of its segments have the parity of the old one.
            let shapes =
                usage.get(&pool.id).into_iter().flat_map(|usage| usage.stored_bytes.keys());
            least_in_use =
                shapes.map(|it| it.parity_columns as i32).chain([parity]).chain(least_in_use).min();
        }
    }
    status.failures_survivable =
        summary.worst_margin.into_iter().chain(least_in_use.or(least_parity)).min().unwrap_or(0);
    status.segments = catalog.count_segments().await?;
    status.degraded_segments = summary.degraded;
    status.unfinished_uploads = catalog.count_uploads().await?;
    status.upload_expiry_seconds = reporter.upload_expiry.as_secs();
    status.unavailable_segments =
        summary.waiting.get(&Obstacle::BeyondRepair).copied().unwrap_or(0);
    status.set_health(match (status.unavailable_segments, summary.degraded) {
        (0, 0) => Health::Healthy,
        (0, _) => Health::Degraded,
        _ => Health::Unavailable,
    });
    status.nodes = nodes(cluster, &view, &summary).await?;
    status.waiting = waiting(cluster, &summary, reporter.automatic_repair).await?;
    status.warnings = about_nodes(cluster, &view);
    let crowded = catalog.count_crowded().await?;
    Room::new(cluster, &view.roster).report(cluster, crowded > 0, &mut status);
    if crowded > 0 {
        let warning =
            format!("{crowded} segments have more columns in one zone than they can lose");
        status.warnings.push(warning);
    }
    let storage =
        about_storage(cluster, &view, &status.nodes, &reporter.data, reporter.code).await?;
    status.warnings.extend(storage);
    status.warnings.extend((reporter.setup_faults)());
    let (outlook, share) = try_join(reporter.forecast.outlook(), reporter.exposure.share()).await?;
    status.fatal_failure_share = share;
    status.reclaimable_bytes = outlook.reclaimable_bytes;
    status.warnings.extend(about_recovery(cluster).await?);
    status.warnings.extend(about_codes(cluster, &usage).await?);
    status.warnings.extend(about_protection(cluster, &reporter.guards, &usage).await?);
    Ok(status)
}

/// Whether the node is safe to remove. While segments lack columns, its trash may yet be needed.
async fn is_drained(cluster: &Cluster, node: &Node, summary: &Summary) -> Result<bool> {
    let catalog = &cluster.catalog;
    Ok(node.state.intent == Intent::Drain
        && catalog.holds_nothing(node.disk).await?
        && (summary.degraded == 0 || catalog.count_trash(node.disk).await? == 0))
}

async fn nodes(cluster: &Cluster, view: &View, summary: &Summary) -> Result<Vec<wire::NodeStatus>> {
    let mut nodes = Vec::new();
    let current = Vec::from_iter(view.roster.nodes().filter(|it| view.rows[&it.disk].is_current()));
    let catalog = &cluster.catalog;
    let counts = current
        .iter()
        .map(|it| try_join(catalog.count_columns(it.disk), catalog.count_strays(it.disk)));
    let counts: Vec<_> =
        stream::iter(Vec::from_iter(counts)).buffered(COUNTS_AT_ONCE).try_collect().await?;
    for (node, (columns, stray_files)) in current.into_iter().zip(counts) {
        let state = match node.state {
            _ if is_drained(cluster, node, summary).await? => NodeState::Drained,
            state if state.is_failing() => NodeState::Failing,
            state if state.is_up() && state.intent == Intent::Drain => NodeState::Draining,
            state if state.is_up() => NodeState::Up,
            state if state.given_up => NodeState::Dead,
            _ => NodeState::Suspect,
        };
        nodes.push(wire::NodeStatus {
            name: (&node.name).into(),
            state: state.into(),
            columns,
            zone: (&node.zone).into(),
            url: view.rows[&node.disk].url.clone(),
            used_bytes: node.space.used_bytes,
            free_bytes: node.space.free_bytes,
            capacity_bytes: node.space.capacity_bytes,
            problem: view.problems.get(&node.disk).cloned().unwrap_or_default(),
            stray_files,
        });
    }
    nodes.sort_by_cached_key(|node| natural_order(&node.name));
    Ok(nodes)
}

async fn waiting(
    cluster: &Cluster,
    summary: &Summary,
    automatic_repair: bool,
) -> Result<Vec<wire::Waiting>> {
    let explain = |(obstacle, &segments): (&Obstacle, &u64)| {
        let reason = match obstacle {
            Obstacle::BeyondRepair => {
                "too few columns can be read; needs lost nodes to return".to_owned()
            }
            Obstacle::NoNode(1) => "needs one more node".to_owned(),
            Obstacle::NoNode(count) => format!("needs {count} more nodes"),
            Obstacle::NoSpace => {
                "needs space; the nodes that could take the columns are full".to_owned()
            }
            Obstacle::Grace => {
                "a silent or failing node may yet return; `regrow repair start` rebuilds without waiting"
                    .to_owned()
            }
        };
        wire::Waiting { segments, reason }
    };
    let mut waiting: Vec<_> = summary.waiting.iter().map(explain).collect();
    if summary.repairable > 0 {
        let reason = match cluster.metadata().steering.paused {
            true => Some("repair is paused; run `regrow repair resume`"),
            false if !automatic_repair && cluster.catalog.queue().await?.is_empty() => {
                Some("repair is manual; run `regrow repair start`")
            }
            false => None,
        };
        waiting.extend(reason.map(|reason| wire::Waiting {
            segments: summary.repairable,
            reason: reason.to_owned(),
        }));
    }
    Ok(waiting)
}
