//! The live picture of the nodes: the catalog's rows, joined with what their heartbeats say.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use regrow_catalog::rows::{self, Duty, Segment};
use regrow_segment::{Holder, Peer};
use regrow_transport::Url;
use regrow_types::{ColumnIndex, DiskId, Fence, NodeName, SessionId, Zone};

use crate::decide::liveness::{Detector, Liveness, Timing};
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
}

impl Heartbeat {
    pub fn peer(&self) -> Arc<Peer> {
        Peer::new(self.name.clone(), self.disk, self.url.clone(), self.zone.clone())
    }

    pub fn row(&self) -> rows::Node {
        let (disk, name, url, zone) =
            (self.disk, self.name.clone(), self.url.to_string(), self.zone.clone());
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
    pub roster: Roster,
    pub rows: BTreeMap<DiskId, rows::Node>,
    /// The nodes that are up.
    pub peers: HashMap<DiskId, Arc<Peer>>,
    /// For each of those, a value that changes whenever its files may have.
    pub stamps: HashMap<DiskId, (SessionId, u64)>,
    /// Rises whenever a node comes, goes or changes its duty.
    pub generation: u64,
    pub cut_off: bool,
    pub settling: bool,
}

impl View {
    /// A column of `segment`, if its node is up.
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
        let (rows, heartbeats, ever_admitted, lobby, tolerated, view) = Default::default();
        Self {
            timing,
            started: Instant::now(),
            state: Mutex::new(State {
                detector: Detector::new(timing),
                rows,
                heartbeats,
                ever_admitted,
                lobby,
                tolerated,
                view,
            }),
        }
    }

    pub fn view(&self) -> Arc<View> {
        self.state.lock().view.clone()
    }

    /// Takes the catalog's rows, and the most lost nodes that any pool survives.
    pub fn set_rows(&self, rows: Vec<rows::Node>, tolerated: usize) {
        let mut state = self.state.lock();
        let serves = |row: &&rows::Node| row.is_current();
        state.detector.watch(rows.iter().filter(serves).map(|row| (row.disk, row.dead)));
        state.rows = rows.into_iter().map(|row| (row.disk, row)).collect();
        let State { rows, heartbeats, .. } = &mut *state;
        heartbeats.retain(|disk, _| rows.get(disk).filter(serves).is_some());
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
        state.hear(heartbeat);
    }

    /// Whether this process has ever admitted the disk.
    pub fn was_admitted(&self, disk: DiskId) -> bool {
        self.state.lock().ever_admitted.contains(&disk)
    }

    /// Makes a node suspect until its next heartbeat.
    pub fn doubt(&self, disk: DiskId) {
        let mut state = self.state.lock();
        state.detector.doubt(disk);
        state.publish();
    }

    /// Notes a node that was not admitted. Returns whether that is news.
    pub fn receive_visitor(&self, heartbeat: &Heartbeat, refusal: Option<String>) -> bool {
        let (lobby, now) = (&mut self.state.lock().lobby, Instant::now());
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
            let all_heard = view.roster.nodes().all(|node| node.liveness != Liveness::Suspect);
            all_heard && (!view.peers.is_empty() || uptime >= Duration::from_secs(1))
        }
    }
}

impl State {
    fn hear(&mut self, heartbeat: &Heartbeat) {
        let before = self.detector.liveness(heartbeat.disk);
        let last = self.heartbeats.insert(heartbeat.disk, heartbeat.clone());
        let restarted = last.is_none_or(|last| last.session != heartbeat.session);
        if heartbeat.leaving {
            self.detector.doubt(heartbeat.disk);
        } else {
            self.detector.heard(heartbeat.disk);
        }
        // All else can wait for the next tick, which keeps a heartbeat cheap in a large cluster.
        if restarted || self.detector.liveness(heartbeat.disk) != before {
            self.publish();
        }
    }

    fn publish(&mut self) {
        let old = &self.view;
        let mut view = View {
            rows: self.rows.clone(),
            cut_off: self.detector.is_cut_off(),
            settling: self.detector.is_settling(),
            ..View::default()
        };
        let mut changed = self.rows.len() != old.rows.len();
        for (&disk, row) in &self.rows {
            let (liveness, heartbeat) = (self.detector.liveness(disk), self.heartbeats.get(&disk));
            if let Some(heartbeat) = heartbeat.filter(|_| liveness == Liveness::Up) {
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
                liveness,
                duty: row.duty,
                replaced: row.replaced,
                shunned: view.peers.get(&disk).is_some_and(|peer| peer.is_shunned()),
                space: heartbeat.map(|heartbeat| heartbeat.space).unwrap_or_default(),
            };
            if !old.roster.get(disk).is_some_and(|was| {
                (was.liveness, was.duty, &was.zone) == (liveness, node.duty, &node.zone)
            }) {
                tracing::info!(node = %node.name, %disk, ?liveness, duty = ?node.duty, "node state");
                changed = true;
            }
            view.roster.0.insert(disk, node);
        }
        for (disk, peer) in &old.peers {
            if !view.peers.get(disk).is_some_and(|current| Arc::ptr_eq(current, peer)) {
                peer.set_gone();
            }
        }
        view.generation = old.generation + u64::from(changed);
        self.view = Arc::new(view);
    }
}
