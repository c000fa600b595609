//! A running job's report, and how it reaches the catalog.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use regrow_catalog::rows::{Job, JobDetails, Traffic};
use regrow_catalog::{Catalog, Error, Move};
use regrow_cluster::Result;
use regrow_segment::{Nodes, PeerTraffic};
use regrow_types::{ObjectKey, PoolName};
use tokio::time::Instant;

use super::totals::Totals;

const PROBLEMS: usize = 20;

const RATE_WINDOW: Duration = Duration::from_secs(3);
/// With more helpers than this, their figures are saved once a second and not with every commit.
const FEW_HELPERS: usize = 64;
const RETRY_PAUSE: Duration = Duration::from_millis(500);

struct State {
    job: Job,
    details: JobDetails,
    /// Helper payload at recent times.
    samples: VecDeque<(Instant, u64)>,
    details_saved: Instant,
}

pub struct Progress {
    /// The connections whose bytes are this job's.
    pub nodes: Arc<dyn Nodes>,
    started: Instant,
    earlier_ms: u64,
    state: Mutex<State>,
    totals: Arc<Totals>,
    /// The report as it was last saved. The lock keeps an older one from replacing a newer.
    saved: tokio::sync::Mutex<Job>,
}

impl Progress {
    pub fn new(job: Job, details: JobDetails, nodes: Arc<dyn Nodes>, totals: Arc<Totals>) -> Self {
        let saved = job.clone().into();
        let started = Instant::now();
        let earlier_ms = job.running_ms;
        let state =
            Mutex::new(State { job, details, samples: VecDeque::new(), details_saved: started });
        Self { nodes, started, earlier_ms, state, totals, saved }
    }

    pub fn update<T>(&self, change: impl FnOnce(&mut Job) -> T) -> T {
        change(&mut self.state.lock().job)
    }

    pub fn count(&self, peer: PeerTraffic) {
        let PeerTraffic { payload_bytes, wire_bytes, disk_bytes, metadata_bytes, .. } = peer;
        let traffic = Traffic { payload_bytes, wire_bytes, disk_bytes, metadata_bytes };
        let State { job, details, .. } = &mut *self.state.lock();
        job.remaining_payload_bytes = job.remaining_payload_bytes.saturating_sub(payload_bytes);
        if traffic != Traffic::default() {
            job.traffic += traffic;
            job.disk_requests += peer.disk_requests;
            self.totals.add_helper(&job.task, peer.node.clone(), traffic, peer.disk_requests);
            *details.disk_requests.entry(peer.node.clone()).or_default() += peer.disk_requests;
            *details.helpers.entry(peer.node).or_default() += traffic;
        }
        job.delivery_wire_bytes += peer.delivery_wire_bytes;
        let all_wire_bytes = wire_bytes + peer.delivery_wire_bytes;
        if peer.same_zone {
            job.same_zone_bytes += all_wire_bytes;
        } else {
            job.cross_zone_bytes += all_wire_bytes;
        }
    }

    /// Notes something that went wrong on the way. A few places stay free for the verdict.
    pub fn remark(&self, problem: String) {
        let problems = &mut self.state.lock().details.problems;
        if problems.len() < PROBLEMS - 5 && !problems.contains(&problem) {
            problems.push(problem);
        }
    }

    /// Notes why work is left.
    pub fn conclude(&self, problem: String) {
        let problems = &mut self.state.lock().details.problems;
        problems.insert(0, problem);
        problems.truncate(PROBLEMS);
    }

    pub fn name_lost(&self, names: Vec<(PoolName, ObjectKey)>) {
        self.state.lock().details.lost_objects = names;
    }

    /// Saves the report, and commits `moves` with it. It waits out a catalog that is away, since
    /// that ends with the catalog's return or with the term.
    pub async fn save(&self, catalog: &Catalog, moves: &[Move]) -> Result<()> {
        let mut last = self.saved.lock().await;
        loop {
            let (job, details) = self.snapshot();
            match catalog.commit_moves(moves, &job, details.as_ref()).await {
                Err(Error::Unavailable(_) | Error::Contended) => {
                    tokio::time::sleep(RETRY_PAUSE).await
                }
                saved => {
                    let saved = saved?;
                    self.update(|job| {
                        job.tally = saved.tally;
                        job.absence_bytes = saved.absence_bytes;
                    });
                    self.totals.advance(&last, &saved);
                    *last = saved;
                    return Ok(());
                }
            }
        }
    }

    fn snapshot(&self) -> (Job, Option<JobDetails>) {
        self.nodes.take_traffic().into_iter().for_each(|peer| self.count(peer));
        let State { job, details, samples, details_saved } = &mut *self.state.lock();
        let now = Instant::now();
        let finished = job.state.is_finished();
        job.running_ms = self.earlier_ms + (now - self.started).as_millis() as u64;

        let sample = (now, job.traffic.payload_bytes);
        if samples.back().is_none_or(|last| now - last.0 >= RATE_WINDOW / 30) {
            samples.push_back(sample);
        }
        while samples.get(1).is_some_and(|second| now - second.0 >= RATE_WINDOW) {
            samples.pop_front();
        }
        let bytes = sample.1 - samples[0].1;
        let time = now - samples[0].0;
        let measurable = !finished && time >= RATE_WINDOW / 30;
        job.payload_bytes_per_second =
            if measurable { (bytes as f64 / time.as_secs_f64()) as u64 } else { 0 };

        let due = finished
            || details.helpers.len() <= FEW_HELPERS
            || now - *details_saved >= Duration::from_secs(1);
        if due {
            *details_saved = now;
        }
        (job.clone(), due.then(|| details.clone()))
    }
}
