//! A daemon's read-only HTTP port, under the same rules as its gRPC port.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::http::header::{self, HeaderMap, HeaderValue};
use axum::http::{Method, Request, StatusCode};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use futures::FutureExt;
use futures::future::BoxFuture;
use tonic::Code;
use tower::ServiceExt;

use crate::SetupError;
use crate::access::Role;
use crate::http::HttpPort;
use crate::listen::{Listener, Security};
use crate::metrics::Latencies;
use crate::port::{Call, Caller};
use crate::secrets::Secrets;
use crate::site::{Document, Site};

const CONTENT_POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; \
                              base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// A daemon's HTTP port.
pub struct WebListener {
    port: HttpPort,
    secrets: Secrets,
    latencies: Latencies,
}

impl WebListener {
    /// Opens the port, if an address is given. Its metrics include the calls that `grpc` serves.
    pub async fn bind(
        address: Option<SocketAddr>,
        security: &Security,
        grpc: &Listener,
    ) -> Result<Option<Self>, SetupError> {
        let Some(address) = address else { return Ok(None) };
        let secrets = security.secrets.clone();
        if secrets.has_tokens() && READERS.iter().all(|&role| secrets.token(role).is_none()) {
            return Err(SetupError(
                "--http needs monitor.token in --secrets. `regrow secrets DIR` adds it".to_owned(),
            ));
        }
        let port = HttpPort::for_monitoring(address, security).await?;
        Ok(Some(Self { port, secrets, latencies: grpc.latencies.clone() }))
    }

    /// With the port that the system chose if it was 0.
    pub fn url(&self) -> &str {
        self.port.url()
    }

    /// Serves `site` until dropped. Without a listener it only waits.
    pub fn serve(listener: Option<Self>, site: Site) -> BoxFuture<'static, Infallible> {
        let Some(Self { port, secrets, latencies }) = listener else {
            return Box::pin(std::future::pending());
        };
        let server = Arc::new(Server { router: site.into_router(latencies), secrets });
        port.serve(Arc::new(move |request, caller| {
            server.clone().answer(request.map(|_unread| Body::empty()), caller).boxed()
        }))
    }
}

const READERS: [Role; 2] = [Role::Monitor, Role::Admin];

struct Server {
    router: Router,
    secrets: Secrets,
}

impl Server {
    async fn answer(self: Arc<Self>, request: Request<Body>, caller: Caller) -> Response {
        let mut response = match self.admit(request.method(), request.headers(), &caller) {
            Ok(_call) => self.router.clone().oneshot(request).await.into_response(),
            Err(refusal) => refusal.into_response(),
        };
        add_headers(&mut response);
        response
    }

    /// It comes before routing, so that a refusal does not tell which paths exist.
    fn admit(
        &self,
        method: &Method,
        headers: &HeaderMap,
        caller: &Caller,
    ) -> Result<Call, Document> {
        let token = headers.get(header::AUTHORIZATION).and_then(offered_token);
        if let Err(refusal) = self.secrets.authorize(token.as_deref(), &READERS) {
            let status = match refusal.code() {
                Code::PermissionDenied => StatusCode::FORBIDDEN,
                _ => StatusCode::UNAUTHORIZED,
            };
            let advice = "Give the monitor token as a Bearer token, or as the password of any user";
            return Err(Document::refusal(status, &format!("{}. {advice}", refusal.message())));
        }
        let only_reads = matches!(*method, Method::GET | Method::HEAD);
        if !only_reads {
            return Err(Document::refusal(
                StatusCode::METHOD_NOT_ALLOWED,
                "this port is read-only",
            ));
        }
        caller
            .begin_client_call()
            .map_err(|cause| Document::refusal(StatusCode::SERVICE_UNAVAILABLE, &cause))
    }
}

/// A Bearer token, or the password of Basic authentication, which is all that browsers can send.
fn offered_token(authorization: &HeaderValue) -> Option<Vec<u8>> {
    let (scheme, credentials) = authorization.to_str().ok()?.split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(credentials.trim().into()),
        "basic" => {
            let pair = STANDARD.decode(credentials.trim()).ok()?;
            Some(pair.splitn(2, |&byte| byte == b':').nth(1)?.trim_ascii().to_vec())
        }
        _ => None,
    }
}

/// Adds the headers that every answer has, and those that its status calls for.
fn add_headers(response: &mut Response) {
    let status = response.status();
    let mut add =
        |name, value| response.headers_mut().insert(name, HeaderValue::from_static(value));
    add(header::CONTENT_SECURITY_POLICY, CONTENT_POLICY);
    add(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    add(header::CACHE_CONTROL, "no-store");
    if status == StatusCode::UNAUTHORIZED {
        add(header::WWW_AUTHENTICATE, "Basic realm=\"Regrow\"");
    }
    if status == StatusCode::METHOD_NOT_ALLOWED {
        add(header::ALLOW, "GET, HEAD");
    }
}
