//! What all jobs have done since this coordinator started: the sums of their reports.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use regrow_catalog::rows::{Job, JobState, Task, Traffic};
use regrow_types::NodeName;

/// The kinds of job, as `kind` names them.
pub const KINDS: [&str; 8] =
    ["repair", "scrub", "drain", "rebalance", "drill", "compact", "recode", "rekey"];
/// The ways in which a job ends.
pub const ENDINGS: [(JobState, &str); 3] =
    [(JobState::Done, "done"), (JobState::Failed, "failed"), (JobState::Cancelled, "cancelled")];

/// A figure of a report that only grows: its name there, its meaning, and where a job keeps it.
type Figure = (&'static str, &'static str, fn(&Job) -> u64);

pub const FIGURES: [Figure; 16] = [
    ("compacted_objects", "Objects that were rewritten.", |job| job.compacted.objects),
    ("compacted_bytes", "The bytes that were rewritten.", |job| job.compacted.bytes),
    ("reclaimed_bytes", "Deleted bytes that were left out, with their parity.", |job| {
        job.compacted.reclaimed_bytes
    }),
    ("rebuilt_bytes", "Column bytes restored.", |job| job.tally.rebuilt_bytes),
    ("moved_bytes", "Column bytes copied between nodes.", |job| job.tally.moved_bytes),
    ("scrubbed_bytes", "Bytes verified for scrub jobs.", |job| job.scrubbed_bytes),
    ("rs_baseline_bytes", "What Reed-Solomon would have read.", |job| job.tally.rs_baseline_bytes),
    ("bound_bytes", "The least that any MDS code could have read.", |job| job.tally.bound_bytes),
    ("available_bound_bytes", "The same, from the helpers that were there.", |job| {
        job.tally.bound_bytes + job.absence_bytes
    }),
    ("delivery_wire_bytes", "Socket bytes to deliver columns.", |job| job.delivery_wire_bytes),
    ("same_zone_bytes", "Socket bytes that stayed in a zone.", |job| job.same_zone_bytes),
    ("cross_zone_bytes", "Socket bytes that left a zone.", |job| job.cross_zone_bytes),
    ("columns_rebuilt", "Columns restored.", |job| job.tally.columns_rebuilt),
    ("columns_decoded", "Columns restored from k whole ones.", |job| job.tally.columns_decoded),
    ("columns_moved", "Columns copied between nodes.", |job| job.tally.columns_moved),
    ("columns_failed", "Columns that jobs left undone.", |job| job.columns_failed),
];

/// The position of a task's kind in `KINDS`.
pub fn kind(task: &Task) -> usize {
    match task {
        Task::Repair { .. } => 0,
        Task::Scrub => 1,
        Task::Drain(_) => 2,
        Task::Rebalance => 3,
        Task::Drill { .. } => 4,
        Task::Compact { .. } => 5,
        Task::Recode { .. } => 6,
        Task::Rekey => 7,
    }
}

/// The sums for one kind of job.
#[derive(Debug, Clone, Default)]
pub struct Sums {
    pub figures: [u64; FIGURES.len()],
    pub endings: [u64; ENDINGS.len()],
    /// Each with its disk requests.
    pub helpers: BTreeMap<NodeName, (Traffic, u64)>,
}

#[derive(Debug, Default)]
pub struct Totals(Mutex<[Sums; KINDS.len()]>);

impl Totals {
    pub fn read(&self) -> [Sums; KINDS.len()] {
        self.0.lock().clone()
    }

    pub fn add_helper(&self, task: &Task, helper: NodeName, traffic: Traffic, disk_requests: u64) {
        let mut kinds = self.0.lock();
        let sums = kinds[kind(task)].helpers.entry(helper).or_default();
        sums.0 += traffic;
        sums.1 += disk_requests;
    }

    /// Adds what a job has done from one saved report to the next.
    pub fn advance(&self, before: &Job, after: &Job) {
        let sums = &mut self.0.lock()[kind(&after.task)];
        for (sum, (_, _, figure)) in sums.figures.iter_mut().zip(FIGURES) {
            *sum += figure(after).saturating_sub(figure(before));
        }
        for (sum, (state, _)) in sums.endings.iter_mut().zip(ENDINGS) {
            *sum += u64::from(after.state == state && before.state != state);
        }
    }
}
