//! What kind of file system a data directory is on, and which other nodes share it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use regrow_types::checksum::Crc64;

#[derive(Debug, Clone, Copy)]
pub struct FileSystem {
    /// The same for directories that share their free space. 0 if it is not known.
    pub id: u64,
    /// Its name, if it writes each change to new space.
    pub copy_on_write: Option<&'static str>,
}

impl FileSystem {
    pub fn of(root: &Path) -> Self {
        let copy_on_write = copy_on_write(root);
        Self { id: identify(root, copy_on_write.is_some()).unwrap_or(0), copy_on_write }
    }
}

/// Containers see the boot id and the device numbers of their host.
fn identify(root: &Path, size_varies: bool) -> Option<u64> {
    let boot = fs::read("/proc/sys/kernel/random/boot_id").ok()?;
    let device = fs::metadata(root).ok()?.dev();
    // A directory with a quota of its own shows that as the size, and has its own free space.
    let size = if size_varies { 0 } else { rustix::fs::statvfs(root).ok()?.f_blocks };
    Some(Crc64::of(&[&boot[..], &device.to_le_bytes(), &size.to_le_bytes()].concat()))
}

#[cfg(target_os = "linux")]
fn copy_on_write(root: &Path) -> Option<&'static str> {
    match rustix::fs::statfs(root).ok()?.f_type as u32 {
        0x9123_683e => Some("btrfs"),
        0x2fc1_2fc1 => Some("ZFS"),
        0xca45_1a4e => Some("bcachefs"),
        _ => None,
    }
}

#[cfg(not(target_os = "linux"))]
fn copy_on_write(_: &Path) -> Option<&'static str> {
    None
}
