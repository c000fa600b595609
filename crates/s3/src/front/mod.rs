//! What stands between the port and s3s, for each request and each answer.
//!
//! s3s is stricter than Amazon in some things and laxer in others. So the signature and the body are
//! checked here, on the request as it came, and s3s sees only what it needs to route and to read XML.

mod access;
mod answer;
mod chunks;
mod document;
mod exchange;
mod head;
mod host;
mod incoming;
mod keep_alive;
mod parameters;
mod route;
mod screen;
mod signature;
mod traffic;
mod wishes;

use std::sync::Arc;

use futures::FutureExt;

use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::{Request, Response};
use regrow_transport::{Caller, HttpBody};

use self::exchange::Exchange;
use self::host::Domain;
use self::route::{Routed, Router, Work};
pub use self::traffic::Traffic;
use crate::keys::Keys;
use crate::operations::{Admitted, Store};
use crate::query::Query;
use crate::refusal::{Code, Refusal, Result};

pub struct Front {
    router: Router,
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
        Self { router: Router::new(store, domain.clone()), keys, domain, traffic }
    }

    pub async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
        caller: Caller,
    ) -> Response<HttpBody> {
        let exchange = Arc::new(Exchange::new(&request, self.traffic.clone()));
        let call = caller.begin_client_call();
        let work = match &call {
            Ok(_) => self.admit(request, &exchange).await,
            Err(cause) => Err(Refusal::new(Code::SlowDown, cause)),
        };
        let response = match work {
            Ok(work) => keep_alive::answer(work, exchange).await,
            Err(refusal) => answer::finish(Err(refusal), &exchange),
        };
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

    /// Nothing of the body is read before the signature and the key's rights are checked.
    async fn admit(&self, request: Request<Incoming>, exchange: &Arc<Exchange>) -> Result<Work> {
        let (mut head, body) = request.into_parts();
        let query = Query::of(&head.uri);
        screen::check(&head, &query)?;
        head::join_repeats(&mut head.headers);
        let mut headers = head::with_those_in_url(&head.headers, &query)?;
        let signed = signature::check(&head, &query, &headers, &self.keys, &self.domain)?;
        head::tidy(&mut headers);

        let plain = head::for_s3s(&head, &query, &headers)?;
        let route = match self.router.route(plain.clone()).await? {
            Routed::To(route) => route,
            Routed::Nowhere(answer) => return Ok(std::future::ready(Ok(answer)).boxed()),
        };
        let operation = route.operation.as_str();
        exchange.set_operation(operation);
        access::check(&signed.key, &route, &headers)?;
        signature::check_covers(operation, &query)?;
        parameters::check(operation, &query)?;
        wishes::check(operation, &headers)?;

        let content = incoming::read(body, &headers, signed.chain, exchange).await?;
        let admitted = Admitted {
            key: signed.key,
            uri: head.uri,
            headers,
            document: content.body.bytes().unwrap_or_default(),
            trailers: content.trailers,
        };
        Ok(self.router.run(plain.map(|()| content.body), admitted))
    }
}
