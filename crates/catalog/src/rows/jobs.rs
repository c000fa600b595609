//! The rows of jobs.

use std::collections::BTreeMap;

use regrow_types::{NodeName, ObjectKey, PoolId, PoolName};
use serde::{Deserialize, Serialize};

use crate::Revision;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Steering {
    pub paused: bool,
    /// 0: none.
    pub limit_bytes_per_second: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Job {
    pub id: u64,
    pub task: Task,
    pub automatic: bool,
    pub state: JobState,
    pub created_unix_ms: u64,
    pub running_ms: u64,
    pub tally: Tally,
    pub columns_failed: u64,
    pub scrubbed_bytes: u64,
    pub traffic: Traffic,
    pub delivery_wire_bytes: u64,
    pub same_zone_bytes: u64,
    pub cross_zone_bytes: u64,
    pub remaining_bytes: u64,
    /// The helper payload that the rest is expected to take. Only for estimating the time left.
    pub remaining_payload_bytes: u64,
    /// Over the last few seconds.
    pub payload_bytes_per_second: u64,
    /// What helpers that were away have added to the tally's bound.
    pub absence_bytes: u64,
    pub compacted: Compacted,
    /// The reads that helpers have made of their files.
    pub disk_requests: u64,
}

/// What a job has rewritten, and the deleted bytes that it has left behind.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Compacted {
    pub objects: u64,
    pub bytes: u64,
    /// With their parity.
    pub reclaimed_bytes: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Task {
    Repair {
        node: Option<NodeName>,
        pool: Option<PoolId>,
        decode: bool,
    },
    Scrub,
    Drain(NodeName),
    Rebalance,
    /// Rebuilds the node's intact columns: those that have not changed after `revision`.
    Drill {
        node: NodeName,
        pool: Option<PoolId>,
        decode: bool,
        revision: Revision,
    },
    /// Unless it is `thorough`, it takes only what is well worth the work.
    Compact {
        thorough: bool,
    },
    /// Rewrites what a pool holds in another code than its own.
    Recode {
        pool: PoolId,
    },
    /// Wraps the key of every version with the first master key.
    Rekey,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum JobState {
    Queued,
    Running,
    Done,
    Failed,
    Cancelled,
}

/// Work that was committed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub columns_rebuilt: u64,
    pub columns_decoded: u64,
    pub rebuilt_bytes: u64,
    pub rs_baseline_bytes: u64,
    /// The least that any MDS code could have read.
    pub bound_bytes: u64,
    pub columns_moved: u64,
    pub moved_bytes: u64,
}

/// What was read from one helper, or from all.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub payload_bytes: u64,
    pub wire_bytes: u64,
    pub disk_bytes: u64,
    pub metadata_bytes: u64,
}

/// The parts of a report that can be long.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct JobDetails {
    pub helpers: BTreeMap<NodeName, Traffic>,
    pub problems: Vec<String>,
    pub lost_objects: Vec<(PoolName, ObjectKey)>,
    pub disk_requests: BTreeMap<NodeName, u64>,
}
