//! The live picture of the nodes: the catalog's rows, joined with what their heartbeats say.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use regrow_catalog::rows::{self, Duty, Segment};
use regrow_segment::{Holder, Peer};
use regrow_transport::Url;
use regrow_types::{ColumnIndex, DiskId, Fence, NodeName, SessionId, Zone};

use crate::decide::detector::{Detector, Evidence, Timing};
use crate::decide::disk::{Condition, DiskState};
use crate::decide::{Node, Roster, Space};

/// How long a node that was not admitted is remembered after its last heartbeat.
const LOBBY_TIME: Duration = Duration::from_secs(5);
const LOBBY_SIZE: usize = 4096;

#[derive(Debug, Clone)]
pub struct Heartbeat {
    pub name: NodeName,
    pub disk: DiskId,
    pub session: SessionId,
    pub url: Url,
    pub zone: Zone,
    pub seen: Option<Fence>,
    pub space: Space,
    pub findings: u64,
    pub leaving: bool,
    /// What the node says of its disk.
    pub condition: Condition,
    pub problem: Option<String>,
}

impl Heartbeat {
    pub fn peer(&self) -> Arc<Peer> {
        Peer::new(self.name.clone(), self.disk, self.url.clone(), self.zone.clone())
    }

    pub fn row(&self) -> rows::Node {
        let disk = self.disk;
        let name = self.name.clone();
        let url = self.url.to_string();
        let zone = self.zone.clone();
        rows::Node { disk, name, url, zone, dead: false, replaced: false, duty: Duty::Active }
    }
}

/// A node that sends heartbeats and has not been admitted.
#[derive(Debug, Clone)]
pub struct Visitor {
    pub heartbeat: Heartbeat,
    /// Why it was refused. `None` if it waits for a recovery.
    pub refusal: Option<String>,
    pub since: Instant,
    heard: Instant,
}

/// The nodes at one moment.
#[derive(Debug, Default)]
pub struct View {
    pub roster: Arc<Roster>,
    pub rows: BTreeMap<DiskId, rows::Node>,
    /// The nodes that answer calls.
    pub peers: HashMap<DiskId, Arc<Peer>>,
    /// For each of those, a value that changes whenever its files may have.
    pub stamps: HashMap<DiskId, (SessionId, u64)>,
    /// Why a node that is heard does not count.
    pub problems: HashMap<DiskId, String>,
    /// Rises whenever a disk changes its state.
    pub generation: u64,
    pub mass_failure: bool,
    pub cut_off: bool,
    pub settling: bool,
}

impl View {
    /// Why a node that is not up does not count.
    pub fn absence(&self, node: &Node) -> String {
        match self.problems.get(&node.disk) {
            Some(problem) if node.state.is_failing() => {
                format!("node {} is failing: {problem}", node.name)
            }
            _ => format!("node {} is away", node.name),
        }
    }
    /// A column of `segment`, if its node answers.
    pub fn holder(&self, segment: &Segment, index: ColumnIndex) -> Option<Holder> {
        Some(Holder {
            peer: self.peers.get(&segment.columns[index].disk)?.clone(),
            column: segment.column_id(index),
        })
    }
}

struct State {
    detector: Detector,
    rows: BTreeMap<DiskId, rows::Node>,
    heartbeats: HashMap<DiskId, Heartbeat>,
    /// Why the last call to a node failed, if it did.
    missed_calls: HashMap<DiskId, String>,
    ever_admitted: HashSet<DiskId>,
    lobby: BTreeMap<DiskId, Visitor>,
    tolerated: usize,
    view: Arc<View>,
}

pub struct Members {
    pub timing: Timing,
    started: Instant,
    state: Mutex<State>,
}

impl Members {
    pub fn new(timing: Timing) -> Self {
        let state = State {
            detector: Detector::new(timing),
            rows: BTreeMap::new(),
            heartbeats: HashMap::new(),
            missed_calls: HashMap::new(),
            ever_admitted: HashSet::new(),
            lobby: BTreeMap::new(),
            tolerated: 0,
            view: Arc::default(),
        };
        Self { timing, started: Instant::now(), state: Mutex::new(state) }
    }

    pub fn view(&self) -> Arc<View> {
        self.state.lock().view.clone()
    }

    /// Takes the catalog's rows, and the most lost nodes that any pool survives.
    pub fn set_rows(&self, rows: Vec<rows::Node>, tolerated: usize) {
        let mut state = self.state.lock();
        state.detector.watch(&rows);
        state.rows = rows.into_iter().map(|row| (row.disk, row)).collect();
        let State { rows, heartbeats, .. } = &mut *state;
        heartbeats.retain(|disk, _| rows.get(disk).is_some_and(rows::Node::is_current));
        state.tolerated = tolerated;
        state.publish();
    }

    /// Takes a heartbeat of a node that has been admitted in this session of its. Returns whether
    /// it is such a node.
    pub fn hear_again(&self, heartbeat: &Heartbeat) -> bool {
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

    pub fn admit(&self, heartbeat: &Heartbeat) {
        let mut state = self.state.lock();
        state.lobby.remove(&heartbeat.disk);
        state.ever_admitted.insert(heartbeat.disk);
        state.detector.observe(heartbeat.disk, Evidence::Answered);
        state.hear(heartbeat);
    }

    /// Whether this process has ever admitted the disk.
    pub fn was_admitted(&self, disk: DiskId) -> bool {
        self.state.lock().ever_admitted.contains(&disk)
    }

    /// Makes a node suspect until its next heartbeat.
    pub fn doubt(&self, disk: DiskId) {
        let mut state = self.state.lock();
        state.detector.observe(disk, Evidence::Doubt);
        state.publish();
    }

    pub fn address_if_heard(&self, disk: DiskId) -> Option<Url> {
        let state = self.state.lock();
        let is_heard = state.view.roster.state(disk).condition != Condition::Silent;
        state.heartbeats.get(&disk).filter(|_| is_heard).map(|heartbeat| heartbeat.url.clone())
    }

    /// Takes the outcome of a call that only asked who is there.
    pub fn note_call(&self, disk: DiskId, outcome: Result<(), String>) {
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
    pub fn receive_visitor(&self, heartbeat: &Heartbeat, refusal: Option<String>) -> bool {
        let lobby = &mut self.state.lock().lobby;
        let now = Instant::now();
        let earlier = lobby
            .get(&heartbeat.disk)
            .filter(|visitor| visitor.refusal == refusal)
            .map(|visitor| visitor.since);
        let room = earlier.is_some() || lobby.len() < LOBBY_SIZE;
        if room {
            lobby.insert(
                heartbeat.disk,
                Visitor {
                    heartbeat: heartbeat.clone(),
                    refusal,
                    since: earlier.unwrap_or(now),
                    heard: now,
                },
            );
        }
        room && earlier.is_none()
    }

    pub fn visitors(&self) -> Vec<Visitor> {
        self.state.lock().lobby.values().cloned().collect()
    }

    pub fn clear_visitors(&self) {
        self.state.lock().lobby.clear();
    }

    /// Brings the view up to date now, as with a node that has just been shunned.
    pub fn publish(&self) {
        self.state.lock().publish();
    }

    pub fn tick(&self) {
        let mut state = self.state.lock();
        let tolerated = state.tolerated;
        state.detector.tick(self.started.elapsed(), tolerated);
        state.lobby.retain(|_, visitor| visitor.heard.elapsed() < LOBBY_TIME);
        state.publish();
    }

    /// Whether the nodes have had their chance to be heard since this coordinator started. Before
    /// that, it knows neither who is up nor whether its catalog is current.
    pub fn is_warm(&self) -> bool {
        let uptime = self.started.elapsed();
        uptime >= self.timing.suspect_after().max(Duration::from_secs(2)) || {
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
        // All else can wait for the next tick, which keeps a heartbeat cheap in a large cluster.
        if restarted || changed {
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
            Condition::Silent => self.lobby.get(&disk)?.refusal.clone(),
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
            roster.0.insert(disk, node);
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
