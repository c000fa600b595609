//! Shares a daemon's file descriptors out, so that connections never take those that files need.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The highest numbers, which no connection may keep.
const RESERVED: u64 = 8;
/// About what a daemon holds before its first connection.
const FIXED: u64 = 16;
/// macOS refuses more than this, whatever its hard limit says.
const PORTABLE_LIMIT: u64 = 10_240;
/// Each takes memory, however many descriptors there are.
const MOST_GRPC_CONNECTIONS: u64 = 16_384;
const MOST_HTTP_CONNECTIONS: u64 = 256;
const MOST_S3_CONNECTIONS: u64 = 8192;

/// Read only in a daemon. The limits of a program that uses the client are its own business.
static LIMIT: AtomicU64 = AtomicU64::new(u64::MAX);

/// Raises the soft limit, which is low only for the sake of programs that call `select`.
pub fn raise_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    for wanted in [maximum.unwrap_or(u64::MAX), PORTABLE_LIMIT] {
        let is_higher = current.is_some_and(|current| wanted > current);
        let limit = Rlimit { current: Some(wanted), maximum };
        if is_higher && setrlimit(Resource::Nofile, limit).is_ok() {
            break;
        }
    }
    read_limit();
}

/// An operator can change the limit of a running process.
pub fn read_limit() {
    LIMIT.store(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX), Ordering::Relaxed);
}

/// What is left for connections. Those that no port gets are for the daemon's own calls and columns.
fn spare() -> u64 {
    LIMIT.load(Ordering::Relaxed).saturating_sub(RESERVED + FIXED)
}

pub fn grpc_connections() -> usize {
    (spare() / 2).clamp(8, MOST_GRPC_CONNECTIONS) as usize
}

pub fn http_connections() -> usize {
    (spare() / 8).clamp(2, MOST_HTTP_CONNECTIONS) as usize
}

pub fn s3_connections() -> usize {
    (spare() / 5).clamp(2, MOST_S3_CONNECTIONS) as usize
}

/// The files in which a coordinator keeps slow uploads.
pub fn most_spools() -> usize {
    (spare() / 10).clamp(2, MOST_GRPC_CONNECTIONS + MOST_S3_CONNECTIONS) as usize
}

/// The columns that a node keeps open for uploads, which may be slow.
pub fn most_drafts() -> usize {
    (spare() / 4).clamp(8, u64::from(u16::MAX)) as usize
}

/// Fails for a connection that must be closed. The system hands out the lowest free number, so one
/// of the highest shows that few are left.
pub fn check(socket: &impl AsRawFd) -> io::Result<()> {
    let limit = LIMIT.load(Ordering::Relaxed);
    if socket.as_raw_fd() as u64 + RESERVED < limit {
        return Ok(());
    }
    Err(io::Error::other(format!("too few of the daemon's {limit} open files are left")))
}
