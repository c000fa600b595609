//! What a coordinator shows over HTTP: the status page and the metrics.

mod html;
mod job;
mod metrics;
mod names;
mod page;

use std::sync::Arc;

use regrow_transport::{Document, Metrics, Site, StatusCode};

use crate::admin::{report, status};
use crate::context::{Context, unix_ms};
use crate::error::Result;

const HTML: &str = "text/html; charset=utf-8";

pub fn site(context: Arc<Context>) -> Site {
    let for_page = context.clone();
    Site::new(move || scrape(context.clone()))
        .page("/", move |query| status_page(for_page.clone(), query))
        .file("/style.css", "text/css; charset=utf-8", include_str!("style.css"))
        .file("/icon.svg", "image/svg+xml", include_str!("icon.svg"))
}

async fn scrape(context: Arc<Context>) -> std::result::Result<Metrics, String> {
    metrics::collect(&context).await.map_err(|error| error.to_string())
}

async fn status_page(context: Arc<Context>, query: String) -> Document {
    let choice = page::Choice::from_query(&query);
    match snapshot(&context, choice).await {
        Ok(snapshot) => Document::new(HTML, page::render(&snapshot, choice)),
        Err(error) => Document {
            status: StatusCode::SERVICE_UNAVAILABLE,
            ..Document::new(HTML, page::failure(&error.to_string(), choice))
        },
    }
}

async fn snapshot(context: &Context, choice: page::Choice) -> Result<page::Snapshot> {
    let status = status::status(context).await?;
    let jobs = report::list(context).await?;
    let featured = match choice.pick(&jobs) {
        Some(id) => Some(report::read(context, id).await?),
        None => None,
    };
    Ok(page::Snapshot { status, jobs, featured, unix_ms: unix_ms() })
}
