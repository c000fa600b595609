//! What stands between the port and s3s, for each request and each answer.

mod access;
mod answer;
mod chunks;
mod exchange;
mod host;
mod incoming;
mod screen;
mod traffic;
mod version2;

use std::sync::Arc;
use std::time::Instant;

use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::{Request, Response};
use regrow_transport::{Caller, HttpBody};
use s3s::service::{S3Service, S3ServiceBuilder};

use self::access::Access;
use self::exchange::Exchange;
use self::host::Domain;
pub use self::traffic::Traffic;
use crate::keys::Keys;
use crate::operations::Store;
use crate::refusal::{Code, Refusal, Result};

pub struct Front {
    service: S3Service,
    keys: Arc<Keys>,
    domain: Domain,
    traffic: Arc<Traffic>,
}

impl Front {
    pub fn new(
        store: Store,
        keys: Arc<Keys>,
        domain: Option<String>,
        traffic: Arc<Traffic>,
    ) -> Self {
        let domain = Domain::new(domain);
        let mut builder = S3ServiceBuilder::new(store);
        builder.set_auth(Access(keys.clone()));
        builder.set_access(Access(keys.clone()));
        builder.set_host(domain.clone());
        builder.set_validation(host::AnyPool);
        Self { service: builder.build(), keys, domain, traffic }
    }

    pub async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
        caller: Caller,
    ) -> Response<HttpBody> {
        let started = Instant::now();
        let exchange = Arc::new(Exchange::new(&request));
        let call = caller.begin_client_call();
        let outcome = match &call {
            Ok(_) => self.pass_on(request, &exchange).await,
            Err(cause) => Err(Refusal::new(Code::SlowDown, cause)),
        };
        let response = answer::finish(outcome, &exchange);
        self.traffic.count_request(exchange.operation(), response.status(), started.elapsed());
        let traffic = self.traffic.clone();
        response.map(|body| {
            let counted = body.inspect_frame(move |frame| {
                // The connection is in use for as long as the body is.
                let _call = &call;
                traffic.count_sent(frame.data_ref().map_or(0, |data| data.len()));
            });
            HttpBody::new(counted)
        })
    }

    async fn pass_on(
        &self,
        request: Request<Incoming>,
        exchange: &Arc<Exchange>,
    ) -> Result<Response<s3s::Body>> {
        let (mut head, body) = request.into_parts();
        let body = incoming::guard(&head, body, exchange.clone(), self.traffic.clone());
        screen::check(&head)?;
        version2::check(&head, &self.keys, &self.domain)?;
        head.extensions.insert(exchange.clone());
        let outcome = self.service.call(Request::from_parts(head, body)).await;
        match exchange.refusal() {
            Some(refusal) => Err(refusal),
            None => outcome
                .map_err(|_| Refusal::new(Code::InternalError, "the answer cannot be written")),
        }
    }
}
