//! One schedule: the cluster, and the queue of tasks that takes it from faults to convergence.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt::Debug;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use parking_lot::{MappedRwLockWriteGuard, Mutex, RwLock, RwLockWriteGuard};
use regrow_catalog::rows::{self, Change, Duty, Job, Pool, Record, Subject};
use regrow_catalog::store::MemoryStore;
use regrow_catalog::{Catalog, Result};
use regrow_types::{ClusterId, DiskId, PoolId, PoolName, RecordId};

use crate::check::{self, History};
use crate::disk::Disk;
use crate::network::LateCall;
use crate::process::Process;
use crate::time::{Time, ms};
use crate::{deletions, faults, goal};

const FAULTY_TIME: Duration = ms(20_000);
const HEALING_TIME: Duration = ms(90_000);
const SCRUB_INTERVAL: Duration = ms(15_000);

/// A safeguard that is left out, to show that the checks notice.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Flaw {
    /// A rebuilt column is deleted while its move can still be committed.
    PendingIsTrash,
    /// Nodes carry out the orders for a record as they arrive.
    UnorderedRecords,
    /// The trash of a node that is away is taken to be deleted.
    TrashDroppedUnseen,
    /// The moves of a job that was cut short are never given up.
    LooseMoves,
    /// All trash is deleted, whatever has become of the files in its place.
    NoGate,
    /// The gate takes the catalog's word for the column in place.
    PlacedIsIntact,
    /// A column that was once thought lost is never read again.
    LossIsFinal,
    /// What a heartbeat says of the disk is ignored.
    HeardIsHealthy,
    /// Nodes are not called to see whether they answer.
    HeardIsReachable,
}

struct Task {
    /// It stops and ends with its process.
    owner: Option<Rc<Process>>,
    future: LocalBoxFuture<'static, ()>,
}

pub struct World {
    pub time: Time,
    pub store: Arc<MemoryStore>,
    /// With no delays and no faults.
    pub catalog: Catalog,
    pub data_columns: usize,
    pub parity_columns: usize,
    pub pool: Pool,
    pub job: Job,
    pub flaw: Option<Flaw>,
    pub disks: Arc<RwLock<BTreeMap<DiskId, Disk>>>,
    pub late_calls: Arc<Mutex<Vec<LateCall>>>,
    pub history: RefCell<History>,
    tasks: RefCell<BTreeMap<(Duration, u64), Task>>,
    queued: Cell<u64>,
    counts: RefCell<BTreeMap<&'static str, u64>>,
    verbose: bool,
}

/// The answer of a call on [`World::catalog`].
pub fn at_once<T>(call: impl Future<Output = Result<T>>) -> T {
    call.now_or_never().expect("a store in memory never waits").unwrap()
}

impl World {
    /// Panics at a violation. Returns how often each kind of event happened.
    pub fn run(seed: u64, flaw: Option<Flaw>, verbose: bool) -> BTreeMap<&'static str, u64> {
        let world = Rc::new(Self::new(seed, flaw, verbose));
        let zones = world.time.pick(&[&[""][..], &["a", "b", "c"]]);
        for number in 0..world.data_columns + world.parity_columns + 2 {
            let row = world.add_disk(&format!("n{number}"), zones[number % zones.len()]);
            at_once(world.catalog.admit_node(&row));
        }
        world.spawn(None, faults::inflict(world.clone()));
        world.run_until(FAULTY_TIME);

        world.time.calm_down();
        world.note("healed", ());
        let mut now = FAULTY_TIME;
        loop {
            now += ms(1000);
            world.run_until(now);
            // Tasks without an owner are faults that have yet to end, and messages on their way.
            let quiet = world.tasks.borrow().values().all(|task| task.owner.is_some());
            if quiet {
                goal::remove_lost_objects(&world);
            }
            match goal::converged(&world) {
                Ok(()) if quiet && !goal::remove_strays(&world) => break,
                why => assert!(now < FAULTY_TIME + HEALING_TIME, "it does not converge: {why:?}"),
            }
            if now.as_secs().is_multiple_of(SCRUB_INTERVAL.as_secs()) {
                world.disks.write().values_mut().for_each(Disk::scrub);
            }
        }
        // They hold the world.
        drop(world.tasks.take());
        world.counts.borrow_mut().insert("steps", world.queued.get());
        world.counts.take()
    }

    fn new(seed: u64, flaw: Option<Flaw>, verbose: bool) -> Self {
        let time = Time::new(seed);
        let store = Arc::new(MemoryStore::default());
        let (data_columns, parity_columns) = time.pick(&[(2, 2), (3, 2), (2, 3)]);
        let catalog = Catalog::new(store.clone());
        let pool = Record {
            id: RecordId(time.id()),
            revision: 0,
            copies: parity_columns as u8 + 1,
            subject: Subject::Pool(PoolName::default()),
            change: Change::Pool { id: PoolId(time.id()), code: Vec::new() },
        };
        at_once(catalog.found(ClusterId::default(), &pool));
        let pool = at_once(catalog.pool(&PoolName::default()));
        let job = at_once(catalog.queue_job(&rows::Task::Rebalance, true, 0));
        let (disks, late_calls, history, tasks, queued, counts) = Default::default();
        Self {
            time,
            store,
            catalog,
            data_columns,
            parity_columns,
            pool,
            job,
            flaw,
            disks,
            late_calls,
            history,
            tasks,
            queued,
            counts,
            verbose,
        }
    }

    pub fn add_disk(&self, name: &str, zone: &str) -> rows::Node {
        let row = rows::Node {
            disk: DiskId(self.time.id()),
            name: name.parse().unwrap(),
            url: String::new(),
            zone: zone.parse().unwrap(),
            dead: false,
            replaced: false,
            duty: Duty::Active,
        };
        let disk =
            Disk::new(row.clone(), self.time.clone(), self.flaw != Some(Flaw::UnorderedRecords));
        self.disks.write().insert(row.disk, disk);
        row
    }

    pub fn disk(&self, id: DiskId) -> MappedRwLockWriteGuard<'_, Disk> {
        RwLockWriteGuard::map(self.disks.write(), |disks| disks.get_mut(&id).unwrap())
    }

    pub fn note(&self, event: &'static str, details: impl Debug) {
        *self.counts.borrow_mut().entry(event).or_default() += 1;
        if self.verbose {
            eprintln!("{:?} {event}: {details:?}", self.time.now());
        }
    }

    pub fn spawn(&self, owner: Option<&Rc<Process>>, future: impl Future<Output = ()> + 'static) {
        self.queue(self.time.now(), Task { owner: owner.cloned(), future: future.boxed_local() });
    }

    /// Does something later, whatever becomes of the coordinators.
    pub fn after(self: &Rc<Self>, pause: Duration, action: impl FnOnce(&Rc<Self>) + 'static) {
        let world = self.clone();
        self.spawn(None, async move {
            world.time.sleep(pause).await;
            action(&world);
        });
    }

    fn queue(&self, at: Duration, task: Task) {
        self.tasks.borrow_mut().insert((at, self.queued.replace(self.queued.get() + 1)), task);
    }

    fn delay(self: &Rc<Self>, call: LateCall) {
        self.note("call delayed", call.disk);
        self.after(ms(self.time.below(8000)), move |world| {
            let mut disk = world.disk(call.disk);
            if disk.run == call.run {
                (call.request)(&mut disk);
            }
        });
    }

    fn run_until(self: &Rc<Self>, end: Duration) {
        let mut checked = (0, 0, 0);
        while self.time.now() < end {
            let ((now, _), mut task) = self.tasks.borrow_mut().pop_first().unwrap();
            self.time.advance_to(now);
            self.disks.write().values_mut().for_each(|disk| disk.note_condition(now));
            match &task.owner {
                Some(owner) if owner.crashed.get() => {}
                Some(owner) if owner.frozen_until.get() > now => {
                    self.queue(owner.frozen_until.get(), task)
                }
                _ => {
                    if task.future.poll_unpin(&mut Context::from_waker(Waker::noop())).is_pending()
                    {
                        self.queue(self.time.take_alarm(), task);
                    }
                    self.late_calls.lock().drain(..).for_each(|call| self.delay(call));
                }
            }
            // Only a restart both adds and removes files.
            let runs: u64 = self.disks.read().values().map(|disk| disk.run).sum();
            let files: usize = self.disks.read().values().map(|disk| disk.files.len()).sum();
            let state = (at_once(self.catalog.revision()), files, runs);
            if std::mem::replace(&mut checked, state) != state {
                deletions::check(self);
                check::invariants(self);
            }
        }
    }
}
