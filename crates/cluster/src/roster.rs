//! What is known of each disk, as the decisions need it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use regrow_catalog::rows::Placement;
use regrow_types::{DiskId, NodeName, Zone, limits, tidy};

use crate::disk::{DiskState, Intent};
use crate::error::{Error, Result, some_of};
use crate::groups::Groups;

/// What is known of a disk and its node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Node {
    pub disk: DiskId,
    pub name: NodeName,
    pub zone: Zone,
    pub state: DiskState,
    /// It was too slow a moment ago.
    pub shunned: bool,
    pub space: Space,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Space {
    pub used_bytes: u64,
    /// What puts may use.
    pub free_bytes: u64,
    /// What repair may use beyond that.
    pub reserved_bytes: u64,
    pub capacity_bytes: u64,
    /// 0 where the file system has no limit on files.
    pub inodes: u64,
    pub free_inodes: u64,
    /// `None` if the node does not say.
    pub file_system: Option<FileSystem>,
}

/// Nodes that have the same draw on the same free space.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FileSystem {
    pub id: u64,
    /// What they may use together, reserves included.
    pub free_bytes: u64,
}

impl Space {
    /// Whether what is left is a remnant, in which the column of a large put may not fit.
    pub fn is_full(self) -> bool {
        self.free_bytes < (self.used_bytes / 100).clamp(4 << 10, limits::SEGMENT_BYTES / 2)
    }

    pub fn has_room_for_repair(self, bytes: u64) -> bool {
        self.free_bytes.saturating_add(self.reserved_bytes) >= bytes
    }

    /// Whether little is left. A large disk that others fill matters only once Regrow could fill the rest.
    pub fn is_low_on_bytes(self) -> bool {
        let least = (self.capacity_bytes / 10).min(1 << 30).max(self.used_bytes / 5);
        self.free_bytes.saturating_add(self.reserved_bytes) < least
    }

    pub fn is_low_on_inodes(self) -> bool {
        self.inodes > 0 && self.free_inodes < (self.inodes / 10).clamp(64, 200_000)
    }
}

/// Every disk that the catalog knows.
#[derive(Debug, Clone, Default)]
pub struct Roster {
    pub disks: BTreeMap<DiskId, Node>,
    pub groups: Arc<Groups>,
}

impl Roster {
    pub fn nodes(&self) -> impl Iterator<Item = &Node> + Clone {
        self.disks.values()
    }

    pub fn open(&self) -> impl Iterator<Item = &Node> + Clone {
        self.nodes().filter(|node| node.state.is_open())
    }

    pub fn get(&self, disk: DiskId) -> Option<&Node> {
        self.disks.get(&disk)
    }

    /// For messages. A disk that is not known goes by its id.
    pub fn name(&self, disk: DiskId) -> String {
        self.get(disk).map_or_else(|| disk.to_string(), |node| node.name.to_string())
    }

    /// Every disk that has had this name.
    pub fn named<'a>(&'a self, name: &'a NodeName) -> impl Iterator<Item = &'a Node> {
        self.nodes()
            .filter(move |node| node.name == *name && node.state.intent != Intent::Forgotten)
    }

    /// The one name that `text` is, or that it is but for quotes and spaces.
    pub(crate) fn resolve(&self, text: &str) -> Result<NodeName> {
        let listed = self.nodes().filter(|node| node.state.intent != Intent::Forgotten);
        let names: BTreeSet<_> = listed.map(|node| &node.name).collect();
        let parsed = text.parse::<NodeName>();
        let exact = parsed.as_ref().ok().filter(|name| names.contains(name));
        let alike: Vec<_> = names.iter().filter(|name| tidy(name.as_str()) == tidy(text)).collect();
        match (exact, &alike[..]) {
            (Some(name), _) | (None, &[&name]) => return Ok(name.clone()),
            _ => {}
        }
        let name = parsed?;
        let hint = if names.is_empty() {
            "none has joined yet".to_owned()
        } else {
            format!("`regrow status` shows {}", some_of(names, ", "))
        };
        Err(Error::NotFound(format!("there is no node {name}; {hint}")))
    }

    pub fn state(&self, disk: DiskId) -> DiskState {
        self.get(disk).map_or(DiskState::UNKNOWN, |node| node.state)
    }

    pub fn is_readable(&self, placement: Placement) -> bool {
        !placement.lost && self.state(placement.disk).serves()
    }

    /// Whether the column counts as redundancy.
    pub fn is_safe(&self, placement: Placement) -> bool {
        !placement.lost && self.state(placement.disk).is_up()
    }

    /// Whether the column is not worth waiting for.
    pub fn is_gone(&self, placement: Placement) -> bool {
        placement.lost || self.state(placement.disk).given_up
    }
}
