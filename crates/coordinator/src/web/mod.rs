//! What a coordinator shows over HTTP: the status page and the metrics.

mod html;
mod job;
mod metrics;
mod page;

use std::sync::Arc;

use regrow_transport::{Document, Metrics, Site, StatusCode};

use crate::admin::{report, status};
use crate::context::{Context, unix_ms};
use crate::error::Result;

const HTML: &str = "text/html; charset=utf-8";

pub struct Web(pub Arc<Context>);

impl Site for Web {
    async fn metrics(&self) -> std::result::Result<Metrics, String> {
        metrics::collect(&self.0).await.map_err(|error| error.to_string())
    }

    async fn document(&self, path: &str, query: &str) -> Option<Document> {
        Some(match path {
            "/" => {
                let choice = page::Choice::from_query(query);
                match self.snapshot(choice).await {
                    Ok(snapshot) => Document::new(HTML, page::render(&snapshot, choice)),
                    Err(error) => Document {
                        status: StatusCode::SERVICE_UNAVAILABLE,
                        ..Document::new(HTML, page::failure(&error.to_string(), choice))
                    },
                }
            }
            "/style.css" => Document::new("text/css; charset=utf-8", include_str!("style.css")),
            "/icon.svg" => Document::new("image/svg+xml", include_str!("icon.svg")),
            _ => return None,
        })
    }
}

impl Web {
    async fn snapshot(&self, choice: page::Choice) -> Result<page::Snapshot> {
        let status = status::status(&self.0).await?;
        let jobs = report::list(&self.0).await?;
        let featured = match choice.pick(&jobs) {
            Some(id) => Some(report::read(&self.0, id).await?),
            None => None,
        };
        Ok(page::Snapshot { status, jobs, featured, unix_ms: unix_ms() })
    }
}

/// `NODE_STATE_UP` as `up`.
fn word(constant: &str) -> String {
    constant.rsplit('_').next().unwrap_or_default().to_ascii_lowercase()
}
