//! Starts the leader's background tasks when a term begins, and stops them when it ends.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_catalog::Term;
use regrow_cluster::Error;
use tokio::task::JoinSet;

use crate::files::audit;
use crate::garbage::{Collector, Trash, collect, collect_tombstones, end_uploads};
use crate::jobs::{Resources, schedule};
use crate::leader::Leader;
use crate::lifecycle::Expirer;
use crate::maintenance::Maintenance;
use crate::rewrite::trigger::Trigger;
use crate::upkeep;

const WATCH_INTERVAL: Duration = Duration::from_millis(100);

impl Maintenance {
    /// Does the leader's work whenever this coordinator has the lead. Returns only if a task panics.
    pub fn lead_when_chosen(self: Arc<Self>) -> BoxFuture<'static, Error> {
        self.watch_terms().boxed()
    }

    async fn watch_terms(self: Arc<Self>) -> Error {
        let cluster = &self.cluster;
        loop {
            // An old copy of the catalog lists files as garbage that have since been committed.
            cluster.await_check().await;
            if let Some(term) = cluster.metadata().leading() {
                tracing::info!(epoch = term.epoch, "leading");
                let mut tasks = self.start_tasks(term);
                while cluster.metadata().leading() == Some(term) {
                    let ended = tokio::time::timeout(WATCH_INTERVAL, tasks.join_next()).await;
                    if let Ok(Some(Err(panic))) = ended {
                        return Error::Panicked(panic.to_string());
                    }
                }
                tasks.shutdown().await;
                tracing::warn!(epoch = term.epoch, "no longer leading");
            }
            tokio::time::sleep(WATCH_INTERVAL).await;
        }
    }

    fn start_tasks(&self, term: Term) -> JoinSet<()> {
        let leader = Leader::new(self.cluster.clone(), self.nodes.clone(), term);
        let trash = Arc::new(Trash::new(leader.clone()));
        let collector = Arc::new(Collector::new(
            self.cluster.clone(),
            leader.catalog.clone(),
            self.survey.clone(),
        ));
        let committer = self.committer(leader.catalog.clone());
        let resources = Resources {
            collector: collector.clone(),
            leader: leader.clone(),
            network: self.network.clone(),
            trash: trash.clone(),
            survey: self.survey.clone(),
            forecast: self.forecast.clone(),
            totals: self.totals.clone(),
            settings: self.settings,
            keyring: self.keyring.clone(),
            throttle: Default::default(),
            locks: Arc::default(),
            slots: Default::default(),
            detours: Default::default(),
            repairs: Arc::default(),
        };
        let mut tasks = JoinSet::new();
        tasks.spawn(schedule(Arc::new(resources), self.queue_changed.clone()));
        tasks.spawn(collect(
            leader.clone(),
            collector,
            trash,
            self.pins.clone(),
            self.settings.delete_grace,
        ));
        tasks.spawn(collect_tombstones(leader.clone()));
        tasks.spawn(end_uploads(leader.clone(), committer.clone(), self.settings));
        let day = self.settings.lifecycle_day;
        tasks.spawn(Expirer { leader: leader.clone(), committer: committer.clone(), day }.run());
        tasks.spawn(upkeep::move_horizon(leader.clone(), self.settings.trusts_clock));
        if self.settings.automatic_compaction {
            let trigger = Trigger {
                leader: leader.clone(),
                survey: self.survey.clone(),
                settings: self.settings,
            };
            tasks.spawn(trigger.run());
        }
        tasks.spawn(audit::take_inventories(leader.clone()));
        tasks.spawn(audit::recheck_losses(leader.clone(), self.survey.clone()));
        tasks.spawn(upkeep::replicate_records(leader.clone(), committer));
        tasks.spawn(upkeep::await_unheard(leader.clone()));
        tasks.spawn(upkeep::remember_deaths(leader));
        tasks
    }
}
