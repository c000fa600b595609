//! Asks s3s which operation a request is, and has it run one that has been admitted.

use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use futures::FutureExt;
use futures::future::BoxFuture;
use hyper::{Request, Response};
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{Body, S3Result};

use super::host::{AnyPool, Domain};
use crate::operations::{Admitted, Store};
use crate::refusal::{Code, Refusal, Result};

/// An operation that has been admitted. It runs while it is polled, and ends when it is dropped.
pub type Work = BoxFuture<'static, Result<Response<Body>>>;

#[derive(Clone)]
pub struct Route {
    pub operation: String,
    pub bucket: Option<String>,
    pub key: Option<String>,
}

pub enum Routed {
    To(Route),
    /// With the error that s3s gives for it.
    Nowhere(Response<Body>),
}

/// Among the extensions of a request that is only to be routed.
type Question = Arc<OnceLock<Route>>;

pub struct Router(S3Service);

impl Router {
    pub fn new(store: Store, domain: Domain) -> Self {
        let mut builder = S3ServiceBuilder::new(store);
        builder.set_auth(Gate);
        builder.set_access(Gate);
        builder.set_host(domain);
        builder.set_validation(AnyPool);
        Self(builder.build())
    }

    /// s3s tells its route only to its check of access, which notes it and stops the request.
    pub async fn route(&self, mut request: Request<()>) -> Result<Routed> {
        let question = Question::default();
        request.extensions_mut().insert(question.clone());
        let answer = call(&self.0, request.map(|()| Body::empty())).await?;
        Ok(question.get().cloned().map_or(Routed::Nowhere(answer), Routed::To))
    }

    pub fn run(&self, mut request: Request<Body>, admitted: Admitted) -> Work {
        request.extensions_mut().insert(admitted);
        let service = self.0.clone();
        async move { call(&service, request).await }.boxed()
    }
}

async fn call(service: &S3Service, request: Request<Body>) -> Result<Response<Body>> {
    let outcome = service.call(request).await;
    outcome.map_err(|_| Refusal::new(Code::InternalError, "the answer cannot be written"))
}

/// Lets only an admitted request reach an operation.
struct Gate;

/// s3s never sees a signature, but without this it would not check access at all.
#[async_trait]
impl S3Auth for Gate {
    async fn get_secret_key(&self, _access_key: &str) -> S3Result<SecretKey> {
        Err(Code::AccessDenied.into())
    }
}

#[async_trait]
impl S3Access for Gate {
    async fn check(&self, context: &mut S3AccessContext<'_>) -> S3Result<()> {
        if context.extensions_mut().get::<Admitted>().is_some() {
            return Ok(());
        }
        if let Some(question) = context.extensions_mut().remove::<Question>() {
            question.get_or_init(|| Route {
                operation: context.s3_op().name().to_owned(),
                bucket: context.s3_path().get_bucket_name().map(String::from),
                key: context.s3_path().get_object_key().map(String::from),
            });
        }
        Err(Code::AccessDenied.into())
    }
}
