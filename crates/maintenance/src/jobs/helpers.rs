//! Spreads a job's reads over the helpers, where a plan leaves a choice.

use std::collections::HashMap;

use parking_lot::Mutex;
use regrow_segment::{Holder, Layout, plan_for};
use regrow_types::{ColumnIndex, DiskId};

/// The column bytes that a job has asked of each disk.
#[derive(Default)]
pub struct Loads(Mutex<HashMap<DiskId, u64>>);

impl Loads {
    /// Puts the best of `sources` first, and returns the disks that will be read. A decode takes the
    /// first k, so those are the ones with the least load, and the `suspect` that is to be tried.
    pub fn choose(
        &self,
        layout: &Layout,
        targets: &[ColumnIndex],
        sources: &mut [Holder],
        decode: bool,
        suspect: Option<DiskId>,
    ) -> Vec<DiskId> {
        let plan = plan_for(layout, targets, sources, decode).ok().flatten();
        let is_decode = plan.as_ref().is_some_and(|plan| plan.sources()[0].projection().is_none());
        let mut loads = self.0.lock();
        let mut read = &*sources;
        if is_decode {
            let k = layout.geometry().data_columns();
            sources.sort_by_cached_key(|Holder { peer, .. }| {
                (suspect != Some(peer.disk), peer.is_shunned(), loads.get(&peer.disk).copied())
            });
            // In one order, so that the plan is found again.
            sources[..k].sort_by_key(Holder::index);
            sources[k..].sort_by_key(Holder::index);
            read = &sources[..k];
        }
        let disks: Vec<DiskId> = read.iter().map(|source| source.peer.disk).collect();
        for &disk in &disks {
            *loads.entry(disk).or_default() += layout.geometry().column_bytes();
        }
        disks
    }
}
