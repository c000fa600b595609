//! Checks each call's token, and that the port has room for its caller, before any service sees it.
//! It times the calls that it lets in, and logs those of clients.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Instant;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Frame;
use hyper::{HeaderMap, Request, Response};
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
use crate::{Access, AccessLog, Role, Secrets};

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
    pub log: AccessLog,
}

impl Gate {
    pub async fn answer(
        self: Arc<Self>,
        request: Request<Body>,
        peer: Arc<Peer>,
    ) -> Response<Body> {
        let access = self.begin_access(&request, &peer);
        let request = request.map(|body| {
            logged(body, &access, |access, frame| {
                access.count_received(frame.data_ref().map_or(0, Bytes::len))
            })
        });
        let answer = access.scope(self.pass_on(request, &peer)).await;
        let response = status::bound(answer.unwrap_or_else(Status::into_http));
        note_status(&access, response.headers());
        response.map(|body| {
            logged(body, &access, |access, frame| {
                access.count_sent(frame.data_ref().map_or(0, Bytes::len));
                frame.trailers_ref().inspect(|trailers| note_status(access, trailers));
            })
        })
    }

    fn begin_access(&self, request: &Request<Body>, peer: &Peer) -> Access {
        let path = request.uri().path();
        if Role::allowed(path).is_none_or(|allowed| allowed == [Role::Node]) {
            return Access::default();
        }
        let access = self.log.begin("grpc", peer.caller.tcp.remote_addr());
        if access.is_logged() {
            let role = token(request).and_then(|token| self.secrets.role_of(token));
            access.set("who", role.map(Role::name));
            access.set("operation", format!("{:.64}", path.rsplit('/').next().unwrap_or_default()));
        }
        access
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
        self.secrets.authorize(token(request), allowed)?;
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

fn token(request: &Request<Body>) -> Option<&[u8]> {
    let (scheme, token) = request.headers().get("authorization")?.as_bytes().split_at_checked(7)?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then_some(token)
}

fn note_status(access: &Access, headers: &HeaderMap) {
    if let Some(status) = headers.get(Status::GRPC_STATUS).filter(|_| access.is_logged()) {
        let code = Code::from_bytes(status.as_bytes());
        access.set("status", code as i32);
        access.set("result", format!("{code:?}"));
    }
}

fn logged(body: Body, access: &Access, note: fn(&Access, &Frame<Bytes>)) -> Body {
    if !access.is_logged() {
        return body;
    }
    let access = access.clone();
    Body::new(body.inspect_frame(move |frame| note(&access, frame)))
}
