//! What can go wrong in a node or on its disk, and what callers are told.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use regrow_transport::{SetupError, Url};
use rustix::io::Errno;
use tonic::Status;

/// Why a node cannot start or go on.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Setup(#[from] SetupError),
    #[error("cannot use the data directory {path}: {cause}")]
    Directory { path: PathBuf, cause: DiskError },
    #[error("the coordinator at {coordinator} refuses this node: {cause}")]
    Refused { coordinator: Url, cause: String },
}

#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    #[error("it has no such file")]
    Missing,
    #[error("the file is damaged: {0}")]
    Damaged(String),
    #[error("the file cannot be read: {0}")]
    Unreadable(io::Error),
    /// The disk as a whole cannot be read, which says nothing about any one file.
    #[error("{0}")]
    Failing(String),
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

    /// Sorts an error from reading a stored file. Whatever is not the process's own trouble counts
    /// against the file, since each file system has its own words for a damaged one.
    pub(crate) fn reading(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::NotFound => Self::Missing,
            ErrorKind::UnexpectedEof => Self::damaged("it is too short"),
            _ if is_of_process(&error) => Self::Io(error),
            _ => Self::Unreadable(error),
        }
    }

    /// Whether it is about one file, so that a loop over files goes on.
    pub(crate) fn is_of_file(&self) -> bool {
        matches!(self, Self::Missing | Self::Damaged(_) | Self::Unreadable(_) | Self::Newer(_))
    }
}

/// Whether the process has run out of something. That says nothing about a file or a disk.
pub(crate) fn is_of_process(error: &io::Error) -> bool {
    use Errno as E;
    let shortages = [E::MFILE, E::NFILE, E::NOMEM, E::NOBUFS, E::AGAIN, E::INTR];
    Errno::from_io_error(error).is_some_and(|number| shortages.contains(&number))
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
            DiskError::Damaged(_) | DiskError::Unreadable(_) => Self::data_loss(message),
            DiskError::Failing(_) => Self::unavailable(message),
            DiskError::Full(_) => Self::resource_exhausted(message),
            DiskError::Newer(_) | DiskError::Refused(_) => Self::failed_precondition(message),
            DiskError::Invalid(_) => Self::invalid_argument(message),
            DiskError::Io(_) => Self::internal(message),
        }
    }
}
