//! What the parts on either side of s3s tell each other of one request.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use hyper::body::{Body, Incoming};
use hyper::{Request, header};

use crate::refusal::Refusal;

#[derive(Default)]
pub struct Exchange {
    operation: OnceLock<String>,
    refusal: OnceLock<Refusal>,
    has_read_body: AtomicBool,
    awaits_continue: bool,
    is_empty: bool,
}

impl Exchange {
    pub fn new(request: &Request<Incoming>) -> Self {
        Self {
            awaits_continue: request.headers().contains_key(header::EXPECT),
            is_empty: request.body().is_end_stream(),
            ..Self::default()
        }
    }

    /// hyper sends `100 Continue` only once a body is read.
    pub fn may_lack_continue(&self) -> bool {
        self.awaits_continue && (self.is_empty || !self.has_read_body())
    }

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
