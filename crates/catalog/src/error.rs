//! Why the catalog cannot do what it was asked.

use regrow_types::{NodeName, PoolName};

use crate::model::Master;

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// The store cannot be reached now. A change may or may not have been made.
    #[error("the catalog is unavailable: {0}")]
    Unavailable(String),
    /// The store will not work again in this process.
    #[error("the catalog has failed: {0}")]
    Failed(String),
    #[error("the catalog is damaged: {0}")]
    Damaged(String),
    #[error("the catalog has format version {0}, which only a newer release reads")]
    Newer(u8),
    /// An address, a file or a store is not fit for what was asked.
    #[error("{0}")]
    Invalid(String),
    /// The store has no room for anything new.
    #[error("{0}")]
    Full(String),
    #[error("too many changes to the same thing at once; try again")]
    Contended,
    #[error("another coordinator has taken the lead")]
    Deposed,
    #[error(
        "the upload was given up, because its coordinator lost touch with the catalog; try again"
    )]
    UploadAbandoned,
    #[error("a chosen node was closed to new data just now; try again")]
    NodeClosed,
    #[error("there is no pool {0}; `regrow pool list` shows the pools")]
    NoSuchPool(PoolName),
    #[error("the object is not as the request's condition demands")]
    ConditionFailed,
    #[error("there is no such upload; it may have been completed or aborted, or have expired")]
    NoSuchUpload,
    #[error("pool {0} exists already")]
    PoolExists(PoolName),
    /// A lock, or the role of the change's author, stands against it.
    #[error("{0}")]
    Forbidden(String),
    #[error("pool {0} has no object locks, so nothing in it can be locked")]
    NoLocks(PoolName),
    /// The settings of a pool do not allow those that were asked for.
    #[error("{0}")]
    PoolState(String),
    #[error(
        "pool {pool} would hold {wanted_bytes} bytes, with its old versions and unfinished uploads, and its quota is {quota_bytes}; nothing was stored"
    )]
    Quota { pool: PoolName, quota_bytes: u64, wanted_bytes: u64 },
    #[error(
        "a rekey has put the master key {0} out of use; nothing was stored. If that key is meant to encrypt, run `regrow rekey` again. Otherwise make the new key the first of this coordinator"
    )]
    Retired(Master),
    #[error("pool {0} has begun to encrypt while the data arrived; nothing was stored. Try again")]
    NowEncrypts(PoolName),
    #[error("pool {0} still holds objects, old versions or delete markers; remove them first")]
    PoolNotEmpty(PoolName),
    #[error("node {0} still holds data that the cluster needs")]
    NodeNotEmpty(NodeName),
    #[error("there are {0} {1} already, which is the limit")]
    TooMany(u64, &'static str),
}

pub type Result<T> = std::result::Result<T, Error>;
