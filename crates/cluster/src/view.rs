//! The picture of the nodes that requests and jobs work from.

use std::collections::BTreeMap;
use std::sync::Arc;

use regrow_catalog::rows::{self, Segment};
use regrow_segment::{Holder, Peer};
use regrow_types::{ColumnIndex, DiskId, SessionId};

use crate::roster::{Node, Roster};

/// The nodes at one moment.
#[derive(Debug, Default)]
pub struct View {
    pub roster: Arc<Roster>,
    pub rows: BTreeMap<DiskId, rows::Node>,
    /// The nodes that answer calls.
    pub peers: BTreeMap<DiskId, Arc<Peer>>,
    /// For each of those, a value that changes whenever its files may have.
    pub stamps: BTreeMap<DiskId, (SessionId, u64)>,
    /// Why a node that is heard does not count.
    pub problems: BTreeMap<DiskId, String>,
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
