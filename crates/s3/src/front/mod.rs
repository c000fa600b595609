//! What stands between the port and s3s, for each request and each answer.
//!
//! s3s is stricter than Amazon in some things and laxer in others. So the signature and the body are
//! checked here, on the request as it came, and s3s sees only what it needs to route and to read XML.

mod access;
mod answer;
mod chunks;
mod cors;
mod document;
mod exchange;
mod form;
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

use futures::{FutureExt, TryFutureExt};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::http::request::Parts;
use hyper::{HeaderMap, Method, Request, Response};
use regrow_transport::{AccessLog, Caller, HttpBody};

use self::exchange::Exchange;
use self::form::FormPut;
use self::host::Domain;
use self::route::{Route, Routed, Router, Work};
pub use self::traffic::Traffic;
use crate::keys::Keys;
use crate::operations::{Admitted, Store, unsigned};
use crate::query::{Query, header};
use crate::refusal::{Code, Refusal, Result, refuse};
use crate::values::set;

pub struct Front {
    store: Store,
    router: Router,
    keys: Arc<Keys>,
    domain: Domain,
    traffic: Arc<Traffic>,
    log: AccessLog,
}

impl Front {
    pub fn new(
        store: Store,
        keys: Arc<Keys>,
        domain: Option<String>,
        traffic: Arc<Traffic>,
        log: AccessLog,
    ) -> Self {
        let domain = Domain::new(domain);
        Self {
            router: Router::new(store.clone(), domain.clone()),
            store,
            keys,
            domain,
            traffic,
            log,
        }
    }

    pub async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
        caller: Caller,
    ) -> Response<HttpBody> {
        let access = self.log.begin("s3", caller.tcp.remote_addr());
        let exchange = Arc::new(Exchange::new(&request, self.traffic.clone(), access));
        let call = caller.begin_client_call();
        let mut granted = HeaderMap::new();
        let work = match &call {
            Ok(_) => self.begin(request, &exchange, &mut granted).await,
            Err(cause) => Err(Refusal::new(Code::SlowDown, cause)),
        };
        let mut response = match work {
            Ok(work) => keep_alive::answer(work, exchange.clone()).await,
            Err(refusal) => answer::finish(Err(refusal), &exchange),
        };
        // Also on an answer to no origin, which a cache must not give to a page.
        set(
            &mut granted,
            "vary",
            "Origin, Access-Control-Request-Headers, Access-Control-Request-Method",
        );
        response.headers_mut().extend(granted);
        response.map(|body| {
            let counted = body.inspect_frame(move |frame| {
                // The connection is in use for as long as the body is.
                let _call = &call;
                exchange.count_sent(frame.data_ref().map_or(0, |data| data.len()));
            });
            HttpBody::new(counted)
        })
    }

    /// `granted` gets the headers of CORS, which a refusal needs too.
    async fn begin(
        &self,
        request: Request<Incoming>,
        exchange: &Arc<Exchange>,
        granted: &mut HeaderMap,
    ) -> Result<Work> {
        let (mut head, body) = request.into_parts();
        let query = Query::of(&head.uri);
        let place = self.domain.bucket_of(&head);
        let bucket = place.as_ref().map(|(bucket, _)| bucket.as_str());
        exchange.access.set("pool", bucket);
        screen::check(&head, &query)?;
        head::join_repeats(&mut head.headers);
        let grant = cors::grant(&self.store, bucket, &head).await;
        *granted = grant.clone().unwrap_or_default();
        if head.method == Method::OPTIONS {
            exchange.set_operation("Preflight");
            return Ok(std::future::ready(cors::preflight(&head, grant)).boxed());
        }
        match place {
            _ if !form::is_form(&head, &query) => self.admit(head, &query, body, exchange).await,
            Some((bucket, false)) => self.admit_form(&head, bucket, body, exchange).await,
            _ => refuse(Code::MethodNotAllowed, "a form is posted to its bucket"),
        }
    }

    /// Nothing of the body is read before the signature and the key's rights are checked.
    async fn admit(
        &self,
        head: Parts,
        query: &Query,
        body: Incoming,
        exchange: &Arc<Exchange>,
    ) -> Result<Work> {
        let mut headers = head::with_those_in_url(&head.headers, query)?;
        let signed =
            signature::check(&head, query, &headers, &self.keys, &self.domain).and_then(|signed| {
                if signed.is_some() || self.store.serves_public {
                    Ok(signed)
                } else {
                    Err(unsigned())
                }
            });
        head::tidy(&mut headers);
        // The log says what was tried, even if that is refused.
        if !exchange.access.is_logged() {
            signed.as_ref().map_err(Refusal::clone)?;
        }
        let routed = async {
            let plain = head::for_s3s(&head, query, &headers)?;
            Ok::<_, Refusal>((self.router.route(plain.clone()).await?, plain))
        };
        let routed = routed.await;
        if let Ok((Routed::To(route), _)) = &routed {
            note(exchange, route, query, &headers);
        }
        let (key, chain) = signed?.map(|signed| (signed.key, signed.chain)).unzip();
        exchange.access.set("who", key.as_ref().map(|key| key.name.as_str()));
        let (route, plain) = match routed? {
            (Routed::To(route), plain) => (route, plain),
            (Routed::Nowhere(answer), _) => return Ok(std::future::ready(Ok(answer)).boxed()),
        };
        let operation = route.operation.as_str();
        exchange.set_operation(operation);
        match &key {
            Some(key) => access::check(key, &route, &headers)?,
            None => access::check_unsigned(&self.store, &route, query).await?,
        }
        signature::check_covers(operation, query)?;
        parameters::check(operation, query)?;
        wishes::check(operation, &headers)?;
        let content = match key {
            Some(_) => incoming::read(body, &headers, chain.flatten(), exchange).await?,
            None => incoming::Content::default(),
        };
        let admitted = Admitted {
            key,
            access: exchange.access.clone(),
            uri: head.uri,
            headers,
            document: content.body.bytes().unwrap_or_default(),
            trailers: content.trailers,
        };
        Ok(self.router.run(plain.map(|()| content.body), admitted))
    }

    async fn admit_form(
        &self,
        head: &Parts,
        bucket: String,
        body: Incoming,
        exchange: &Arc<Exchange>,
    ) -> Result<Work> {
        exchange.set_operation("PostObject");
        let (body, access) = (incoming::receive(body, exchange.clone()), exchange.access.clone());
        let FormPut { signer, uri, headers, data, reply } =
            FormPut::read(head, bucket.clone(), body, &self.keys, &access).await?;
        let route = Route { operation: "PutObject".to_owned(), bucket: Some(bucket), key: None };
        access::check(&signer, &route, &headers)?;
        wishes::check(&route.operation, &headers)?;
        let put =
            Request::put(uri.clone()).body(incoming::streamed(data)).expect("its parts are valid");
        let (document, trailers) = Default::default();
        let admitted = Admitted { key: Some(signer), access, uri, headers, document, trailers };
        Ok(self.router.run(put, admitted).map_ok(|response| reply.to(response)).boxed())
    }
}

fn note(exchange: &Exchange, route: &Route, query: &Query, headers: &HeaderMap) {
    let access = &exchange.access;
    access.set("operation", route.operation.as_str());
    access.set("key", route.key.as_deref());
    let version = ("version", query.get("versionId"));
    for (name, value) in [version, ("source", header(headers, "x-amz-copy-source"))] {
        value.inspect(|value| access.set(name, *value));
    }
}
