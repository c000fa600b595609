//! How much room a disk has, and how much of it is kept for repair.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

use bytesize::ByteSize;

use crate::error::{DiskError, Result};

/// Puts leave this fraction of what is stored free. A lost node's columns spread over the others,
/// so the room that repair needs grows with what the nodes hold.
const RESERVE_DIVISOR: u64 = 10;
/// Left on the file system for the index and for records, without which nothing can be deleted.
const FLOOR_BYTES: u64 = 16 << 20;

#[derive(Debug, Clone, Copy, Default)]
pub struct Usage {
    pub used_bytes: u64,
    /// What puts may still use.
    pub free_bytes: u64,
    /// What repair may use beyond that.
    pub reserved_bytes: u64,
    pub capacity_bytes: u64,
}

pub struct Space {
    root: PathBuf,
    limit_bytes: Option<u64>,
    /// Includes files that are being written.
    used_bytes: AtomicU64,
}

impl Space {
    pub fn new(root: PathBuf, limit_bytes: Option<u64>, used_bytes: u64) -> Self {
        Self { root, limit_bytes, used_bytes: used_bytes.into() }
    }

    pub fn usage(&self) -> Result<Usage> {
        let system = rustix::fs::statvfs(&self.root).map_err(std::io::Error::from)?;
        let used_bytes = self.used_bytes.load(Ordering::Relaxed);
        let limit_bytes = self.limit_bytes.unwrap_or(u64::MAX);
        let room = (system.f_bavail * system.f_frsize)
            .saturating_sub(FLOOR_BYTES)
            .min(limit_bytes.saturating_sub(used_bytes));
        let reserved_bytes = (used_bytes / RESERVE_DIVISOR).min(room);
        let capacity_bytes = limit_bytes.min(system.f_blocks * system.f_frsize);
        Ok(Usage { used_bytes, free_bytes: room - reserved_bytes, reserved_bytes, capacity_bytes })
    }

    /// Refuses if `bytes` more do not fit.
    pub fn check(&self, bytes: u64, repair: bool) -> Result<()> {
        let Usage { free_bytes, reserved_bytes, .. } = self.usage()?;
        if bytes <= free_bytes + if repair { reserved_bytes } else { 0 } {
            return Ok(());
        }
        let [needed, free, reserved] = [bytes, free_bytes, reserved_bytes].map(ByteSize);
        Err(DiskError::Full(format!(
            "{needed} more are needed, {free} are free and {reserved} are kept for repair"
        )))
    }

    pub fn add(&self, bytes: u64) {
        self.used_bytes.fetch_add(bytes, Ordering::Relaxed);
    }

    pub fn release(&self, bytes: u64) {
        let subtract = |used: u64| Some(used.saturating_sub(bytes));
        self.used_bytes.fetch_update(Ordering::Relaxed, Ordering::Relaxed, subtract).ok();
    }
}
