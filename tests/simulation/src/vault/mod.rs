//! A second pool, with versions, locks, lifecycle rules and encryption.
//!
//! Each of its versions is a slot in the history, so all other invariants cover it too.

mod clients;
mod rules;

pub use clients::{read_all, send_requests};
pub use rules::{
    DAY, Vault, check_change, check_recovery, converged, entry, give_up, note_latest, versions,
};
