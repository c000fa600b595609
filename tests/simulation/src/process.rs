//! One run of one coordinator: what it believes of the cluster.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use regrow_catalog::rows::{self, Baseline};
use regrow_catalog::{Catalog, Result, Term};
use regrow_coordinator::decide::admission::{Admission, admit};
use regrow_coordinator::decide::detector::{Detector, Evidence, Timing};
use regrow_coordinator::decide::disk::Condition;
use regrow_coordinator::decide::{Node, Roster, Space};
use regrow_types::{DiskId, Fence, SessionId};

use crate::disk::Disk;
use crate::network::Wire;
use crate::store::Link;
use crate::time::ms;
use crate::world::{Flaw, World};
use crate::{clients, duties, margin};

pub const TIMING: Timing = Timing { dead_after: ms(3000) };

pub struct Process {
    pub world: Rc<World>,
    pub wire: Wire,
    pub link: Arc<Link>,
    pub catalog: Catalog,
    pub crashed: Cell<bool>,
    pub frozen_until: Cell<Duration>,
    /// How far its clock is ahead.
    pub skew: Cell<Duration>,
    pub session: Cell<SessionId>,
    pub term: Cell<Option<Term>>,
    pub rows: RefCell<Vec<rows::Node>>,
    /// When it last began a reading of those that succeeded.
    pub refreshed: Cell<Duration>,
    pub detector: RefCell<Detector>,
    /// The run and the findings of each admitted node, as last heard.
    pub stamps: RefCell<BTreeMap<DiskId, (u64, u64)>>,
    fence: Cell<Fence>,
}

impl Process {
    pub fn start(world: &Rc<World>, host: usize) -> Rc<Self> {
        let link = Arc::new(Link {
            store: world.store.clone(),
            time: world.time.clone(),
            cut_until: Default::default(),
        });
        let process = Rc::new(Self {
            world: world.clone(),
            wire: Wire {
                time: world.time.clone(),
                disks: world.disks.clone(),
                late_calls: world.late_calls.clone(),
                host,
                roster: Default::default(),
            },
            catalog: Catalog::new(link.clone()),
            link,
            session: Cell::new(SessionId(world.time.id())),
            detector: RefCell::new(Detector::new(TIMING)),
            crashed: Cell::default(),
            frozen_until: Cell::default(),
            skew: Cell::default(),
            term: Cell::default(),
            rows: RefCell::default(),
            refreshed: Cell::default(),
            stamps: RefCell::default(),
            fence: Cell::default(),
        });
        world.spawn(Some(&process), process.clone().keep_time());
        world.spawn(Some(&process), process.clone().keep_fresh());
        world.spawn(Some(&process), clients::serve(process.clone()));
        duties::spawn(&process);
        process
    }

    pub fn clock(&self) -> Duration {
        self.world.time.now() + self.skew.get()
    }

    pub fn roster(&self) -> Arc<Roster> {
        self.wire.roster.lock().clone()
    }

    pub async fn fence(&self) -> Result<Fence> {
        let Baseline { epoch, revision } = self.catalog.progress().await?;
        Ok(Fence { epoch, revision, ..Fence::default() })
    }

    async fn keep_fresh(self: Rc<Self>) {
        loop {
            self.refresh().await.ok();
            self.world.time.sleep(ms(800)).await;
        }
    }

    async fn refresh(&self) -> Result<()> {
        let world = &self.world;
        let catalog = &self.catalog;
        if !catalog.is_open(self.session.get()).await? {
            self.session.set(SessionId(world.time.id()));
            catalog.open_session(self.session.get()).await?;
        }
        let term = catalog.contend(self.session.get()).await?;
        let own = Some(term).filter(|term| term.session == self.session.get());
        if self.term.replace(own) != own && own.is_some() {
            world.note("term begun", (self.wire.host, term));
        }
        self.fence.set(Fence {
            epoch: term.epoch,
            revision: catalog.revision().await?,
            ..Fence::default()
        });
        let began = world.time.now();
        let rows: Vec<_> = catalog.nodes().await?.into_iter().map(|node| node.row).collect();
        let serving = || rows.iter().filter(|row| !row.replaced);
        self.detector.borrow_mut().watch(&rows);
        self.stamps.borrow_mut().retain(|disk, _| serving().any(|row| row.disk == *disk));
        self.rows.replace(rows.clone());
        self.refreshed.set(began);
        self.publish();

        let is_new = |disk: &&Disk| {
            disk.answers(self.wire.host, world.time.now())
                && self.stamps.borrow().get(&disk.row.disk).is_none_or(|stamp| stamp.0 != disk.run)
        };
        let arrivals: Vec<_> = (world.disks.read().values().filter(is_new))
            .map(|disk| (disk.row.clone(), disk.seen, disk.run))
            .collect();
        for (row, seen, run) in arrivals {
            let cluster = catalog.cluster().await?.unwrap();
            let admission = admit(Some(seen), &cluster, catalog.progress().await?, &[], false);
            assert_eq!(admission, Admission::Welcome, "a current catalog is distrusted");
            if !serving().any(|known| known.disk == row.disk) {
                catalog.admit_node(&row).await?;
            }
            self.stamps.borrow_mut().insert(row.disk, (run, 0));
        }
        Ok(())
    }

    /// Runs the detector, and checks each death against the true time.
    async fn keep_time(self: Rc<Self>) {
        let world = &self.world;
        let started = world.time.now();
        let mut last_heard = BTreeMap::new();
        let mut failing_time = BTreeMap::<DiskId, Duration>::new();
        loop {
            world.time.sleep(TIMING.heartbeat_interval()).await;
            let now = world.time.now();
            let before = self.roster();
            self.detector.borrow_mut().tick(self.clock(), world.parity_columns);
            for row in self.rows.borrow().iter() {
                let state = self.detector.borrow().state(row);
                let mut waited = now - *last_heard.get(&row.disk).unwrap_or(&started);
                if state.is_failing() {
                    let total = failing_time.entry(row.disk).or_default();
                    *total += TIMING.heartbeat_interval();
                    waited = *total;
                }
                if state.given_up && !before.state(row.disk).given_up {
                    world.note("disk given up", (self.wire.host, row.disk));
                    assert!(waited >= TIMING.dead_after, "an early death");
                    let any_is_up = before.nodes().any(|node| node.state.is_up());
                    assert!(any_is_up, "a death while cut off from all");
                }
            }
            last_heard.extend(self.hear_and_call().into_iter().map(|disk| (disk, now)));
            self.publish();
            if world.time.below(3) == 0 {
                margin::check(&self);
            }
        }
    }

    /// Takes the heartbeats of the admitted nodes, and calls those. Returns the disks that it heard.
    fn hear_and_call(&self) -> Vec<DiskId> {
        let world = &self.world;
        let now = world.time.now();
        let mut detector = self.detector.borrow_mut();
        let mut heard = Vec::new();
        for (&id, (run, findings)) in self.stamps.borrow_mut().iter_mut() {
            let mut disk = world.disk(id);
            let heartbeat = disk.heartbeat(self.wire.host, now).filter(|_| disk.run == *run);
            let Some(mut condition) = heartbeat else { continue };
            if world.flaw == Some(Flaw::HeardIsHealthy) {
                condition = Condition::Up;
            }
            *findings = disk.findings;
            disk.adopt(self.fence.get());
            detector.observe(id, Evidence::Heartbeat(condition));
            let answers =
                disk.answers(self.wire.host, now) || world.flaw == Some(Flaw::HeardIsReachable);
            detector.observe(id, if answers { Evidence::Answered } else { Evidence::Unanswered });
            heard.push(id);
        }
        heard
    }

    fn publish(&self) {
        let node = |row: &rows::Node| Node {
            disk: row.disk,
            name: row.name.clone(),
            zone: row.zone.clone(),
            state: self.detector.borrow().state(row),
            shunned: false,
            space: Space { free_bytes: 1 << 40, capacity_bytes: 1 << 40, ..Space::default() },
        };
        let roster = Roster(self.rows.borrow().iter().map(|row| (row.disk, node(row))).collect());
        *self.wire.roster.lock() = Arc::new(roster);
    }
}
