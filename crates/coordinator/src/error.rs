//! Why a request or a duty failed, and the gRPC status that says so.

use regrow_catalog::Error as CatalogError;
use regrow_types::{Invalid, ObjectKey, PoolName};
use tonic::Status;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error("there is no object \"{key}\" in pool {pool}; `regrow ls` shows what there is")]
    NoSuchObject { pool: PoolName, key: ObjectKey },
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    OutOfRange(String),
    /// The operator must change something first.
    #[error("{0}")]
    Precondition(String),
    /// It may work once nodes are back.
    #[error("{0}")]
    Unavailable(String),
    #[error("{0}")]
    Exhausted(String),
    #[error("{0}")]
    Corrupt(String),
    /// The client's stream broke, ended early or stalled.
    #[error("{0}")]
    Client(Status),
}

pub type Result<T> = std::result::Result<T, Error>;

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        match error {
            Error::Catalog(error) => match error {
                CatalogError::Unavailable(_) | CatalogError::Failed(_) | CatalogError::Deposed => {
                    Self::unavailable(message)
                }
                CatalogError::Damaged(_) | CatalogError::Newer(_) => Self::internal(message),
                CatalogError::Contended
                | CatalogError::UploadAbandoned
                | CatalogError::NodeClosed => Self::aborted(message),
                CatalogError::NoSuchPool(_) => Self::not_found(message),
                CatalogError::PoolExists(_) => Self::already_exists(message),
                CatalogError::Invalid(_)
                | CatalogError::PoolNotEmpty(_)
                | CatalogError::NodeNotEmpty(_) => Self::failed_precondition(message),
                CatalogError::TooMany(..) => Self::resource_exhausted(message),
            },
            Error::Invalid(_) => Self::invalid_argument(message),
            Error::NoSuchObject { .. } | Error::NotFound(_) => Self::not_found(message),
            Error::OutOfRange(_) => Self::out_of_range(message),
            Error::Precondition(_) => Self::failed_precondition(message),
            Error::Unavailable(_) => Self::unavailable(message),
            Error::Exhausted(_) => Self::resource_exhausted(message),
            Error::Corrupt(_) => Self::data_loss(message),
            Error::Client(status) => status,
        }
    }
}

/// Joins the first few of `items` for a message.
pub fn some_of<T: ToString>(items: impl IntoIterator<Item = T>, separator: &str) -> String {
    const SHOWN: usize = 6;
    let mut items = items.into_iter();
    let shown: Vec<String> = items.by_ref().take(SHOWN).map(|item| item.to_string()).collect();
    match items.count() {
        0 => shown.join(separator),
        more => format!("{} and {more} more", shown.join(separator)),
    }
}
