//! Keeps the view of the nodes current: the catalog's rows, joined with heartbeats and calls.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use regrow_catalog::rows;
use regrow_transport::Url;
use regrow_types::{DiskId, NodeName};
use tokio::time::Instant;

use crate::detector::{Detector, Evidence, Timing};
use crate::disk::{Condition, DiskState};
use crate::groups::Groups;
use crate::heartbeat::{Applicant, Heartbeat};
use crate::roster::{Node, Roster};
use crate::view::View;

/// How long a node that was not admitted is remembered after its last heartbeat.
const APPLICANT_TIME: Duration = Duration::from_secs(5);
const MANY_NODES: usize = 100;
const MOST_APPLICANTS: usize = 4096;

struct State {
    detector: Detector,
    rows: BTreeMap<DiskId, rows::Node>,
    heartbeats: HashMap<DiskId, Heartbeat>,
    /// Why the last call to a node failed, if it did.
    missed_calls: HashMap<DiskId, String>,
    ever_admitted: HashSet<DiskId>,
    applicants: BTreeMap<DiskId, Applicant>,
    tolerated: usize,
    /// Since when the nodes are being admitted: from the start, or from a break of the catalog.
    admitting_since: Instant,
    view: Arc<View>,
}

pub struct Tracker {
    started: Instant,
    state: Mutex<State>,
}

impl Tracker {
    pub fn new(timing: Timing) -> Self {
        let state = State {
            detector: Detector::new(timing),
            rows: BTreeMap::new(),
            heartbeats: HashMap::new(),
            missed_calls: HashMap::new(),
            ever_admitted: HashSet::new(),
            applicants: BTreeMap::new(),
            tolerated: 0,
            admitting_since: Instant::now(),
            view: Arc::default(),
        };
        Self { started: Instant::now(), state: Mutex::new(state) }
    }

    pub fn view(&self) -> Arc<View> {
        self.state.lock().view.clone()
    }

    /// It depends on the size of the cluster.
    pub fn timing(&self) -> Timing {
        self.state.lock().detector.timing
    }

    /// Takes the catalog's rows if they have changed, and the most lost nodes that any pool survives.
    pub(crate) fn set_rows(&self, rows: Option<Vec<rows::Node>>, tolerated: usize) {
        let mut state = self.state.lock();
        if let Some(rows) = rows {
            state.detector.watch(&rows);
            state.rows = rows.into_iter().map(|row| (row.disk, row)).collect();
            let State { rows, heartbeats, .. } = &mut *state;
            heartbeats.retain(|disk, _| rows.get(disk).is_some_and(rows::Node::is_current));
        }
        state.tolerated = tolerated;
        state.publish();
    }

    /// Takes a heartbeat of a node that has been admitted in this session of its. Returns whether
    /// it is such a node.
    pub(crate) fn hear_again(&self, heartbeat: &Heartbeat) -> bool {
        let mut state = self.state.lock();
        let known = state
            .heartbeats
            .get(&heartbeat.disk)
            .is_some_and(|last| last.session == heartbeat.session);
        if known {
            state.hear(heartbeat);
        }
        known
    }

    /// Has every node apply again. No call is made to one until it has been admitted.
    pub(crate) fn dismiss_all(&self) {
        let mut state = self.state.lock();
        state.admitting_since = Instant::now();
        for disk in std::mem::take(&mut state.heartbeats).into_keys() {
            state.detector.observe(disk, Evidence::Doubt);
        }
        state.publish();
    }

    /// Returns false if all have been dismissed since the node has `applied`.
    pub fn admit(&self, heartbeat: &Heartbeat, applied: Instant) -> bool {
        let mut state = self.state.lock();
        if applied < state.admitting_since {
            return false;
        }
        state.applicants.remove(&heartbeat.disk);
        state.ever_admitted.insert(heartbeat.disk);
        state.detector.observe(heartbeat.disk, Evidence::Answered);
        state.hear(heartbeat);
        true
    }

    /// Whether this process has ever admitted the disk.
    pub(crate) fn was_admitted(&self, disk: DiskId) -> bool {
        self.state.lock().ever_admitted.contains(&disk)
    }

    /// Makes a node suspect until its next heartbeat.
    pub fn suspect(&self, disk: DiskId, cause: String) {
        let mut state = self.state.lock();
        state.missed_calls.insert(disk, cause);
        state.detector.observe(disk, Evidence::Suspicion);
        state.publish();
    }

    pub(crate) fn address_if_heard(&self, disk: DiskId) -> Option<Url> {
        let state = self.state.lock();
        let is_heard = state.view.roster.state(disk).condition != Condition::Silent;
        state.heartbeats.get(&disk).filter(|_| is_heard).map(|heartbeat| heartbeat.url.clone())
    }

    /// Takes the outcome of a call that only asked who is there.
    pub(crate) fn note_call(&self, disk: DiskId, outcome: Result<(), String>) {
        let mut state = self.state.lock();
        let evidence = if outcome.is_ok() { Evidence::Answered } else { Evidence::Unanswered };
        match outcome {
            Ok(()) => state.missed_calls.remove(&disk),
            Err(cause) => state.missed_calls.insert(disk, cause),
        };
        if state.detector.observe(disk, evidence) {
            state.publish();
        }
    }

    /// Notes a node that was not admitted. Returns whether that is news.
    pub(crate) fn note_applicant(&self, heartbeat: &Heartbeat, refusal: Option<String>) -> bool {
        let applicants = &mut self.state.lock().applicants;
        let now = Instant::now();
        let earlier = applicants
            .get(&heartbeat.disk)
            .filter(|applicant| applicant.refusal == refusal)
            .map(|applicant| applicant.since);
        let room = earlier.is_some() || applicants.len() < MOST_APPLICANTS;
        if room {
            applicants.insert(
                heartbeat.disk,
                Applicant {
                    heartbeat: heartbeat.clone(),
                    refusal,
                    since: earlier.unwrap_or(now),
                    heard: now,
                },
            );
        }
        room && earlier.is_none()
    }

    /// What the nodes that are heard warn of, each sentence with the nodes that say it.
    pub fn warnings(&self) -> BTreeMap<String, Vec<NodeName>> {
        let state = self.state.lock();
        let mut warnings = BTreeMap::<_, Vec<_>>::new();
        let heard = state.view.roster.nodes().filter(|it| it.state.condition != Condition::Silent);
        for heartbeat in heard.filter_map(|node| state.heartbeats.get(&node.disk)) {
            for warning in &heartbeat.warnings {
                warnings.entry(warning.clone()).or_default().push(heartbeat.name.clone());
            }
        }
        warnings
    }

    pub fn applicants(&self) -> Vec<Applicant> {
        self.state.lock().applicants.values().cloned().collect()
    }

    pub(crate) fn drop_applicant(&self, disk: DiskId) {
        self.state.lock().applicants.remove(&disk);
    }

    pub fn clear_applicants(&self) {
        self.state.lock().applicants.clear();
    }

    /// Brings the view up to date now, as with a node that has just been shunned.
    pub fn publish(&self) {
        self.state.lock().publish();
    }

    pub fn tick(&self) {
        let mut state = self.state.lock();
        let tolerated = state.tolerated;
        state.detector.tick(self.started.elapsed(), tolerated);
        state.applicants.retain(|_, applicant| applicant.heard.elapsed() < APPLICANT_TIME);
        state.publish();
    }

    /// Whether the nodes have had their chance to be heard since they are being admitted. Before
    /// that, it knows neither who is up nor whether its catalog is current.
    pub(crate) fn is_warm(&self) -> bool {
        let uptime = self.state.lock().admitting_since.elapsed();
        uptime >= self.timing().suspect_after().max(Duration::from_secs(2)) || {
            let view = self.view();
            let all_heard = view
                .roster
                .nodes()
                .all(|node| node.state.condition != Condition::Silent || node.state.given_up);
            all_heard && (!view.peers.is_empty() || uptime >= Duration::from_secs(1))
        }
    }
}

impl State {
    fn hear(&mut self, heartbeat: &Heartbeat) {
        let last = self.heartbeats.insert(heartbeat.disk, heartbeat.clone());
        let restarted = last.is_none_or(|last| last.session != heartbeat.session);
        let evidence = if heartbeat.leaving {
            Evidence::Doubt
        } else {
            Evidence::Heartbeat(heartbeat.condition)
        };
        let changed = self.detector.observe(heartbeat.disk, evidence);
        // All else can wait for the next tick, which keeps a heartbeat cheap in a large cluster. There
        // so can a node that was not in use, since all arrive at once when a coordinator starts.
        let can_wait =
            self.rows.len() > MANY_NODES && !self.view.peers.contains_key(&heartbeat.disk);
        if (restarted || changed) && !can_wait {
            self.publish();
        }
    }

    fn problem(&self, disk: DiskId, condition: Condition) -> Option<String> {
        match condition {
            Condition::Up => None,
            Condition::Failing | Condition::Unreadable => {
                self.heartbeats.get(&disk)?.problem.clone()
            }
            Condition::Unreachable => self.missed_calls.get(&disk).cloned(),
            Condition::Silent => self.applicants.get(&disk)?.refusal.clone(),
        }
    }

    fn publish(&mut self) {
        let old = &self.view;
        let mut view = View {
            rows: self.rows.clone(),
            mass_failure: self.detector.is_mass_failure(),
            cut_off: self.detector.is_cut_off(),
            settling: self.detector.is_settling(),
            ..View::default()
        };
        let mut roster = Roster::default();
        let mut changed = self.rows.len() != old.rows.len();
        for (&disk, row) in &self.rows {
            let state = self.detector.state(row);
            let heartbeat = self.heartbeats.get(&disk);
            let problem = self.problem(disk, state.condition);
            if let Some(heartbeat) = heartbeat.filter(|_| state.answers()) {
                let same_run =
                    old.stamps.get(&disk).is_some_and(|(session, _)| *session == heartbeat.session);
                view.peers.insert(
                    disk,
                    old.peers
                        .get(&disk)
                        .filter(|_| same_run)
                        .cloned()
                        .unwrap_or_else(|| heartbeat.peer()),
                );
                view.stamps.insert(disk, (heartbeat.session, heartbeat.findings));
            }
            let node = Node {
                disk,
                name: row.name.clone(),
                zone: row.zone.clone(),
                state,
                shunned: view.peers.get(&disk).is_some_and(|peer| peer.is_shunned()),
                space: heartbeat.map(|heartbeat| heartbeat.space).unwrap_or_default(),
            };
            if !old.roster.get(disk).is_some_and(|was| was.state == state && was.zone == node.zone)
            {
                log_state(&node, problem.as_deref());
                changed = true;
            }
            view.problems.extend(problem.map(|problem| (disk, problem)));
            roster.disks.insert(disk, node);
        }
        roster.groups = old.roster.groups.clone();
        if changed || view.rows != old.rows {
            let groups = Groups::of(self.rows.values(), |disk| roster.state(disk).keeps_records());
            // Otherwise the tables that have been worked out still hold.
            if groups != *roster.groups {
                roster.groups = Arc::new(groups);
            }
        }
        view.roster = Arc::new(roster);
        for (disk, peer) in &old.peers {
            if !view.peers.get(disk).is_some_and(|current| Arc::ptr_eq(current, peer)) {
                peer.set_gone();
            }
        }
        view.generation = old.generation + u64::from(changed);
        self.view = Arc::new(view);
    }
}

fn log_state(node: &Node, problem: Option<&str>) {
    let Node { name, disk, .. } = node;
    let DiskState { intent, condition, given_up } = node.state;
    match problem {
        Some(problem) => {
            tracing::warn!(node = %name, %disk, ?condition, ?intent, given_up, problem, "node state")
        }
        None => tracing::info!(node = %name, %disk, ?condition, ?intent, given_up, "node state"),
    }
}
