//! The node's metrics. Their names are a contract, listed in `docs/monitoring.md`.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use regrow_transport::{Metrics, Site};

use crate::disk::{Disk, blocking};
use crate::error::Result;
use crate::scrub;

pub fn site(disk: Arc<Disk>) -> Site {
    Site::new(move || scrape(disk.clone()))
}

async fn scrape(disk: Arc<Disk>) -> std::result::Result<Metrics, String> {
    blocking(move || collect(&disk)).await.map_err(|error| error.to_string())
}

fn collect(disk: &Disk) -> Result<Metrics> {
    let mut metrics = Metrics::default();
    let usage = disk.space.usage().unwrap_or_default();
    metrics
        .gauge("disk_info", "Always 1. The label has the node's name.")
        .sample(&[("node", disk.identity.name().as_str())], 1);
    metrics.gauge("disk_used_bytes", "What the node's files take.").value(usage.used_bytes);
    metrics.gauge("disk_free_bytes", "What puts may still use.").value(usage.free_bytes);
    metrics
        .gauge("disk_failing", "1 while the node finds its disk failing.")
        .value(u8::from(disk.health.problem().is_some()));
    metrics
        .counter("disk_lost_files", "Files that a read or a scrub found damaged or gone.")
        .value(disk.lost_files());
    metrics
        .counter("disk_scrubbed_bytes", "Bytes verified, in the background or for a job.")
        .value(disk.scrubbed_bytes.load(Ordering::Relaxed));
    if let Some(ended) = scrub::end_of_pass(&disk.index.note().unwrap_or_default()) {
        metrics
            .gauge("disk_scrub_end_timestamp_seconds", "When the last background scrub ended.")
            .value(ended.as_secs());
    }
    Ok(metrics)
}
