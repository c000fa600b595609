//! Calls and serves one method.

use std::convert::Infallible;
use std::marker::PhantomData;
use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};
use hyper::header::{CONTENT_TYPE, TE};
use hyper::{Request, Response, StatusCode};
use tonic::body::Body;
use tonic::metadata::GRPC_CONTENT_TYPE;
use tonic::service::Routes;
use tonic::{Code, Status};
use tower::ServiceExt;

use super::inbound::Inbound;
use super::message::{Carrier, status_in};
use super::outbound;
use crate::Channel;

pub type Answers<M> = BoxStream<'static, Result<M, Status>>;

/// A method of a service, with the types of its messages.
pub struct Method<Q, A> {
    path: &'static str,
    types: PhantomData<fn(Q) -> A>,
}

impl<Q: Carrier, A: Carrier> Method<Q, A> {
    pub(super) const fn new(path: &'static str) -> Self {
        Self { path, types: PhantomData }
    }

    /// Calls a method that takes one request.
    pub async fn ask(self, channel: Channel, request: Q) -> Result<Inbound<A>, Status> {
        self.start(channel, outbound::one_request(request)).await
    }

    /// Calls a method that takes a stream. Returns once the server has sent its headers.
    pub async fn call(
        self,
        channel: Channel,
        requests: impl Stream<Item = Q> + Send + 'static,
    ) -> Result<Inbound<A>, Status> {
        self.start(channel, outbound::requests(requests.boxed())).await
    }

    async fn start(self, channel: Channel, body: Body) -> Result<Inbound<A>, Status> {
        let request = Request::post(self.path).version(hyper::Version::HTTP_2);
        let request = request.header(TE, "trailers").header(CONTENT_TYPE, GRPC_CONTENT_TYPE);
        let request = request.body(body).expect("the path and the headers are constants");
        let response = channel.oneshot(request).await;
        let mut response = response.map_err(|error| Status::from_error(error.into()))?;
        match (status_in(response.headers_mut()), response.status()) {
            (Some(status), _) if status.code() == Code::Ok => Ok(Inbound::requests(Body::empty())),
            (Some(status), _) => Err(status),
            (None, StatusCode::OK) => Ok(Inbound::answers(Body::new(response.into_body()))),
            (None, other) => Err(Status::new(code_of(other), format!("it answered HTTP {other}"))),
        }
    }

    /// Has `handler` serve this method, in place of the service that `routes` has for it.
    pub fn serve<S: Send + Sync + 'static, F>(
        self,
        routes: &mut Routes,
        state: &Arc<S>,
        handler: impl Fn(Arc<S>, Inbound<Q>) -> F + Clone + Send + Sync + 'static,
    ) where
        F: Future<Output = Result<Answers<A>, Status>> + Send + 'static,
    {
        let state = state.clone();
        let service = tower::service_fn(move |request: Request<axum::body::Body>| {
            let answers = handler(state.clone(), Inbound::requests(Body::new(request.into_body())));
            async {
                let mut response = match answers.await {
                    Ok(answers) => Response::new(outbound::answers(answers)),
                    Err(status) => status.into_http(),
                };
                response.headers_mut().insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
                Ok::<_, Infallible>(response)
            }
        });
        let router = routes.axum_router_mut();
        *router = std::mem::take(router).route_service(self.path, service);
    }

    /// The same for a method that takes one request.
    pub fn serve_one<S: Send + Sync + 'static, F>(
        self,
        routes: &mut Routes,
        state: &Arc<S>,
        handler: impl Fn(Arc<S>, Q) -> F + Copy + Send + Sync + 'static,
    ) where
        F: Future<Output = Result<Answers<A>, Status>> + Send + 'static,
    {
        self.serve(routes, state, move |state, requests: Inbound<Q>| async move {
            handler(state, requests.only().await?).await
        });
    }
}

/// The answers of a method that has only one.
pub fn only<M: Send + 'static>(answer: M) -> Answers<M> {
    stream::iter([Ok(answer)]).boxed()
}

/// What gRPC makes of an answer from a proxy, or from a server that does not speak it.
fn code_of(status: StatusCode) -> Code {
    match status.as_u16() {
        400 => Code::Internal,
        401 => Code::Unauthenticated,
        403 => Code::PermissionDenied,
        404 => Code::Unimplemented,
        429 | 502..=504 => Code::Unavailable,
        _ => Code::Unknown,
    }
}
