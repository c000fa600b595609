//! What a coordinator's maintenance keeps from one term to the next, and the queue of jobs.
//!
//! Jobs go through the catalog, so any coordinator can take an operator's request for one.

use std::path::Path;
use std::sync::Arc;

use regrow_catalog::Catalog;
use regrow_catalog::rows::{Steering, Task};
use regrow_cluster::{Cluster, Result, unix_ms};
use regrow_objects::records::Committer;
use regrow_objects::{Keyring, Pins};
use regrow_segment::{Network, Nodes};
use tokio::sync::Notify;

use crate::exposure::Exposure;
use crate::files::Disks;
use crate::jobs::totals::Totals;
use crate::rewrite::Forecast;
use crate::settings::Settings;
use crate::survey::Survey;

pub struct Maintenance {
    pub survey: Arc<Survey>,
    pub forecast: Arc<Forecast>,
    pub exposure: Arc<Exposure>,
    pub totals: Arc<Totals>,
    pub settings: Settings,
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) network: Arc<dyn Network>,
    /// For everything but the transfers of jobs, which have connections of their own.
    pub(crate) nodes: Arc<dyn Nodes>,
    pub(crate) pins: Pins,
    /// Only a rekey uses it.
    pub(crate) keyring: Keyring,
    /// Where a recovery sorts what it finds.
    pub(crate) scratch: Arc<Path>,
    /// Tells the scheduler, if it runs here, that the queue has changed.
    pub(crate) queue_changed: Arc<Notify>,
}

impl Maintenance {
    pub fn new(
        cluster: Arc<Cluster>,
        network: Arc<dyn Network>,
        nodes: Arc<dyn Nodes>,
        pins: Pins,
        keyring: Keyring,
        settings: Settings,
        scratch: &Path,
    ) -> Arc<Self> {
        Arc::new(Self {
            survey: Arc::new(Survey::new(cluster.clone())),
            forecast: Arc::new(Forecast::new(cluster.clone(), settings)),
            exposure: Arc::new(Exposure::new(cluster.clone())),
            totals: Arc::default(),
            settings,
            cluster,
            network,
            nodes,
            pins,
            keyring,
            scratch: scratch.into(),
            queue_changed: Arc::default(),
        })
    }

    /// The disks, as the current leader may order them about.
    pub(crate) fn disks(&self) -> Disks<'_> {
        Disks {
            cluster: &self.cluster,
            nodes: &*self.nodes,
            epoch: self.cluster.metadata().term.epoch,
        }
    }

    /// Returns the job's id.
    pub async fn queue_job(&self, task: &Task) -> Result<u64> {
        self.cluster.ready().await?;
        let job = self.cluster.catalog.queue_job(task, false, unix_ms()).await?;
        self.queue_changed.notify_one();
        Ok(job.id)
    }

    pub(crate) fn committer(&self, catalog: Catalog) -> Committer {
        Committer::new(
            self.cluster.clone(),
            catalog,
            self.nodes.clone(),
            self.settings.delete_grace,
        )
    }

    /// Returns before the job has ended.
    pub async fn cancel_job(&self, id: u64) -> Result<()> {
        self.cluster.catalog.request_cancel(id).await?;
        self.queue_changed.notify_one();
        Ok(())
    }

    /// Pauses, resumes or limits all jobs. `None` leaves a setting as it is.
    pub async fn steer(
        &self,
        paused: Option<bool>,
        limit_bytes_per_second: Option<u64>,
    ) -> Result<Steering> {
        self.cluster.ready().await?;
        let steering = self.cluster.catalog.steer(paused, limit_bytes_per_second).await?;
        self.cluster.refresh().await?;
        Ok(steering)
    }
}
