//! Sorts sled's errors into those that pass and those that end the store.

use rustix::io::Errno;

use crate::Error;

pub fn failed(error: sled::Error) -> Error {
    Error::Failed(error.to_string())
}

/// Whether the process or the system has no file descriptor left, which passes.
pub fn lacks_descriptors(error: &sled::Error) -> bool {
    let sled::Error::Io(error) = error else { return false };
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}

/// For an error that has changed nothing.
pub fn unreadable(error: sled::Error) -> Error {
    if lacks_descriptors(&error) {
        Error::Unavailable(format!("{error}. Try again, or raise the limit of open files"))
    } else {
        failed(error)
    }
}
