//! What can go wrong on a disk, and what callers are told.

use std::io::{self, ErrorKind};

use rustix::io::Errno;
use tonic::Status;

#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    #[error("it has no such file")]
    Missing,
    #[error("the file is damaged: {0}")]
    Damaged(String),
    #[error("it has no room: {0}")]
    Full(String),
    #[error("the file has format version {0}, which only a newer release reads")]
    Newer(u16),
    /// The request is out of date, or meant for another node.
    #[error("{0}")]
    Refused(String),
    /// The request makes no sense.
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Io(io::Error),
}

pub(crate) type Result<T> = std::result::Result<T, DiskError>;

impl DiskError {
    pub(crate) fn damaged(cause: &str) -> Self {
        Self::Damaged(cause.to_owned())
    }

    /// Sorts an error from reading a stored file. Only errors about the file itself count as its
    /// loss: running out of descriptors, say, must not cause a rebuild.
    pub(crate) fn reading(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::NotFound => Self::Missing,
            ErrorKind::UnexpectedEof => Self::damaged("it is too short"),
            _ if Errno::from_io_error(&error) == Some(Errno::IO) => {
                Self::Damaged(error.to_string())
            }
            _ => Self::Io(error),
        }
    }
}

impl From<io::Error> for DiskError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Self::Full(error.to_string()),
            _ => Self::Io(error),
        }
    }
}

impl From<DiskError> for Status {
    fn from(error: DiskError) -> Self {
        let message = error.to_string();
        match error {
            DiskError::Missing => Self::not_found(message),
            DiskError::Damaged(_) => Self::data_loss(message),
            DiskError::Full(_) => Self::resource_exhausted(message),
            DiskError::Newer(_) | DiskError::Refused(_) => Self::failed_precondition(message),
            DiskError::Invalid(_) => Self::invalid_argument(message),
            DiskError::Io(_) => Self::internal(message),
        }
    }
}
