//! Starts compactions unasked.

use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use regrow_catalog::rows::{Job, JobState, Task};
use regrow_cluster::Result;
use regrow_cluster::listing::paged;
use regrow_types::BlobId;
use tokio::time::Instant;

use super::backlog::{Backlog, Goal};
use crate::leader::Leader;
use crate::settings::Settings;
use crate::survey::Survey;

/// How often every deleted byte is removed from the packs, however little that gains.
const SWEEP_INTERVAL_MS: u64 = 7 * 24 * 3600 * 1000;
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// The pause after a compaction that has failed or was cancelled grows up to this.
const LONGEST_BACKOFF: Duration = Duration::from_secs(600);
/// It rests this many times as long as it has looked.
const REST_FACTOR: u32 = 20;

pub struct Trigger {
    pub leader: Leader,
    pub survey: Arc<Survey>,
    pub settings: Settings,
}

impl Trigger {
    pub async fn run(self) {
        // By then the old files of the last compaction have gone.
        let usual_pause = (2 * self.settings.delete_grace).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        let mut pause = usual_pause;
        let mut backoff = usual_pause;
        let mut after = None;
        loop {
            tokio::time::sleep(pause).await;
            let started = Instant::now();
            let queued = self.queue_if_due(&mut after).await;
            pause = usual_pause.max(REST_FACTOR * started.elapsed());
            match queued {
                Ok(None) => {}
                Ok(Some(job)) => {
                    let state = self.await_end(job.id).await;
                    if state == JobState::Done && job.task == (Task::Compact { thorough: true }) {
                        // If this fails, the sweep is only repeated.
                        self.leader.catalog.set_swept(job.created_unix_ms).await.ok();
                    }
                    backoff = match state {
                        JobState::Done => usual_pause,
                        JobState::Cancelled => LONGEST_BACKOFF,
                        _ => (2 * backoff).min(LONGEST_BACKOFF),
                    };
                    pause = pause.max(backoff);
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot look for work for a compaction");
                    pause = usual_pause;
                }
            }
        }
    }

    /// Each look goes on `after` the blobs of the one before.
    async fn queue_if_due(&self, after: &mut Option<BlobId>) -> Result<Option<Job>> {
        let Leader { cluster, catalog, .. } = &self.leader;
        let queue = catalog.queue().await?;
        let is_queued = queue
            .iter()
            .any(|(job, _)| matches!(job.task, Task::Compact { .. } | Task::Recode { .. }));
        let is_repair_due =
            self.settings.automatic_repair && self.survey.summary().await?.repairable > 0;
        if is_queued || is_repair_due {
            return Ok(None);
        }
        let now = cluster.unix_ms();
        let swept = catalog.swept_unix_ms().await?;
        // A clock that has gone back only makes the sweep early.
        let thorough = swept.is_some_and(|swept| swept.abs_diff(now) >= SWEEP_INTERVAL_MS);
        let mut backlog =
            Backlog::find(cluster, self.settings, Goal::upkeep(self.settings, thorough), *after)
                .await?;
        *after = backlog.bounds.1;
        let needs_sweep = thorough && backlog.bounds != (None, None);
        catalog.set_tidy(&backlog.tidy).await?;
        backlog.keep_possible(cluster);
        let mut job = None;
        if backlog.has_work() || needs_sweep || self.has_other_work(thorough).await? {
            job = Some(catalog.queue_job(&Task::Compact { thorough }, true, now).await?);
        }
        let is_first_look = swept.is_none() && !catalog.is_blank().await?;
        if (thorough && job.is_none()) || is_first_look {
            catalog.set_swept(now).await?;
        }
        Ok(job)
    }

    /// Whether entries are to be moved without their data.
    async fn has_other_work(&self, thorough: bool) -> Result<bool> {
        let catalog = &self.leader.catalog;
        let mut thinned = paged(|after| catalog.thinned_records(after), |(id, _)| *id);
        while let Some((record, is_much)) = thinned.try_next().await? {
            if (is_much || thorough)
                && !catalog.entries_in_force(record, |_| true).await?.is_empty()
            {
                return Ok(true);
            }
        }
        Ok(!catalog.relocations().await?.is_empty())
    }

    async fn await_end(&self, id: u64) -> JobState {
        loop {
            tokio::time::sleep(SHORTEST_PAUSE).await;
            match self.leader.catalog.job(id).await {
                Ok(Some(job)) if job.state.is_finished() => return job.state,
                Ok(None) => return JobState::Done,
                Ok(Some(_)) | Err(_) => {}
            }
        }
    }
}
