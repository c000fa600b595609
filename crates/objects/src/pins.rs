//! The versions that gets are reading, which the collector leaves alone.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use regrow_cluster::{Cluster, Error};
use regrow_types::RecordId;

#[derive(Default, Clone)]
pub struct Pins(Arc<Mutex<BTreeMap<RecordId, usize>>>);

pub struct Pin {
    pins: Pins,
    version: RecordId,
}

impl Pins {
    pub fn pin(&self, version: RecordId) -> Pin {
        *self.0.lock().entry(version).or_default() += 1;
        Pin { pins: self.clone(), version }
    }

    pub fn contains(&self, version: RecordId) -> bool {
        self.0.lock().contains_key(&version)
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut readers = self.pins.0.lock();
        let others = readers.remove(&self.version).map_or(0, |count| count - 1);
        if others > 0 {
            readers.insert(self.version, others);
        }
    }
}

/// Shows this coordinator's pins to a leader elsewhere, well within the grace time.
pub async fn publish_pins(cluster: Arc<Cluster>, pins: Pins, delete_grace: Duration) -> Error {
    let mut published = None;
    loop {
        tokio::time::sleep(delete_grace / 3).await;
        let session = cluster.metadata().session;
        let versions: Vec<RecordId> = pins.0.lock().keys().copied().collect();
        let is_news = published.as_ref() != Some(&(session, versions.clone()));
        if cluster.catalog.is_shared() && is_news {
            // A write that fails may have happened, so what is published is then unknown.
            let outcome = cluster.catalog.set_pins(session, &versions).await;
            published = outcome.ok().map(|()| (session, versions));
        }
    }
}
