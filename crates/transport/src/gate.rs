//! Checks each call's token, and that the port has room for its caller, before any service sees it.
//! It times the calls that it lets in.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use futures::future::{BoxFuture, ready};
use futures::{FutureExt, TryFutureExt};
use http_body_util::BodyExt;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::service::Routes;
use tonic::transport::server::TlsConnectInfo;
use tonic::{Code, Status};
use tower::Service;

use crate::metrics::Latencies;
use crate::port::{Call, Caller};
use crate::{Role, Secrets};

#[derive(Clone)]
pub struct Gate {
    pub inner: Routes,
    pub secrets: Arc<Secrets>,
    pub latencies: Latencies,
}

impl Gate {
    /// A call that needs no token is always answered, and gives its connection no claim to stay.
    fn admit(&self, request: &Request<Body>, caller: &Caller) -> Result<Option<Call>, Status> {
        let Some(allowed) = Role::allowed(request.uri().path()) else { return Ok(None) };
        let header = request.headers().get("authorization").map(|value| value.as_bytes());
        let offered = header
            .and_then(|value| value.split_at_checked(7))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "));
        self.secrets.authorize(offered.map(|(_, token)| token), allowed)?;
        let certified = || {
            let connection = request.extensions().get::<TlsConnectInfo<Caller>>();
            connection.and_then(TlsConnectInfo::peer_certs).is_some_and(|chain| !chain.is_empty())
        };
        if allowed != [Role::Node] {
            return caller.begin_client_call().map(Some).map_err(Status::resource_exhausted);
        }
        if self.secrets.tls.is_some() && !certified() {
            return Err(Status::unauthenticated(
                "calls between daemons need a certificate of this cluster",
            ));
        }
        Ok(Some(caller.begin_daemon_call()))
    }
}

impl Service<Request<Body>> for Gate {
    type Response = Response<Body>;
    type Error = <Routes as Service<Request<Body>>>::Error;
    type Future = BoxFuture<'static, Result<Self::Response, Self::Error>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Service::<Request<Body>>::poll_ready(&mut self.inner, cx)
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        let caller: Caller = request.extensions_mut().remove().expect("it came through a `Port`");
        let call = match self.admit(&request, &caller) {
            Ok(call) => call,
            Err(refusal) => return ready(Ok(refusal.into_http())).boxed(),
        };
        // Where tonic looks for the caller's address.
        request.extensions_mut().insert(caller.tcp);
        let uri = request.uri().clone();
        let latencies = self.latencies.clone();
        let started = Instant::now();
        let observe = move |response: &Response<Body>| {
            // A call that fails before its first message has its status among the headers.
            let status = response.headers().get("grpc-status");
            let code = status.map_or(Code::Ok, |status| Code::from_bytes(status.as_bytes()));
            latencies.observe(uri.path(), code, started.elapsed());
        };
        let answer = self.inner.call(request).inspect_ok(observe);
        answer.map_ok(|response| response.map(|body| holding(body, call))).boxed()
    }
}

/// A call lasts until all of its answer has been sent.
fn holding(body: Body, call: Option<Call>) -> Body {
    Body::new(body.map_err(move |error| {
        let _held = &call;
        error
    }))
}
