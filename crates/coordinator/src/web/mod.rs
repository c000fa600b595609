//! What a coordinator shows over HTTP: the status page and the metrics.

mod html;
mod job;
mod metrics;
mod names;
mod page;

use std::sync::Arc;

use regrow_cluster::{Result, unix_ms};
use regrow_maintenance::totals::Totals;
use regrow_objects::Objects;
use regrow_s3::Traffic;
use regrow_segment::ReadTraffic;
use regrow_transport::{Document, Metrics, Site, StatusCode};

use crate::status::{Reporter, jobs};

const HTML: &str = "text/html; charset=utf-8";

pub fn site(
    reporter: Arc<Reporter>,
    totals: Arc<Totals>,
    objects: Arc<Objects>,
    s3: Arc<Traffic>,
) -> Site {
    let for_page = reporter.clone();
    Site::new(move || scrape(reporter.clone(), totals.clone(), objects.read_traffic(), s3.clone()))
        .page("/", move |query| status_page(for_page.clone(), query))
        .file("/style.css", "text/css; charset=utf-8", include_str!("style.css"))
        .file("/icon.svg", "image/svg+xml", include_str!("icon.svg"))
}

async fn scrape(
    reporter: Arc<Reporter>,
    totals: Arc<Totals>,
    reads: ReadTraffic,
    s3: Arc<Traffic>,
) -> std::result::Result<Metrics, String> {
    let collected = metrics::collect(&reporter, &totals, reads).await;
    let mut metrics = collected.map_err(|error| error.to_string())?;
    s3.report(&mut metrics);
    Ok(metrics)
}

async fn status_page(reporter: Arc<Reporter>, query: String) -> Document {
    let choice = page::Choice::from_query(&query);
    match snapshot(&reporter, choice).await {
        Ok(snapshot) => Document::new(HTML, page::render(&snapshot, choice)),
        Err(error) => Document {
            status: StatusCode::SERVICE_UNAVAILABLE,
            ..Document::new(HTML, page::failure(&error.to_string(), choice))
        },
    }
}

async fn snapshot(reporter: &Reporter, choice: page::Choice) -> Result<page::Snapshot> {
    let status = reporter.status().await?;
    let jobs = jobs::list(&reporter.cluster).await?;
    let featured = match choice.pick(&jobs) {
        Some(id) => Some(jobs::read(&reporter.cluster, id).await?),
        None => None,
    };
    let pools = if reporter.cluster.recovery_reason().is_none() {
        reporter.pools().await?
    } else {
        Vec::new()
    };
    Ok(page::Snapshot { status, pools, jobs, featured, unix_ms: unix_ms() })
}
