//! Reads the errors that etcd answers with.

use regrow_types::Printable;

pub type Answer<T> = std::result::Result<T, etcd_client::Error>;

pub fn cause(error: &etcd_client::Error) -> String {
    use std::error::Error as _;
    let (text, source) = match error {
        etcd_client::Error::GRpcStatus(status) => (status.message().to_owned(), status.source()),
        etcd_client::Error::TransportError(error) => (error.to_string(), error.source()),
        other => (other.to_string(), None),
    };
    let root = std::iter::successors(source, |&error| error.source()).last();
    Printable(&root.map_or(text, ToString::to_string)).to_string()
}

/// Turns the answer that a lease has run out into `None`.
pub fn if_leased<T>(answer: Answer<T>) -> Answer<Option<T>> {
    match answer {
        Err(error) if cause(&error).contains("lease not found") => Ok(None),
        other => other.map(Some),
    }
}

/// Turns the answer that a revision has been dropped into `None`.
pub fn if_kept<T>(answer: Answer<T>) -> Answer<Option<T>> {
    match answer {
        Err(error) if cause(&error).contains("has been compacted") => Ok(None),
        other => other.map(Some),
    }
}
