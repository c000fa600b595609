//! Jobs as the protocol shows them.

use regrow_catalog::rows::{Job, JobDetails, JobState, Steering, Task};
use regrow_cluster::{Cluster, Error, Metadata, Result};
use regrow_proto::{self as wire, JobKind, RepairMethod};

use super::order::natural_order;

pub async fn read(cluster: &Cluster, id: u64) -> Result<wire::Report> {
    let missing =
        || Error::NotFound(format!("there is no job {id}; `regrow repair list` shows the latest"));
    // In this order, a finished job's details are its final ones.
    let job = cluster.catalog.job(id).await?.ok_or_else(missing)?;
    Ok(report(job, cluster.catalog.job_details(id).await?, &cluster.metadata()))
}

/// Newest first, without details.
pub async fn list(cluster: &Cluster) -> Result<Vec<wire::Report>> {
    let metadata = cluster.metadata();
    Ok(cluster
        .catalog
        .jobs()
        .await?
        .into_iter()
        .rev()
        .map(|job| report(job, JobDetails::default(), &metadata))
        .collect())
}

pub fn steering(steering: Steering) -> wire::Steering {
    wire::Steering {
        paused: steering.paused,
        limit_bytes_per_second: steering.limit_bytes_per_second,
    }
}

fn report(job: Job, details: JobDetails, metadata: &Metadata) -> wire::Report {
    let recoded =
        metadata.pools.iter().find(|(pool, _)| job.task == Task::Recode { pool: pool.id });
    let (kind, node, decode) = match &job.task {
        Task::Repair { node, decode, .. } => (JobKind::Repair, node.as_ref(), *decode),
        Task::Drill { node, decode, .. } => (JobKind::Drill, Some(node), *decode),
        Task::Scrub => (JobKind::Scrub, None, false),
        Task::Drain(node) => (JobKind::Drain, Some(node), false),
        Task::Rebalance => (JobKind::Rebalance, None, false),
        Task::Compact { .. } => (JobKind::Compact, None, false),
        Task::Recode { .. } => (JobKind::Recode, None, false),
        Task::Rekey => (JobKind::Rekey, None, false),
    };
    let state = match job.state {
        JobState::Queued => wire::JobState::Queued,
        JobState::Running if metadata.steering.paused => wire::JobState::Paused,
        JobState::Running => wire::JobState::Running,
        JobState::Done => wire::JobState::Done,
        JobState::Failed => wire::JobState::Failed,
        JobState::Cancelled => wire::JobState::Cancelled,
    };
    let helpers = details.helpers.iter().map(|(node, traffic)| wire::HelperTraffic {
        node: node.into(),
        helper_payload_bytes: traffic.payload_bytes,
        helper_wire_bytes: traffic.wire_bytes,
        helper_disk_bytes: traffic.disk_bytes,
        helper_metadata_bytes: traffic.metadata_bytes,
        helper_disk_requests: details.disk_requests.get(node).copied().unwrap_or(0),
    });
    let mut helpers: Vec<_> = helpers.collect();
    helpers.sort_by_cached_key(|helper| natural_order(&helper.node));
    let tally = job.tally;
    let rate = job.payload_bytes_per_second as f64;
    wire::Report {
        id: job.id,
        kind: kind.into(),
        state: state.into(),
        node: node.map(Into::into).unwrap_or_default(),
        pool: recoded.map(|(pool, _)| (&pool.name).into()).unwrap_or_default(),
        method: if decode { RepairMethod::Decode } else { RepairMethod::Auto }.into(),
        automatic: job.automatic,
        created_unix_ms: job.created_unix_ms,
        seconds: job.running_ms as f64 / 1000.0,
        rebuilt_bytes: tally.rebuilt_bytes,
        helper_payload_bytes: job.traffic.payload_bytes,
        helper_wire_bytes: job.traffic.wire_bytes,
        helper_disk_bytes: job.traffic.disk_bytes,
        helper_metadata_bytes: job.traffic.metadata_bytes,
        helper_disk_requests: job.disk_requests,
        delivery_wire_bytes: job.delivery_wire_bytes,
        rs_baseline_bytes: tally.rs_baseline_bytes,
        same_zone_bytes: job.same_zone_bytes,
        cross_zone_bytes: job.cross_zone_bytes,
        bound_ratio: tally.bound_bytes as f64 / tally.rebuilt_bytes.max(1) as f64,
        available_bound_ratio: (tally.bound_bytes + job.absence_bytes) as f64
            / tally.rebuilt_bytes.max(1) as f64,
        columns_rebuilt: tally.columns_rebuilt,
        columns_decoded: tally.columns_decoded,
        columns_failed: job.columns_failed,
        columns_moved: tally.columns_moved,
        moved_bytes: tally.moved_bytes,
        scrubbed_bytes: job.scrubbed_bytes,
        compacted_objects: job.compacted.objects,
        compacted_bytes: job.compacted.bytes,
        reclaimed_bytes: job.compacted.reclaimed_bytes,
        helpers,
        remaining_bytes: job.remaining_bytes,
        bytes_per_second: rate,
        seconds_left: (state == wire::JobState::Running && rate > 0.0)
            .then(|| job.remaining_payload_bytes as f64 / rate),
        problems: details.problems,
        lost_objects: details
            .lost_objects
            .iter()
            .map(|(pool, key)| wire::ObjectName { pool: pool.into(), key: key.into() })
            .collect(),
    }
}

pub fn is_finished(report: &wire::Report) -> bool {
    use wire::JobState::{Cancelled, Done, Failed};
    matches!(report.state(), Done | Failed | Cancelled)
}
