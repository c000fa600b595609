//! Runs the gate over each disk's trash, one pass at a time, and remembers the files that failed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use regrow_cluster::Result;
use regrow_types::DiskId;
use tokio::time::Instant;

use super::gate::{Gate, Stuck};
use super::rules::{Disposal, disposal};
use crate::leader::Leader;

/// How long a file on which the gate has failed is left alone, unless a disk changes its state.
const STUCK_TIME: Duration = Duration::from_secs(15);

/// What the last passes over one disk's trash have left.
struct Leftovers {
    stuck: Stuck,
    since: Instant,
    view_generation: u64,
}

pub struct Trash {
    leader: Leader,
    turns: Mutex<HashMap<DiskId, Arc<tokio::sync::Mutex<Option<Leftovers>>>>>,
}

impl Trash {
    pub fn new(leader: Leader) -> Self {
        Self { leader, turns: Mutex::default() }
    }

    /// Puts the trash of `disk` through the gate, but for the files that have failed lately.
    pub async fn examine(&self, disk: DiskId) -> Result<()> {
        self.pass(disk, false).await
    }

    pub async fn examine_all(&self, disk: DiskId) -> Result<()> {
        self.pass(disk, true).await
    }

    async fn pass(&self, disk: DiskId, retry_stuck: bool) -> Result<()> {
        let turn = self.turns.lock().entry(disk).or_default().clone();
        let mut turn = turn.lock().await;
        let view = self.leader.cluster.view();
        if disposal(view.roster.state(disk)) != Disposal::Examine {
            return Ok(());
        }
        let view_generation = view.generation;
        let is_stale = |left: &Leftovers| {
            left.view_generation != view_generation || left.since.elapsed() >= STUCK_TIME
        };
        turn.take_if(|left| retry_stuck || is_stale(left));
        let left = turn.get_or_insert_with(|| Leftovers {
            stuck: Stuck::new(),
            since: Instant::now(),
            view_generation,
        });
        let gate = Gate { catalog: &self.leader.catalog, disks: self.leader.disks(), disk };
        gate.pass(&mut left.stuck).await
    }
}
