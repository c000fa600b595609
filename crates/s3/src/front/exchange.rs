//! What becomes known of one request while it is served, for its answer, the metrics and the log.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use hyper::body::{Body, Incoming};
use hyper::{Request, StatusCode, header};
use regrow_transport::Access;

use super::traffic::Traffic;

pub struct Exchange {
    pub id: String,
    pub access: Access,
    started: Instant,
    traffic: Arc<Traffic>,
    operation: OnceLock<String>,
    has_read_body: AtomicBool,
    awaits_continue: bool,
    is_empty: bool,
}

impl Exchange {
    pub fn new(request: &Request<Incoming>, traffic: Arc<Traffic>, access: Access) -> Self {
        let id = format!("{:016X}", fastrand::u64(..));
        access.set("request_id", id.as_str());
        let is_empty = request.body().is_end_stream();
        Self {
            id,
            access,
            started: Instant::now(),
            traffic,
            operation: OnceLock::new(),
            has_read_body: is_empty.into(),
            awaits_continue: request.headers().contains_key(header::EXPECT),
            is_empty,
        }
    }

    /// hyper sends `100 Continue` only once a body is read.
    pub fn may_lack_continue(&self) -> bool {
        self.awaits_continue && (self.is_empty || !self.has_read_body())
    }

    pub fn set_operation(&self, name: &str) {
        self.operation.get_or_init(|| name.to_owned());
        self.access.set("operation", name);
    }

    /// It is known once the signature has been checked.
    pub fn operation(&self) -> &str {
        self.operation.get().map_or("Unknown", String::as_str)
    }

    pub fn count_received(&self, bytes: usize) {
        self.traffic.count_received(bytes);
        self.access.count_received(bytes);
    }

    pub fn count_sent(&self, bytes: usize) {
        self.traffic.count_sent(bytes);
        self.access.count_sent(bytes);
    }

    /// `result` is the code of an error.
    pub fn count_outcome(&self, status: StatusCode, result: Option<&str>) {
        self.access.set("status", status.as_u16());
        self.access.set("result", result.unwrap_or("Ok"));
        self.traffic.count_request(self.operation(), status, self.started.elapsed());
    }

    pub fn end_body(&self) {
        self.has_read_body.store(true, Ordering::Relaxed);
    }

    pub fn has_read_body(&self) -> bool {
        self.has_read_body.load(Ordering::Relaxed)
    }
}
