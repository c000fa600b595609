//! What a node says of itself.

use std::sync::Arc;

use regrow_catalog::rows::{self, Duty};
use regrow_segment::{Level, Peer};
use regrow_transport::Url;
use regrow_types::{DiskId, Fence, NodeName, SessionId, Zone};
use tokio::time::Instant;

use crate::disk::Condition;
use crate::roster::Space;

#[derive(Debug, Clone)]
pub struct Heartbeat {
    pub name: NodeName,
    pub disk: DiskId,
    pub session: SessionId,
    pub url: Url,
    pub zone: Zone,
    pub level: Level,
    pub seen: Option<Fence>,
    pub space: Space,
    pub findings: u64,
    pub leaving: bool,
    /// What the node says of its disk.
    pub condition: Condition,
    pub problem: Option<String>,
    /// What needs an operator, though the node works.
    pub warnings: Vec<String>,
}

impl Heartbeat {
    pub fn peer(&self) -> Arc<Peer> {
        Peer::new(self.name.clone(), self.disk, self.url.clone(), self.zone.clone(), self.level)
    }

    pub fn row(&self) -> rows::Node {
        let disk = self.disk;
        let name = self.name.clone();
        let url = self.url.to_string();
        let zone = self.zone.clone();
        let level = self.level.0;
        rows::Node {
            disk,
            name,
            url,
            zone,
            dead: false,
            replaced: false,
            duty: Duty::Active,
            level,
            capacity_bytes: self.space.capacity_bytes,
        }
    }
}

/// A node that sends heartbeats and has not been admitted.
#[derive(Debug, Clone)]
pub struct Applicant {
    pub heartbeat: Heartbeat,
    /// Why it was refused. `None` if it waits for a recovery.
    pub refusal: Option<String>,
    pub since: Instant,
    pub(crate) heard: Instant,
}
