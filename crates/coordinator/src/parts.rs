//! Wires the parts of a coordinator together. It opens no port and no file, so a simulation runs it too.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_cluster::{Cluster, Error, Heartbeat, Result, admission, probe, session};
use regrow_maintenance::Maintenance;
use regrow_objects::{Keyring, MasterKeys, Objects, Pins, Spools, publish_pins};
use regrow_segment::{Network, User};
use regrow_types::Fence;
use tokio::sync::watch;
use tokio::task::JoinSet;

/// What the operator has chosen for the data path and the jobs.
#[derive(Debug, Clone, Copy)]
pub struct Settings {
    pub automatic_repair: bool,
    pub automatic_compaction: bool,
    pub rebuild_on_target: bool,
    /// How long the columns of a deleted or overwritten version stay.
    pub delete_grace: Duration,
    pub segment_bytes: u64,
    /// `None` leaves it to each code.
    pub wide_from_bytes: Option<u64>,
    /// For the buffers of puts and gets.
    pub memory_bytes: u64,
    /// The most small puts, or deletes, that share their writes.
    pub batch_objects: usize,
    /// How long an upload in parts may get none.
    pub upload_expiry: Duration,
    /// How long a client may send or take nothing.
    pub stall_timeout: Duration,
    /// The length of a day in lifecycle rules.
    pub lifecycle_day: Duration,
    /// Whether a jump of the clock is believed at once.
    pub trusts_clock: bool,
}

pub struct Parts {
    pub cluster: Arc<Cluster>,
    pub objects: Arc<Objects>,
    pub maintenance: Arc<Maintenance>,
    network: Arc<dyn Network>,
    pins: Pins,
}

impl Parts {
    pub fn new(
        cluster: Arc<Cluster>,
        network: Arc<dyn Network>,
        settings: Settings,
        spools: Spools,
        scratch: &Path,
    ) -> Arc<Self> {
        let Settings {
            automatic_repair,
            rebuild_on_target,
            delete_grace,
            segment_bytes,
            wide_from_bytes,
            memory_bytes,
            automatic_compaction,
            batch_objects,
            upload_expiry,
            stall_timeout,
            lifecycle_day,
            trusts_clock,
        } = settings;
        let keyring = Keyring::default();
        let nodes = network.connect(User::Clients);
        let pins = Pins::default();
        let settings = regrow_objects::Settings {
            segment_bytes,
            memory_bytes,
            delete_grace,
            batch_objects,
            stall_timeout,
        };
        let objects = Objects::new(
            cluster.clone(),
            nodes.clone(),
            pins.clone(),
            settings,
            spools,
            keyring.clone(),
        );
        let settings = regrow_maintenance::Settings {
            automatic_repair,
            automatic_compaction,
            segment_bytes,
            wide_from_bytes,
            upload_expiry,
            lifecycle_day,
            trusts_clock,
            rebuild_on_target,
            delete_grace,
        };
        let maintenance = Maintenance::new(
            cluster.clone(),
            network.clone(),
            nodes,
            pins.clone(),
            keyring,
            settings,
            scratch,
        );
        Arc::new(Self { cluster, objects, maintenance, network, pins })
    }

    /// The other coordinators hear which they are.
    pub fn set_master_keys(&self, keys: MasterKeys) {
        let (masters, first_master) = (keys.masters(), keys.first_master());
        self.objects.keyring.replace(keys);
        self.cluster.introduce(|own| (own.masters, own.first_master) = (masters, first_master));
    }

    /// Starts the background tasks. One ends only if the coordinator cannot go on. `serving` says
    /// whether clients should come here.
    pub fn start(&self, serving: watch::Sender<bool>) -> JoinSet<Error> {
        let cluster = || self.cluster.clone();
        let delete_grace = self.maintenance.settings.delete_grace;
        let mut tasks = JoinSet::new();
        tasks.spawn(session::keep_time(cluster()).boxed());
        tasks.spawn(session::keep_fresh(cluster(), serving).boxed());
        tasks.spawn(probe::keep_calling(cluster(), self.network.clone()).boxed());
        tasks.spawn(publish_pins(cluster(), self.pins.clone(), delete_grace).boxed());
        tasks.spawn(self.maintenance.clone().lead_when_chosen());
        tasks
    }

    /// Takes a heartbeat. Returns the fence for the node to note, or `None` if it is not admitted.
    pub fn hear(&self, heartbeat: Heartbeat) -> BoxFuture<'_, Result<Option<Fence>>> {
        let survey = self.maintenance.survey.clone();
        let lacks_data = async move { survey.has_unavailable().await };
        admission::hear(&self.cluster, &self.network, heartbeat, lacks_data).boxed()
    }
}
