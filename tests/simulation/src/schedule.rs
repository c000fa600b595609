//! Runs two coordinators side by side in small steps, and checks the invariants after each.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use regrow_catalog::Revision;
use regrow_catalog::rows::Duty;
use regrow_coordinator::Parts;

use crate::deaths::Deaths;
use crate::flaw::Flaw;
use crate::host::Host;
use crate::time::ms;
use crate::world::{World, at_once};
use crate::{check, deletions, margin, operator};

/// About as long as one call takes, so that the coordinators' calls interleave.
const STEP: Duration = ms(5);
/// The checks of what a coordinator believes run this often.
const LOOK_INTERVAL: Duration = ms(50);
/// How long a session outlasts the last sign of its coordinator.
pub const LEASE: Duration = ms(1000);

pub struct Schedule {
    pub world: Arc<World>,
    pub hosts: [Host; 2],

    deaths: [Deaths; 2],
    /// Each request holds a clone until it ends.
    tickets: Arc<()>,
    epochs: BTreeSet<u64>,
    /// Changes whenever the catalog or the files have.
    checked: (Revision, usize, u64),
}

impl Schedule {
    pub fn new(world: Arc<World>) -> Self {
        Self {
            hosts: [0, 1].map(|number| Host::start(&world, number)),

            deaths: [0, 1].map(|_| Deaths::new(Duration::ZERO)),
            tickets: Arc::default(),
            epochs: BTreeSet::new(),
            checked: (0, 0, 0),
            world,
        }
    }

    pub fn crash(&mut self, host: usize) {
        self.hosts[host].process.link.expire_sessions(LEASE);
        self.hosts[host] = Host::start(&self.world, host);
        self.deaths[host] = Deaths::new(self.world.time.now());
    }

    /// Sends a request to a coordinator. One that has yet to start does not get it.
    pub fn send<F>(&self, host: usize, request: impl FnOnce(Arc<Parts>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let process = &self.hosts[host].process;
        if let Some(parts) = process.parts.get() {
            let request = request(parts.clone());
            let ticket = self.tickets.clone();
            process.spawn(async move {
                request.await;
                drop(ticket);
            });
        }
    }

    pub fn has_open_requests(&self) -> bool {
        Arc::strong_count(&self.tickets) > 1
    }

    /// Sends a request, and runs until it is answered.
    pub fn call<T, F>(&mut self, request: impl FnOnce(Arc<Parts>) -> F) -> T
    where
        T: Send + 'static,
        F: Future<Output = T> + Send + 'static,
    {
        let host = self.world.time.below(2) as usize;
        self.run_until("a coordinator starts", |schedule| {
            schedule.hosts[host].process.parts.get().cloned()
        });
        let answer = Arc::new(Mutex::new(None));
        let slot = answer.clone();
        self.send(host, |parts| {
            let request = request(parts);
            async move {
                let outcome = request.await;
                *slot.lock() = Some(outcome);
            }
        });
        self.run_until("a request ends", |_| answer.lock().take())
    }

    pub fn run_until<T>(&mut self, goal: &str, reached: impl Fn(&Self) -> Option<T>) -> T {
        let deadline = self.world.time.now() + ms(600_000);
        loop {
            if let Some(outcome) = reached(self) {
                return outcome;
            }
            assert!(self.world.time.now() < deadline, "it is waited for in vain that {goal}");
            self.step();
        }
    }

    pub fn run_for(&mut self, length: Duration) {
        let end = self.world.time.now() + length;
        while self.world.time.now() < end {
            self.step();
        }
    }

    fn step(&mut self) {
        let world = self.world.clone();
        let now = world.time.now();
        world.run_due_events();
        world.disks.write().values_mut().for_each(|disk| disk.note_condition(now));
        let first = world.time.below(2) as usize;
        for host in [first, 1 - first] {
            self.hosts[host].step(STEP);
            self.check_data();
        }
        if now.as_millis().is_multiple_of(LOOK_INTERVAL.as_millis()) {
            (0..2).for_each(|host| self.check_beliefs(host));
        }
        world.time.advance(STEP);
    }

    fn check_data(&mut self) {
        let world = &self.world;
        let catalog = world.catalog();
        let revision = at_once(catalog.revision());
        // Only a restart both adds and removes files.
        let runs = world.disks.read().values().map(|disk| disk.run).sum();
        let files = world.disks.read().values().map(|disk| disk.files.len()).sum();
        let state = (revision, files, runs);
        if std::mem::replace(&mut self.checked, state) == state {
            return;
        }
        world.count("steps", 1);
        world.revision_times.lock().entry(revision).or_insert(world.time.now());
        for node in at_once(catalog.nodes()) {
            world.disk(node.row.disk).past.was_released |= node.row.duty == Duty::Released;
        }
        deletions::check(world);
        if !world.is_recovering() {
            check::invariants(world);
        }
    }

    fn check_beliefs(&mut self, number: usize) {
        let world = &self.world;
        let host = &self.hosts[number];
        self.deaths[number].check(host);
        let Some(parts) = host.process.parts.get() else { return };
        if let Some(term) = parts.cluster.metadata().leading()
            && self.epochs.insert(term.epoch)
        {
            world.note("term begun", (number, term));
        }
        if !world.is_recovering() && world.time.below(10) == 0 {
            assert_eq!(parts.cluster.recovery_reason(), None, "a current catalog is distrusted");
            margin::check(host, &parts.cluster);
        }
        if matches!(world.flaw, Some(Flaw::NoGate | Flaw::TrashDroppedUnseen)) {
            let disk = world.time.pick(&world.mounted());
            let misuse = operator::misuse_trash(host.process.clone(), parts.clone(), disk);
            host.process.spawn(async { drop(misuse.await) });
        }
    }
}
