//! The client's one error type.

use tonic::Code;

/// What kind of thing went wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// No coordinator answered, or the connection broke. A change may or may not have been made.
    Unreachable,
    /// The cluster cannot do it now, but may later. A change may or may not have been made.
    Unavailable,
    /// There is no such object, pool, node or job.
    NotFound,
    /// A pool of that name exists.
    AlreadyExists,
    /// The request or the client's set-up is wrong.
    Invalid,
    /// An operator must change something first.
    Precondition,
    /// The token is missing, unknown, or of a role that may not do this.
    Denied,
    /// There is no space, or a limit has been reached.
    Exhausted,
    /// Data fails its checksum, or is beyond repair.
    DataLoss,
    /// The data for a put could not be read.
    Source,
    /// Anything else.
    Other,
}

/// A failure, with a message that gives its cause and the next step, and is safe to print.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl ToString) -> Self {
        Self { kind, message: message.to_string() }
    }

    pub(crate) fn from_status(status: tonic::Status) -> Self {
        let cause = regrow_transport::cause(&status);
        if regrow_transport::is_unreachable(&status) {
            return Self::new(
                ErrorKind::Unreachable,
                format!(
                    "lost the connection to the coordinator: {cause}. Check that it is running, and try again"
                ),
            );
        }
        let kind = match status.code() {
            Code::Unavailable | Code::Aborted | Code::DeadlineExceeded => ErrorKind::Unavailable,
            Code::NotFound => ErrorKind::NotFound,
            Code::AlreadyExists => ErrorKind::AlreadyExists,
            Code::InvalidArgument | Code::OutOfRange => ErrorKind::Invalid,
            Code::FailedPrecondition => ErrorKind::Precondition,
            Code::Unauthenticated | Code::PermissionDenied => ErrorKind::Denied,
            Code::ResourceExhausted => ErrorKind::Exhausted,
            Code::DataLoss => ErrorKind::DataLoss,
            Code::Unimplemented => {
                return Self::new(
                    ErrorKind::Other,
                    "the daemon at that address does not offer this call. Is it a coordinator, of this release?",
                );
            }
            _ => ErrorKind::Other,
        };
        Self::new(kind, cause)
    }

    pub(crate) fn protocol() -> Self {
        Self::new(ErrorKind::Other, "the coordinator's answer makes no sense")
    }
}
