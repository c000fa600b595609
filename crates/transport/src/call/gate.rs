//! Checks each call's token, and that the port has room for its caller, before any service sees it.
//! It times the calls that it lets in.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Instant;

use http_body_util::BodyExt;
use hyper::{Request, Response};
use parking_lot::Mutex;
use regrow_types::limits;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tonic::body::Body;
use tonic::service::Routes;
use tonic::{Code, Status};
use tower::ServiceExt;

use super::deadline::Deadline;
use super::inflate::inflating;
use super::status;
use crate::metrics::Latencies;
use crate::port::{Call, Caller};
use crate::tls::Tls;
use crate::{Role, Secrets};

/// What a compressed message may grow to in a call that needs no token.
const OPEN_MESSAGE_BYTES: usize = 64 << 10;

/// The other end of a connection.
pub struct Peer {
    caller: Caller,
    /// Empty if it has shown no certificate.
    chain: Vec<CertificateDer<'static>>,
    /// The set-up under which `chain` was last found good.
    checked_by: Mutex<Weak<Tls>>,
    is_daemon: AtomicBool,
}

impl Peer {
    /// `tls` is the set-up that shook hands with it.
    pub fn new(caller: Caller, chain: Vec<CertificateDer<'static>>, tls: Option<Arc<Tls>>) -> Self {
        let checked_by = Mutex::new(tls.as_ref().map(Arc::downgrade).unwrap_or_default());
        Self { caller, chain, checked_by, is_daemon: AtomicBool::new(false) }
    }

    /// A connection may outlast the authority that let it in.
    fn is_certified(&self, tls: &Arc<Tls>) -> bool {
        let mut checked_by = self.checked_by.lock();
        if checked_by.as_ptr() == Arc::as_ptr(tls) {
            return !self.chain.is_empty();
        }
        let is_trusted = tls.trusts(&self.chain);
        if is_trusted {
            *checked_by = Arc::downgrade(tls);
        }
        is_trusted
    }

    /// Whether it has made a call that only daemons may make.
    pub fn is_daemon(&self) -> bool {
        self.is_daemon.load(Ordering::Relaxed)
    }
}

pub struct Gate {
    pub routes: Routes,
    pub secrets: Secrets,
    pub latencies: Latencies,
}

impl Gate {
    pub async fn answer(
        self: Arc<Self>,
        request: Request<Body>,
        peer: Arc<Peer>,
    ) -> Response<Body> {
        let answer = self.pass_on(request, &peer).await;
        status::bound(answer.unwrap_or_else(Status::into_http))
    }

    async fn pass_on(&self, request: Request<Body>, peer: &Peer) -> Result<Response<Body>, Status> {
        let call = self.admit(&request, peer)?;
        let most_bytes = if call.is_some() { limits::MESSAGE_BYTES } else { OPEN_MESSAGE_BYTES };
        let mut request = inflating(request, most_bytes)?;
        // Where tonic looks for the caller's address.
        request.extensions_mut().insert(peer.caller.tcp.clone());
        let uri = request.uri().clone();
        let started = Instant::now();
        let deadline = Deadline::of(request.headers());
        if let Some(deadline) = deadline {
            request = request.map(|body| deadline.guard(body));
        }
        let answer = async {
            let Ok(response) = self.routes.clone().oneshot(request).await;
            response
        };
        let response = match deadline {
            Some(deadline) => deadline.enforce(answer).await,
            None => answer.await,
        };
        // A call that fails before its first message has its status among the headers.
        let status = response.headers().get(Status::GRPC_STATUS);
        let code = status.map_or(Code::Ok, |status| Code::from_bytes(status.as_bytes()));
        self.latencies.observe(uri.path(), code, started.elapsed());
        Ok(response.map(|body| holding(body, call)))
    }

    /// A call that needs no token is always answered, and gives its connection no claim to stay.
    fn admit(&self, request: &Request<Body>, peer: &Peer) -> Result<Option<Call>, Status> {
        let Some(allowed) = Role::allowed(request.uri().path()) else { return Ok(None) };
        let header = request.headers().get("authorization").map(|value| value.as_bytes());
        let offered = header
            .and_then(|value| value.split_at_checked(7))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "));
        self.secrets.authorize(offered.map(|(_, token)| token), allowed)?;
        if allowed != [Role::Node] {
            return peer.caller.begin_client_call().map(Some).map_err(Status::resource_exhausted);
        }
        if self.secrets.tls().is_some_and(|tls| !peer.is_certified(&tls)) {
            return Err(Status::unauthenticated(
                "calls between daemons need a certificate of this cluster",
            ));
        }
        peer.is_daemon.store(true, Ordering::Relaxed);
        Ok(Some(peer.caller.begin_daemon_call()))
    }
}

/// A call lasts until all of its answer has been sent.
fn holding(body: Body, call: Option<Call>) -> Body {
    Body::new(body.map_err(move |error| {
        let _held = &call;
        error
    }))
}
