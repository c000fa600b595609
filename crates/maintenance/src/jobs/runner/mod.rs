//! Runs one job from its start to its last report.

mod account;
mod agenda;
mod copying;
mod drain;
mod inspect;
mod passes;
mod rekey;
mod rewrite;
mod state;

use std::sync::Arc;

use regrow_catalog::rows::{Job, JobState, Task};
use regrow_cluster::{Error, Result};
use state::{Runner, SAVE_INTERVAL};
use tokio_util::sync::CancellationToken;

use super::progress::Progress;
use super::resources::Resources;
use super::worker::Worker;

/// Runs `job` to its end, and returns its last report. An error leaves it in the queue.
pub async fn run(resources: Arc<Resources>, job: Job, cancel: CancellationToken) -> Result<Job> {
    let catalog = &resources.leader.catalog;
    let id = job.id;
    let task = job.task.clone();
    let automatic = job.automatic;
    tracing::info!(job = id, ?task, automatic, "job started");
    let progress = Progress::new(
        Job { state: JobState::Running, ..job },
        catalog.job_details(id).await?,
        resources.network.connect(regrow_segment::User::Job),
        resources.totals.clone(),
    );
    let (decode, pool) = match task {
        Task::Repair { decode, pool, .. } | Task::Drill { decode, pool, .. } => (decode, pool),
        _ => (false, None),
    };
    let worker = Arc::new(Worker {
        loads: Default::default(),
        resources: resources.clone(),
        job: id,
        progress,
        cancel,
        decode,
        pool,
    });
    let mut runner = Runner::new(&worker, task, automatic);

    let finished = CancellationToken::new();
    let keep_saving = async {
        while !finished.is_cancelled() {
            worker.progress.save(catalog, &[]).await?;
            finished.run_until_cancelled(tokio::time::sleep(SAVE_INTERVAL)).await;
        }
        Ok::<_, Error>(())
    };
    let work = async {
        let _then_stop_saving = finished.clone().drop_guard();
        match runner.task {
            Task::Compact { .. } | Task::Recode { .. } => runner.rewrite().await,
            Task::Rekey => runner.rekey().await,
            _ => runner.run().await,
        }
    };
    let (complete, saved) = tokio::join!(work, keep_saving);
    let complete = saved.and(complete)?;

    let state = if worker.cancel.is_cancelled() {
        JobState::Cancelled
    } else if complete {
        JobState::Done
    } else {
        JobState::Failed
    };
    worker.progress.update(|job| {
        job.state = state;
        job.remaining_bytes = 0;
        job.remaining_payload_bytes = 0;
    });
    resources.survey.invalidate();
    worker.progress.save(catalog, &[]).await?;
    catalog.trim_jobs().await?;
    let job = worker.progress.update(|job| job.clone());
    tracing::info!(
        job = id,
        ?state,
        columns_rebuilt = job.tally.columns_rebuilt,
        columns_failed = job.columns_failed,
        helper_payload_bytes = job.traffic.payload_bytes,
        "job ended"
    );
    Ok(job)
}
