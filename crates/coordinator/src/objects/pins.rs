//! The versions that gets are reading, which the collector leaves alone.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use regrow_types::RecordId;

use crate::context::Context;
use crate::error::Error;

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
        if let Some(others) =
            readers.remove(&self.version).map(|count| count - 1).filter(|&others| others > 0)
        {
            readers.insert(self.version, others);
        }
    }
}

/// Shows this coordinator's pins to a leader elsewhere, well within the grace time.
pub async fn publish_pins(context: Arc<Context>) -> Error {
    let mut published = None;
    loop {
        tokio::time::sleep(context.config.delete_grace / 3).await;
        let current =
            (context.standing().session, context.pins.0.lock().keys().copied().collect::<Vec<_>>());
        if context.catalog.is_shared()
            && published.as_ref() != Some(&current)
            && context.catalog.set_pins(current.0, &current.1).await.is_ok()
        {
            published = Some(current);
        }
    }
}
