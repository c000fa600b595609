//! The blobs that gets are reading, which the collector leaves alone.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use regrow_catalog::model::Extent;
use regrow_cluster::{Cluster, Error};
use regrow_types::BlobId;

/// An object can have 10,000 blobs, so the pins of a few would not fit one row.
const GROUPS: u8 = 8;

#[derive(Default, Clone)]
pub struct Pins(Arc<Mutex<BTreeMap<BlobId, usize>>>);

pub struct Pin {
    pins: Pins,
    blobs: Vec<BlobId>,
}

impl Pins {
    pub fn pin(&self, extents: &[Extent]) -> Pin {
        let blobs: Vec<BlobId> = extents.iter().map(|extent| extent.blob.id).collect();
        let mut readers = self.0.lock();
        blobs.iter().for_each(|&blob| *readers.entry(blob).or_default() += 1);
        Pin { pins: self.clone(), blobs }
    }

    pub fn contains(&self, blob: BlobId) -> bool {
        self.0.lock().contains_key(&blob)
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut readers = self.pins.0.lock();
        for blob in &self.blobs {
            let others = readers.remove(blob).map_or(0, |count| count - 1);
            if others > 0 {
                readers.insert(*blob, others);
            }
        }
    }
}

/// Shows this coordinator's pins to a leader elsewhere, well within the grace time.
pub async fn publish_pins(cluster: Arc<Cluster>, pins: Pins, delete_grace: Duration) -> Error {
    let mut session = cluster.metadata().session;
    let nothing = || vec![Some(Vec::new()); GROUPS.into()];
    let mut published = nothing();
    loop {
        tokio::time::sleep(delete_grace / 3).await;
        if session != cluster.metadata().session {
            (session, published) = (cluster.metadata().session, nothing());
        }
        let catalog = &cluster.catalog;
        let mut writes = Vec::new();
        for (group, published) in (0..).zip(&mut published).filter(|_| catalog.is_shared()) {
            let blobs: Vec<_> =
                pins.0.lock().keys().copied().filter(|id| id.0[0] % GROUPS == group).collect();
            writes.push(async move {
                if published.as_ref() != Some(&blobs) {
                    // A write that fails may have happened, so what is published is then unknown.
                    *published =
                        catalog.set_pins(session, group, &blobs).await.ok().map(|()| blobs);
                }
            });
        }
        futures::future::join_all(writes).await;
    }
}
