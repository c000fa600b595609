//! What the `Admin` service does about jobs beyond passing a call on.

use std::sync::Arc;
use std::time::Duration;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use regrow_catalog::rows::Task;
use regrow_cluster::{Cluster, Error, Result};
use regrow_maintenance::Maintenance;
use regrow_proto::{RepairMethod, Report, StartRepairRequest};
use regrow_types::Invalid;

use crate::status::jobs::{is_finished, read};

const WATCH_INTERVAL: Duration = Duration::from_millis(200);
/// The first looks come sooner, so that a short job is not reported late.
const FIRST_WATCH_INTERVAL: Duration = Duration::from_millis(10);
/// How long a cancel waits for the job to end, before it answers with the job still running.
const CANCEL_WAIT: Duration = Duration::from_secs(10);

pub async fn repair_task(cluster: &Cluster, request: StartRepairRequest) -> Result<Task> {
    let method = RepairMethod::try_from(request.method)
        .map_err(|_| Invalid(format!("there is no repair method {}", request.method)))?;
    let node = match &request.node[..] {
        "" => None,
        name => Some(cluster.node_named(name).await?),
    };
    let pool = match &request.pool[..] {
        "" => None,
        name => Some(cluster.pool(&name.parse()?).await?.id),
    };
    let decode = method == RepairMethod::Decode;
    if !request.drill {
        return Ok(Task::Repair { node, pool, decode });
    }
    let node = node.ok_or_else(|| Invalid("a drill needs a node".to_owned()))?;
    Ok(Task::Drill { node, pool, decode, revision: cluster.catalog.revision().await? })
}

pub async fn cancel(cluster: &Arc<Cluster>, maintenance: &Maintenance, id: u64) -> Result<Report> {
    cluster.ready().await?;
    let mut last = read(cluster, id).await?;
    maintenance.cancel_job(id).await?;
    let mut reports =
        watch(cluster.clone(), id).take_until(Box::pin(tokio::time::sleep(CANCEL_WAIT)));
    while let Some(report) = reports.try_next().await? {
        last = report;
    }
    Ok(last)
}

/// A job's reports, up to its last.
pub fn watch(cluster: Arc<Cluster>, id: u64) -> BoxStream<'static, Result<Report>> {
    let next = move |pause: Option<Duration>| {
        let cluster = cluster.clone();
        async move {
            let Some(pause) = pause else { return Ok::<_, Error>(None) };
            tokio::time::sleep(pause).await;
            let report = read(&cluster, id).await?;
            let is_running = !is_finished(&report);
            let next_pause = (pause * 2).clamp(FIRST_WATCH_INTERVAL, WATCH_INTERVAL);
            Ok(Some((report, is_running.then_some(next_pause))))
        }
    };
    stream::try_unfold(Some(Duration::ZERO), next).boxed()
}
