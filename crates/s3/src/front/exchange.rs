//! What the parts on either side of s3s tell each other of one request.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::refusal::Refusal;

#[derive(Default)]
pub struct Exchange {
    operation: OnceLock<String>,
    refusal: OnceLock<Refusal>,
    has_read_body: AtomicBool,
}

impl Exchange {
    pub fn set_operation(&self, name: &str) {
        self.operation.get_or_init(|| name.to_owned());
    }

    /// It is known once the signature has been checked.
    pub fn operation(&self) -> &str {
        self.operation.get().map_or("Unknown", String::as_str)
    }

    /// s3s would report a fault of the body as its own, so the cause travels beside it.
    pub fn refuse(&self, refusal: &Refusal) {
        self.refusal.get_or_init(|| refusal.clone());
    }

    pub fn refusal(&self) -> Option<Refusal> {
        self.refusal.get().cloned()
    }

    pub fn end_body(&self) {
        self.has_read_body.store(true, Ordering::Relaxed);
    }

    pub fn has_read_body(&self) -> bool {
        self.has_read_body.load(Ordering::Relaxed)
    }
}
