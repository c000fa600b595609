//! What a daemon shows over HTTP, path by path.
//!
//! Handlers are boxed, so that the router is compiled here and not again in each daemon's crate.

use std::sync::Arc;

use axum::Router;
use axum::extract::RawQuery;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use futures::future::BoxFuture;
use prometheus_client::encoding::prometheus_text;

use crate::metrics::{Latencies, Metrics};

/// Reads the daemon's own metrics, or says why they cannot be had now.
type Scrape = Arc<dyn Fn() -> BoxFuture<'static, Result<Metrics, String>> + Send + Sync>;
/// Answers a request, given its query.
type Handler = Arc<dyn Fn(String) -> BoxFuture<'static, Document> + Send + Sync>;

/// A daemon's routes. Only callers that may monitor get this far.
pub struct Site {
    scrape: Scrape,
    pages: Vec<(&'static str, Handler)>,
}

impl Site {
    /// A site that has only `/metrics`.
    pub fn new<F>(scrape: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Metrics, String>> + Send + 'static,
    {
        Self { scrape: Arc::new(move || Box::pin(scrape())), pages: Vec::new() }
    }

    /// Adds a page that is made for each request. `render` is given the query.
    pub fn page<F>(
        mut self,
        path: &'static str,
        render: impl Fn(String) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Document> + Send + 'static,
    {
        self.pages.push((path, Arc::new(move |query| Box::pin(render(query)))));
        self
    }

    /// Adds a file that never changes.
    pub fn file(self, path: &'static str, content_type: &'static str, body: &'static str) -> Self {
        self.page(path, move |_query| std::future::ready(Document::new(content_type, body)))
    }

    pub(crate) fn into_router(self, latencies: Latencies) -> Router {
        let scrape = self.scrape.clone();
        let site = self.page("/metrics", move |_query| metrics(scrape.clone(), latencies.clone()));
        let mut router = Router::new().fallback(not_found);
        for (path, render) in site.pages {
            let handler = move |RawQuery(query): RawQuery| render(query.unwrap_or_default());
            router = router.route(path, get(handler));
        }
        router
    }
}

async fn metrics(scrape: Scrape, latencies: Latencies) -> Document {
    match scrape().await {
        Ok(metrics) => Document::new(prometheus_text::CONTENT_TYPE, metrics.finish(&latencies)),
        Err(cause) => Document::refusal(StatusCode::SERVICE_UNAVAILABLE, &cause),
    }
}

async fn not_found() -> Document {
    Document::refusal(StatusCode::NOT_FOUND, "nothing is here. Try /metrics")
}

/// The answer to a request.
pub struct Document {
    pub status: StatusCode,
    pub content_type: &'static str,
    pub body: String,
}

impl Document {
    pub fn new(content_type: &'static str, body: impl Into<String>) -> Self {
        Self { status: StatusCode::OK, content_type, body: body.into() }
    }

    pub(crate) fn refusal(status: StatusCode, cause: &str) -> Self {
        Self { status, ..Self::new("text/plain; charset=utf-8", format!("{cause}\n")) }
    }
}

impl IntoResponse for Document {
    fn into_response(self) -> Response {
        (self.status, [(header::CONTENT_TYPE, self.content_type)], self.body).into_response()
    }
}
