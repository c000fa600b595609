//! What all operations share.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use hyper::{HeaderMap, StatusCode, Uri};
use regrow_catalog::Right;
use regrow_catalog::model::{ETAG, Labels, PoolSettings, VersionName};
use regrow_catalog::rows::Pool;
use regrow_objects::{Objects, OpenObject};
use regrow_transport::Access;
use s3s::dto::{ETag, Owner, Timestamp};
use s3s::{S3Request, S3Response};

use crate::digests::Trailers;
use crate::keys::{Key, Role};
use crate::query::header;
use crate::refusal::{Code, Refusal, Result};

/// All keys belong to this one.
pub const OWNER: &str = "regrow";
pub const STORAGE_CLASS: &str = "STANDARD";

#[derive(Clone)]
pub struct Store {
    pub(super) objects: Arc<Objects>,
    pub(super) least_part_bytes: u64,
    pub serves_public: bool,
}

impl Store {
    pub fn new(objects: Arc<Objects>, least_part_bytes: u64, serves_public: bool) -> Self {
        Self { objects, least_part_bytes, serves_public }
    }

    pub(super) async fn pool(&self, bucket: &str) -> Result<Pool> {
        Ok(self.objects.pool(&bucket.parse()?).await?)
    }

    pub(super) async fn settings(&self, bucket: &str) -> Result<Arc<PoolSettings>> {
        Ok(self.objects.settings_of(&self.pool(bucket).await?).await?)
    }

    pub(super) async fn configure(
        &self,
        bucket: &str,
        change: impl Fn(&mut PoolSettings) + Send + Sync,
    ) -> Result<()> {
        Ok(self.objects.change_pool(&bucket.parse()?, &change).await?)
    }

    pub(super) async fn open(
        &self,
        bucket: &str,
        key: &str,
        version: &Option<String>,
    ) -> Result<OpenObject> {
        Ok(self.objects.open(&bucket.parse()?, key.parse()?, version_name(version)?).await?)
    }
}

pub fn version_name(id: &Option<String>) -> Result<Option<VersionName>> {
    Ok(id.as_deref().map(str::parse).transpose()?)
}

pub fn version_id(name: Option<VersionName>) -> Option<String> {
    name.map(|name| name.to_string())
}

/// For a setting that the bucket does not have.
pub fn absent<Output>(code: &'static str, setting: &str) -> Result<Output> {
    Err(Refusal::custom(StatusCode::NOT_FOUND, code, format!("the bucket has no {setting}")))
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
    /// `None` if it is not signed.
    pub key: Option<Arc<Key>>,
    pub access: Access,
    pub uri: Uri,
    pub headers: HeaderMap,
    /// Empty if the body is an object's data.
    pub document: Bytes,
    pub trailers: Trailers,
}

pub fn unsigned() -> Refusal {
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
    admitted(request)?.key.as_deref().ok_or_else(unsigned)
}

/// Only an admin key's wish to bypass governance counts.
pub fn right<Input>(request: &S3Request<Input>) -> Result<Right> {
    let wish = header(&request.headers, "x-amz-bypass-governance-retention");
    Ok(match signer(request)?.role {
        Role::Admin if wish.is_some_and(|it| it.eq_ignore_ascii_case("true")) => {
            Right::BypassGovernance
        }
        Role::Admin | Role::Write => Right::Write,
        Role::Append | Role::Read => Right::Append,
    })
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
