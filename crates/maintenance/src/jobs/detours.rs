//! Remembers the targets that cannot reach other nodes, for which the coordinator rebuilds.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use regrow_segment::{Fault, FaultKind, Order, Outcome};
use regrow_types::DiskId;
use tokio::time::Instant;

/// After this, the target gets another try.
const DETOUR_TIME: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Detours(Mutex<HashMap<DiskId, Instant>>);

impl Detours {
    pub fn has(&self, target: DiskId) -> bool {
        self.0.lock().get(&target).is_some_and(|since| since.elapsed() < DETOUR_TIME)
    }

    pub fn add(&self, target: DiskId) {
        self.0.lock().insert(target, Instant::now());
    }
}

/// A fault that a target has met, and that may lie in its own way to the other node. Nobody is
/// blamed for it unless the coordinator meets it too.
pub fn doubtful_fault<'a>(outcome: &'a Outcome, order: &Order) -> Option<&'a Fault> {
    let (faults, is_irreplaceable) = match outcome {
        Outcome::BadSources(faults) => (&faults[..], order.patient),
        Outcome::BadTarget(fault) if fault.holder.column != order.targets[0].column => {
            (std::slice::from_ref(fault), true)
        }
        _ => return None,
    };
    faults.iter().find(|fault| match fault.kind {
        FaultKind::Unreachable | FaultKind::Refused => true,
        FaultKind::Slow => is_irreplaceable,
        FaultKind::Missing | FaultKind::Damaged | FaultKind::Full => false,
    })
}
