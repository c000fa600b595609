//! Why a request or a background task failed.

use std::sync::Arc;

use regrow_catalog::Error as CatalogError;
use regrow_catalog::model::VersionName;
use regrow_types::{Invalid, ObjectKey, PoolName};

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error("there is no object \"{key}\" in pool {pool}; `regrow ls` shows what there is")]
    NoSuchObject { pool: PoolName, key: ObjectKey },
    /// The latest version of the key is this delete marker.
    #[error(
        "the object \"{key}\" in pool {pool} has been deleted; `regrow ls --versions` shows what is left of it"
    )]
    Deleted { pool: PoolName, key: ObjectKey, marker: VersionName },
    #[error(
        "\"{key}\" in pool {pool} has no version {version}; `regrow ls --versions` shows what there is"
    )]
    NoSuchVersion { pool: PoolName, key: ObjectKey, version: VersionName },
    #[error("version {version} of \"{key}\" is a delete marker, which can only be deleted")]
    Marker { key: ObjectKey, version: VersionName, stored_unix_ms: u64 },
    /// The data is there, and can be used once the operator has given the coordinator its key.
    #[error("{0}")]
    MasterKey(String),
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
    /// It may work when fewer requests compete.
    #[error("{0}")]
    Busy(String),
    #[error("{0}")]
    Corrupt(String),
    #[error("{0}")]
    Panicked(String),
    #[error(
        "the client has sent or taken nothing for as long as the coordinator's --stall-timeout"
    )]
    Stalled,
    /// The client has gone, or its stream broke. A front end gets its own error back in this.
    #[error("{0}")]
    Client(Arc<dyn std::error::Error + Send + Sync>),
}

pub type Result<T> = std::result::Result<T, Error>;

/// Runs a change to its end even if its caller stops waiting, so that it is never left half made.
pub async fn to_completion<T: Send + 'static>(
    change: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    tokio::spawn(change).await.map_err(|panic| Error::Panicked(panic.to_string()))?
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
