//! How much room a disk has, and how much of it is kept for repair.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

use bytesize::ByteSize;

use crate::error::{DiskError, Result};
use crate::file_system::FileSystem;

/// Puts leave this fraction of what is stored free. A lost node's columns spread over the others,
/// so the room that repair needs grows with what the nodes hold.
const RESERVE_DIVISOR: u64 = 10;
/// Left on the file system for the index and for records, without which nothing can be deleted.
const FLOOR_BYTES: u64 = 16 << 20;
/// A copy-on-write file system counts as nearly full with less than this free.
const COPY_ON_WRITE_LOW_BYTES: u64 = 1 << 30;

/// Left on the file system as `FLOOR_BYTES` are.
const FLOOR_INODES: u64 = 16;
/// Puts leave a hundredth of the inodes to repair, within these bounds.
const LEAST_RESERVED_INODES: u64 = 16;
const MOST_RESERVED_INODES: u64 = 100_000;

#[derive(Debug, Clone, Copy, Default)]
pub struct Usage {
    pub used_bytes: u64,
    /// What puts may still use.
    pub free_bytes: u64,
    /// What repair may use beyond that.
    pub reserved_bytes: u64,
    pub capacity_bytes: u64,
    /// 0 where the file system has no limit on files.
    pub inodes: u64,
    pub free_inodes: u64,
    /// What all nodes on the file system may still use together.
    pub file_system_free_bytes: u64,
}

pub struct Space {
    pub file_system: FileSystem,
    root: PathBuf,
    limit_bytes: Option<u64>,
    /// Includes files that are being written.
    used_bytes: AtomicU64,
}

impl Space {
    pub fn new(root: PathBuf, limit_bytes: Option<u64>) -> Self {
        Self {
            file_system: FileSystem::of(&root),
            root,
            limit_bytes,
            used_bytes: AtomicU64::new(0),
        }
    }

    pub fn usage(&self) -> Result<Usage> {
        let system = rustix::fs::statvfs(&self.root).map_err(std::io::Error::from)?;
        let used_bytes = self.used_bytes.load(Ordering::Relaxed);
        let limit_bytes = self.limit_bytes.unwrap_or(u64::MAX);
        let file_system_free_bytes =
            (system.f_bavail * system.f_frsize).saturating_sub(FLOOR_BYTES);
        let room = file_system_free_bytes.min(limit_bytes.saturating_sub(used_bytes));
        let inodes = system.f_files;
        let free_inodes = system.f_favail;
        let has_inodes = |wanted: u64| inodes == 0 || free_inodes > wanted;
        let reserved_inodes = (inodes / 100).clamp(LEAST_RESERVED_INODES, MOST_RESERVED_INODES);

        let room = if has_inodes(FLOOR_INODES) { room } else { 0 };
        let reserved_bytes = if has_inodes(FLOOR_INODES + reserved_inodes) {
            (used_bytes / RESERVE_DIVISOR).min(room)
        } else {
            room
        };
        Ok(Usage {
            used_bytes,
            free_bytes: room - reserved_bytes,
            reserved_bytes,
            capacity_bytes: limit_bytes.min(system.f_blocks * system.f_frsize),
            inodes,
            free_inodes,
            file_system_free_bytes,
        })
    }

    /// Spares hold no sure room where a file system never writes in place.
    pub fn warning(&self, usage: Usage) -> Option<String> {
        let name = self.file_system.copy_on_write?;
        (usage.file_system_free_bytes < COPY_ON_WRITE_LOW_BYTES).then(|| {
            format!("its {name} has less than 1 GiB free, and may refuse even deletes once it is full. Keep other data off it, and set --capacity below its size")
        })
    }

    /// Refuses if `bytes` more do not fit.
    pub fn check(&self, bytes: u64, repair: bool) -> Result<()> {
        let Usage { free_bytes, reserved_bytes, inodes, free_inodes, .. } = self.usage()?;
        if bytes <= free_bytes + if repair { reserved_bytes } else { 0 } {
            return Ok(());
        }
        if inodes > 0 && free_inodes <= FLOOR_INODES + LEAST_RESERVED_INODES.max(inodes / 100) {
            return Err(DiskError::Full(format!("its file system has {free_inodes} inodes left")));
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
