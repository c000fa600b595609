//! The rows about the cluster as a whole, its coordinators and its nodes.

use regrow_types::{ClusterId, DiskId, NodeName, SessionId, Zone};
use serde::{Deserialize, Serialize};

use crate::Revision;
use crate::model::Master;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cluster {
    pub id: ClusterId,
    /// The id that this catalog had before a recovery adopted the nodes'.
    pub former_id: Option<ClusterId>,
    /// Why the catalog cannot be trusted until it has been recovered.
    pub needs_recovery: Option<String>,
}

/// A running coordinator.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    /// Whether it hears the nodes.
    pub in_touch: bool,
    /// What an operator knows it by. Empty until it has introduced itself.
    pub name: String,
    /// The master keys that it has.
    pub masters: Vec<Master>,
    /// The one of them that it encrypts with.
    pub first_master: Option<Master>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Leader {
    pub session: SessionId,
    pub epoch: u64,
}

/// How far the catalog had come when a node last heard from it. A node that has seen more proves
/// the catalog to be an old copy.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Baseline {
    pub epoch: u64,
    pub revision: Revision,
}

/// Where history may be cut. A node that has seen something after `last` and before `next_epoch`
/// proves that the cluster went on after this copy was made.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gap {
    pub last: Baseline,
    pub next_epoch: u64,
}

impl Gap {
    /// How many epochs it skips is random, so that two copies of one catalog go on differently.
    pub(crate) fn after(last: Baseline) -> Self {
        Self { last, next_epoch: last.epoch + fastrand::u64(1000..1_000_000) }
    }

    /// Adds it to those before it.
    pub(crate) fn behind(self, mut gaps: Vec<Self>) -> Vec<Self> {
        /// A node that has been away for more gaps than this may expose nothing.
        const MOST_GAPS: usize = 100;
        gaps.push(self);
        gaps.split_off(gaps.len().saturating_sub(MOST_GAPS))
    }
}

/// A data directory, and the node that serves or served it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    pub disk: DiskId,
    pub name: NodeName,
    pub url: String,
    pub zone: Zone,
    /// Kept so that a new coordinator need not wait out the grace time again.
    pub dead: bool,
    /// Another disk has taken its name.
    pub replaced: bool,
    pub duty: Duty,
    /// As in its latest heartbeat.
    pub level: u32,
    /// About its size, by which it gets its share of the placement groups. 0 if that is not known.
    pub capacity_bytes: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Duty {
    Active,
    /// Closed to new data. It is drained once it holds nothing.
    Draining,
    /// Replaced, and nothing is placed on it. If it returns, all its files go to the trash.
    Released,
    /// Removed by an operator. If it returns it is refused, unless data cannot be read.
    Forgotten,
}

/// The state of a node for which its files have been compared with the catalog.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inventory {
    pub session: SessionId,
    pub findings: u64,
    /// A disk can be released just as it returns, and must then be opened all the same.
    pub is_released: bool,
}
