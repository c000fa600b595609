//! Why a request failed, in S3's terms.

use std::sync::Arc;

use hyper::{HeaderMap, StatusCode};
use regrow_catalog::Error as CatalogError;
use regrow_catalog::model::VersionName;
use regrow_cluster::Error;
use s3s::S3Error;
pub use s3s::S3ErrorCode as Code;

use crate::values::{http_date, set};

#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub code: Code,
    pub message: String,
    /// In place of the one that goes with the code.
    status: Option<StatusCode>,
    headers: Option<Box<HeaderMap>>,
}

pub type Result<T> = std::result::Result<T, Refusal>;

impl Refusal {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), status: None, headers: None }
    }

    /// With a code that s3s does not know.
    pub fn custom(status: StatusCode, code: &'static str, message: impl Into<String>) -> Self {
        Self { status: Some(status), ..Self::new(Code::Custom(code.into()), message) }
    }

    pub fn wrong_payload_hash() -> Self {
        let message = "the body does not match x-amz-content-sha256; nothing was stored";
        Self::custom(StatusCode::BAD_REQUEST, "XAmzContentSHA256Mismatch", message)
    }

    pub fn with_headers(self, headers: HeaderMap) -> Self {
        Self { headers: Some(Box::new(headers)), ..self }
    }

    fn about_marker(self, marker: Option<VersionName>) -> Self {
        let mut headers = HeaderMap::new();
        set(&mut headers, "x-amz-delete-marker", marker.is_some());
        marker.inspect(|name| set(&mut headers, "x-amz-version-id", name));
        self.with_headers(headers)
    }

    pub fn status(&self) -> StatusCode {
        self.status.or(self.code.status_code()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }
}

pub fn refuse<T>(code: Code, message: impl Into<String>) -> Result<T> {
    Err(Refusal::new(code, message))
}

impl From<Refusal> for S3Error {
    fn from(refusal: Refusal) -> Self {
        let status = refusal.status();
        let mut error = S3Error::with_message(refusal.code, refusal.message);
        error.set_status_code(status);
        if let Some(headers) = refusal.headers {
            error.set_headers(*headers);
        }
        error
    }
}

/// It ends a put, and comes back out of it unchanged.
impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Error::Client(Arc::new(refusal))
    }
}

impl From<regrow_types::Invalid> for Refusal {
    fn from(invalid: regrow_types::Invalid) -> Self {
        Error::from(invalid).into()
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        let code = match error {
            Error::Catalog(error) => match error {
                CatalogError::Unavailable(_)
                | CatalogError::Failed(_)
                | CatalogError::Deposed
                | CatalogError::Retired(_)
                | CatalogError::NowEncrypts(_)
                | CatalogError::UploadAbandoned
                | CatalogError::NodeClosed => Code::ServiceUnavailable,
                CatalogError::Contended => Code::SlowDown,
                CatalogError::Damaged(_) | CatalogError::Newer(_) => Code::InternalError,
                CatalogError::NoSuchPool(_) => Code::NoSuchBucket,
                CatalogError::NoSuchUpload => Code::NoSuchUpload,
                CatalogError::ConditionFailed => Code::PreconditionFailed,
                CatalogError::PoolExists(_) => Code::BucketAlreadyOwnedByYou,
                CatalogError::PoolNotEmpty(_) => Code::BucketNotEmpty,
                CatalogError::Full(_) => return Error::Exhausted(message).into(),
                CatalogError::TooMany(..) => Code::TooManyBuckets,
                CatalogError::Forbidden(_) => Code::AccessDenied,
                CatalogError::PoolState(_) => Code::InvalidBucketState,
                CatalogError::Quota { .. } => {
                    return Self::custom(StatusCode::FORBIDDEN, "QuotaExceeded", message);
                }
                CatalogError::Invalid(_)
                | CatalogError::NoLocks(_)
                | CatalogError::NodeNotEmpty(_) => Code::InvalidRequest,
            },
            Error::Invalid(_) => Code::InvalidArgument,
            Error::NoSuchObject { .. } => {
                return Self::new(Code::NoSuchKey, message).about_marker(None);
            }
            Error::Deleted { marker, .. } => {
                return Self::new(Code::NoSuchKey, message).about_marker(Some(marker));
            }
            Error::NoSuchVersion { .. } => Code::NoSuchVersion,
            Error::Marker { version, stored_unix_ms, .. } => {
                let mut refusal =
                    Self::new(Code::MethodNotAllowed, message).about_marker(Some(version));
                let headers = refusal.headers.get_or_insert_default();
                set(headers, "last-modified", http_date(stored_unix_ms));
                set(headers, "allow", "DELETE");
                return refusal;
            }
            Error::OutOfRange(_) => Code::InvalidRange,

            // No other failure may look like a missing key: a client that syncs would act on that.
            Error::Unavailable(_)
            | Error::MasterKey(_)
            | Error::NotFound(_)
            | Error::Precondition(_) => Code::ServiceUnavailable,
            Error::Exhausted(_) => {
                return Self::custom(
                    StatusCode::INSUFFICIENT_STORAGE,
                    "InsufficientStorage",
                    message,
                );
            }
            Error::Busy(_) => Code::SlowDown,
            Error::Corrupt(_) | Error::Panicked(_) => Code::InternalError,
            Error::Stalled => Code::RequestTimeout,
            Error::Client(cause) => match cause.downcast_ref::<Refusal>() {
                Some(refusal) => return refusal.clone(),
                None => Code::IncompleteBody,
            },
        };
        Self::new(code, message)
    }
}
