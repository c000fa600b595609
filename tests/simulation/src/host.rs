//! One run of one coordinator: the product's own parts, on a runtime whose clock the schedule moves.
//!
//! A coordinator that is paused is not run, and one that crashes is dropped.

use std::any::Any;
use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::FutureExt;
use parking_lot::Mutex;
use regrow_catalog::Catalog;
use regrow_cluster::Cluster;
use regrow_cluster::detector::Timing;
use regrow_cluster::disk::Condition;
use regrow_coordinator::{Parts, Settings};
use regrow_maintenance::totals::FIGURES;
use regrow_objects::MasterKeys;
use regrow_types::DiskId;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::watch;
use tokio::time::sleep;

use crate::flaw::Flaw;
use crate::store::Link;
use crate::time::ms;
use crate::vault;
use crate::wire::Wire;
use crate::world::World;

pub const TIMING: Timing = Timing::new(ms(3000));

pub struct Host {
    pub process: Arc<Process>,
    pub frozen_until: Duration,
    /// How often its clock has leapt, by a fault or after a pause.
    pub leaps: u32,
    /// What its clock has yet to catch up with.
    leap: Duration,
    runtime: Runtime,
}

/// What the tasks on a host share.
pub struct Process {
    pub world: Arc<World>,
    pub wire: Wire,
    pub link: Arc<Link>,
    /// They are there once it has joined the cluster.
    pub parts: OnceLock<Arc<Parts>>,
    tasks: Handle,
    panic: Mutex<Option<Box<dyn Any + Send>>>,
}

impl Host {
    pub fn start(world: &Arc<World>, number: usize) -> Self {
        let runtime =
            Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let process = Arc::new(Process {
            world: world.clone(),
            wire: Wire { world: world.clone(), host: number },
            link: Link::new(world),
            parts: OnceLock::new(),
            tasks: runtime.handle().clone(),
            panic: Mutex::default(),
        });
        process.spawn(process.clone().run());
        Self { process, frozen_until: Duration::ZERO, leaps: 0, leap: Duration::ZERO, runtime }
    }

    pub fn jump_clock(&mut self, length: Duration) {
        self.leap += length;
    }

    /// Runs it for `step` of true time, unless it is paused. Panics if one of its tasks has.
    pub fn step(&mut self, step: Duration) {
        if self.process.world.time.now() < self.frozen_until {
            self.leap += step;
            return;
        }
        let leap = std::mem::take(&mut self.leap);
        self.leaps += u32::from(!leap.is_zero());
        self.runtime.block_on(async {
            if !leap.is_zero() {
                tokio::time::advance(leap).await;
            }
            sleep(step).await;
        });
        if let Some(panic) = self.process.panic.lock().take() {
            resume_unwind(panic);
        }
    }
}

impl Drop for Host {
    /// Counts what its jobs have done, by the product's own totals.
    fn drop(&mut self) {
        let Some(parts) = self.process.parts.get() else { return };
        for sums in parts.maintenance.totals.read() {
            for ((figure, ..), sum) in FIGURES.into_iter().zip(sums.figures) {
                match figure {
                    "columns_rebuilt" => self.process.world.count("column rebuilt", sum),
                    "compacted_objects" => self.process.world.count("object compacted", sum),
                    "columns_moved" => self.process.world.count("column moved", sum),
                    _ => {}
                }
            }
        }
    }
}

impl Process {
    /// Starts a task whose panic ends the schedule.
    pub fn spawn(self: &Arc<Self>, task: impl Future<Output = ()> + Send + 'static) {
        let process = self.clone();
        self.tasks.spawn(async move {
            if let Err(panic) = AssertUnwindSafe(task).catch_unwind().await {
                process.panic.lock().get_or_insert(panic);
            }
        });
    }

    async fn run(self: Arc<Self>) {
        let time = self.world.time.clone();
        let settings = Settings {
            automatic_repair: true,
            automatic_compaction: true,
            batch_objects: 256,
            upload_expiry: Duration::MAX,
            stall_timeout: Duration::from_secs(600),
            rebuild_on_target: time.below(2) == 0,
            delete_grace: ms(500),
            // So that a segment is one stripe of the smallest size.
            segment_bytes: 1,
            wide_from_bytes: (time.below(2) == 0).then_some(1),
            memory_bytes: 64 << 20,
            lifecycle_day: vault::DAY,
            trusts_clock: false,
        };

        let cluster = loop {
            let catalog = Catalog::new(self.link.clone());
            match Cluster::join(catalog, None, TIMING, time.clone()).await {
                Ok(cluster) => break cluster,
                // It exits, and is started again.
                Err(_) => self.link.expire_sessions(ms(1000)),
            }
            sleep(ms(200)).await;
        };
        let parts = Parts::new(
            cluster,
            Arc::new(self.wire.clone()),
            settings,
            Default::default(),
            &std::env::temp_dir(),
        );
        self.load_keys(&parts);
        let mut tasks = parts.start(watch::Sender::new(true));
        self.parts.get_or_init(|| parts.clone());
        self.spawn(self.clone().start_heartbeats(parts));
        panic!("the coordinator has halted: {:?}", tasks.join_next().await);
    }

    pub fn load_keys(&self, parts: &Parts) {
        let numbers = (0..self.world.master_keys.load(Ordering::Relaxed)).rev();
        let lines = String::from_iter(numbers.map(|number| format!("k{number} {number:064x}\n")));
        parts.set_master_keys(MasterKeys::parse(&lines));
    }

    async fn start_heartbeats(self: Arc<Self>, parts: Arc<Parts>) {
        let mut beating = BTreeSet::new();
        loop {
            for disk in self.world.mounted() {
                if beating.insert(disk) {
                    self.spawn(self.clone().send_heartbeats(parts.clone(), disk));
                }
            }
            sleep(TIMING.heartbeat_interval()).await;
        }
    }

    async fn send_heartbeats(self: Arc<Self>, parts: Arc<Parts>, id: DiskId) {
        let world = &self.world;
        let host = self.wire.host;
        loop {
            let sent = world.time.now();
            let condition = world.disk(id).condition(host, sent);
            if let Some(condition) = condition {
                let said = if world.flaw == Some(Flaw::HeardIsHealthy) {
                    Condition::Up
                } else {
                    condition
                };
                let heartbeat = world.disk(id).heartbeat(said);
                let session = heartbeat.session;
                let answer = parts.hear(heartbeat).await;
                if world.time.now() > sent {
                    world.disk(id).past.seen_from[host].note_gap();
                }
                if let Ok(Some(fence)) = answer {
                    let mut disk = world.disk(id);
                    let sight = &mut disk.past.seen_from[host];
                    sight.last_heard = sent;
                    // An admission takes a while, and ends by believing the heartbeat that began it.
                    if world.time.now() > sent {
                        sight.credit(world.time.now(), condition);
                    }
                    if disk.identity().session == session {
                        disk.adopt(fence).ok();
                    }
                }
            }
            sleep(TIMING.heartbeat_interval()).await;
        }
    }
}
