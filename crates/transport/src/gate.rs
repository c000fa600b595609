//! Checks each call's token before any service sees it, and times the calls that it lets in.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use futures::future::{BoxFuture, ready};
use futures::{FutureExt, TryFutureExt};
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::service::Routes;
use tonic::transport::server::{TcpConnectInfo, TlsConnectInfo};
use tonic::{Code, Status};
use tower::Service;

use crate::metrics::Latencies;
use crate::{Role, Secrets};

#[derive(Clone)]
pub struct Gate {
    pub inner: Routes,
    pub secrets: Arc<Secrets>,
    pub latencies: Latencies,
}

impl Gate {
    fn admit(&self, request: &Request<Body>) -> Result<(), Status> {
        let Some(allowed) = Role::allowed(request.uri().path()) else { return Ok(()) };
        let header = request.headers().get("authorization").map(|value| value.as_bytes());
        let offered = header
            .and_then(|value| value.split_at_checked(7))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "));
        self.secrets.authorize(offered.map(|(_, token)| token), allowed)?;
        let certified = || {
            let connection = request.extensions().get::<TlsConnectInfo<TcpConnectInfo>>();
            connection.and_then(TlsConnectInfo::peer_certs).is_some_and(|chain| !chain.is_empty())
        };
        if allowed == [Role::Node] && self.secrets.tls.is_some() && !certified() {
            return Err(Status::unauthenticated(
                "calls between daemons need a certificate of this cluster",
            ));
        }
        Ok(())
    }
}

impl Service<Request<Body>> for Gate {
    type Response = Response<Body>;
    type Error = <Routes as Service<Request<Body>>>::Error;
    type Future = BoxFuture<'static, Result<Self::Response, Self::Error>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Service::<Request<Body>>::poll_ready(&mut self.inner, cx)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        if let Err(refusal) = self.admit(&request) {
            return ready(Ok(refusal.into_http())).boxed();
        }
        let (uri, latencies, started) =
            (request.uri().clone(), self.latencies.clone(), Instant::now());
        let observe = move |response: &Response<Body>| {
            // A call that fails before its first message has its status among the headers.
            let status = response.headers().get("grpc-status");
            let code = status.map_or(Code::Ok, |status| Code::from_bytes(status.as_bytes()));
            latencies.observe(uri.path(), code, started.elapsed());
        };
        self.inner.call(request).inspect_ok(observe).boxed()
    }
}
