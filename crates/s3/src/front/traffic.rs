//! The metrics of the S3 port.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use hyper::StatusCode;
use regrow_transport::{Latencies, Metrics};

pub struct Traffic {
    requests: Latencies,
    received_bytes: AtomicU64,
    sent_bytes: AtomicU64,
}

impl Default for Traffic {
    fn default() -> Self {
        let help = "Time from an S3 request's arrival to the start of its answer.";
        let requests = Latencies::new("s3_request_duration_seconds", help);
        Self { requests, received_bytes: 0.into(), sent_bytes: 0.into() }
    }
}

impl Traffic {
    pub(super) fn count_request(&self, operation: &str, status: StatusCode, time: Duration) {
        self.requests.record([("operation", operation), ("status", status.as_str())], time);
    }

    pub(super) fn count_received(&self, bytes: usize) {
        self.received_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    pub(super) fn count_sent(&self, bytes: usize) {
        self.sent_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    pub fn report(&self, metrics: &mut Metrics) {
        metrics.histogram(self.requests.clone());
        metrics
            .counter("s3_received_bytes", "Bytes in the bodies of S3 requests.")
            .value(self.received_bytes.load(Ordering::Relaxed));
        metrics
            .counter("s3_sent_bytes", "Bytes in the bodies of S3 answers.")
            .value(self.sent_bytes.load(Ordering::Relaxed));
    }
}
