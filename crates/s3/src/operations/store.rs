//! What all operations share.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use hyper::{HeaderMap, Uri};
use regrow_catalog::model::{ETAG, Labels};
use regrow_catalog::rows::Pool;
use regrow_objects::{Objects, OpenObject};
use s3s::dto::{ETag, Owner, Timestamp};
use s3s::{S3Request, S3Response};

use crate::digests::Trailers;
use crate::keys::Key;
use crate::refusal::{Code, Refusal, Result};

/// All keys belong to this one.
pub const OWNER: &str = "regrow";
pub const STORAGE_CLASS: &str = "STANDARD";

pub struct Store {
    pub(super) objects: Arc<Objects>,
    pub(super) least_part_bytes: u64,
}

impl Store {
    pub fn new(objects: Arc<Objects>, least_part_bytes: u64) -> Self {
        Self { objects, least_part_bytes }
    }

    pub(super) async fn pool(&self, bucket: &str) -> Result<Pool> {
        Ok(self.objects.pool(&bucket.parse()?).await?)
    }

    pub(super) async fn open(&self, bucket: &str, key: &str) -> Result<OpenObject> {
        Ok(self.objects.open(&bucket.parse()?, key.parse()?).await?)
    }
}

/// What an operation returns: its output, or that with headers for which s3s has no fitting field.
pub trait Reply<Output> {
    fn into_response(self) -> S3Response<Output>;
}

impl<Output> Reply<Output> for Output {
    fn into_response(self) -> S3Response<Output> {
        S3Response::new(self)
    }
}

impl<Output> Reply<Output> for (Output, HeaderMap) {
    fn into_response(self) -> S3Response<Output> {
        S3Response::with_headers(self.0, self.1)
    }
}

/// What the front knows of a request that it has let through, and does not show to s3s.
#[derive(Clone)]
pub struct Admitted {
    pub key: Arc<Key>,
    pub uri: Uri,
    pub headers: HeaderMap,
    /// Empty if the body is an object's data.
    pub document: Bytes,
    pub trailers: Trailers,
}

fn unsigned() -> Refusal {
    Refusal::new(Code::AccessDenied, "the request is not signed")
}

/// Gives a request its own URL and headers back.
pub fn as_admitted<Input>(mut request: S3Request<Input>) -> Result<S3Request<Input>> {
    let admitted = request.extensions.get_mut::<Admitted>().ok_or_else(unsigned)?;
    request.uri = std::mem::take(&mut admitted.uri);
    request.headers = std::mem::take(&mut admitted.headers);
    Ok(request)
}

pub fn admitted<Input>(request: &S3Request<Input>) -> Result<&Admitted> {
    request.extensions.get().ok_or_else(unsigned)
}

pub fn signer<Input>(request: &S3Request<Input>) -> Result<&Key> {
    Ok(&admitted(request)?.key)
}

pub fn owner() -> Option<Owner> {
    Some(Owner { display_name: Some(OWNER.to_owned()), id: Some(OWNER.to_owned()) })
}

/// In whole seconds, as in a header, so that a listing and a get agree.
pub fn timestamp(unix_ms: u64) -> Timestamp {
    (UNIX_EPOCH + Duration::from_secs(unix_ms / 1000)).into()
}

pub fn etag(headers: &Labels) -> Option<ETag> {
    headers.get(ETAG).cloned().map(ETag::Strong)
}
