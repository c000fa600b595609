//! What a running job knows beyond its report.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use regrow_catalog::rows::Task;
use regrow_types::{DiskId, SegmentId};
use tokio::time::Instant;

use crate::jobs::resources::Resources;
use crate::jobs::worker::{Cause, Worker};
use crate::leader::Leader;

pub const SAVE_INTERVAL: Duration = Duration::from_millis(250);
/// How often a segment is tried again because nodes have come or gone.
const RETRIES: u8 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Needless,
    OutOfScope,
    /// With the number of columns.
    Failed(Cause, u64),
}

#[derive(Clone, Copy)]
pub struct GivenUp {
    pub reason: Reason,
    /// That of the view at the time.
    pub generation: u64,
    pub times: u8,
}

impl GivenUp {
    /// Whether to try again, now that the segment is in the job's list once more.
    pub fn is_due(&self, generation: u64) -> bool {
        self.times < RETRIES
            && match self.reason {
                Reason::Needless => true,
                Reason::OutOfScope => false,
                Reason::Failed(..) => self.generation != generation,
            }
    }
}

pub struct Runner<'a> {
    pub worker: &'a Arc<Worker>,
    pub resources: &'a Resources,
    pub leader: &'a Leader,
    pub task: Task,
    pub automatic: bool,
    pub written_off: BTreeSet<DiskId>,
    pub given_up: HashMap<SegmentId, GivenUp>,
    /// The disks whose inventory has failed, and why.
    pub unexamined: BTreeMap<DiskId, String>,
    pub waiting_since: Option<Instant>,
}

impl<'a> Runner<'a> {
    pub fn new(worker: &'a Arc<Worker>, task: Task, automatic: bool) -> Self {
        Self {
            worker,
            resources: &worker.resources,
            leader: &worker.resources.leader,
            task,
            automatic,
            written_off: BTreeSet::new(),
            given_up: HashMap::new(),
            unexamined: BTreeMap::new(),
            waiting_since: None,
        }
    }
}
