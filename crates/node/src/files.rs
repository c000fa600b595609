//! Where files live in a data directory.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::{fmt, io};

use regrow_types::{ColumnId, RecordId};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Column = b'c' as isize,
    Record = b'r' as isize,
}

impl Kind {
    pub const ALL: [Self; 2] = [Self::Column, Self::Record];

    fn directory(self, root: &Path) -> PathBuf {
        root.join(match self {
            Self::Column => "columns",
            Self::Record => "records",
        })
    }

    /// Files are spread over 256 directories by the first byte of their id.
    pub fn subdirectory(self, root: &Path, first_byte: u8) -> PathBuf {
        self.directory(root).join(format!("{first_byte:02x}"))
    }

    /// The files in one subdirectory. Whatever else lies there is left alone.
    pub fn read_subdirectory(self, root: &Path, first_byte: u8) -> io::Result<Vec<FileId>> {
        let entries = match fs::read_dir(self.subdirectory(root, first_byte)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?,
        };
        let mut ids = Vec::new();
        for entry in entries {
            let path = entry?.path();
            let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
            let id = match self {
                Self::Column => name.parse().map(FileId::Column),
                Self::Record => name.parse().map(FileId::Record),
            };
            let Ok(id) = id else { continue };
            let is_in_its_place = id.path(root) == path;
            if is_in_its_place {
                ids.push(id);
            }
        }
        Ok(ids)
    }

    /// Makes any subdirectory that is missing, for good.
    pub fn create_subdirectories(self, root: &Path) -> io::Result<()> {
        // One subdirectory that is damaged must not keep the others from being made.
        let outcomes =
            (0..=u8::MAX).map(|first_byte| fs::create_dir_all(self.subdirectory(root, first_byte)));
        let made = outcomes.fold(Ok(()), io::Result::and);
        sync_directory(&self.directory(root))?;
        sync_directory(root).and(made)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FileId {
    Column(ColumnId),
    Record(RecordId),
}

impl FileId {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Column(_) => Kind::Column,
            Self::Record(_) => Kind::Record,
        }
    }

    /// Its key in the index: the kind, then the id.
    pub fn key(&self) -> Vec<u8> {
        let id = match self {
            Self::Column(id) => id.to_key(),
            Self::Record(id) => id.0.to_vec(),
        };
        [vec![self.kind() as u8], id].concat()
    }

    pub fn from_key(key: &[u8]) -> Option<Self> {
        match key.split_first()? {
            (b'c', id) => ColumnId::from_key(id).map(Self::Column),
            (b'r', id) => RecordId::from_slice(id).ok().map(Self::Record),
            _ => None,
        }
    }

    pub fn subdirectory(&self, root: &Path) -> PathBuf {
        self.kind().subdirectory(root, self.key()[1])
    }

    pub fn path(&self, root: &Path) -> PathBuf {
        self.subdirectory(root).join(self.to_string())
    }
}

impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Column(id) => id.fmt(f),
            Self::Record(id) => id.fmt(f),
        }
    }
}

pub fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

pub enum Advice {
    Random,
    WillNeed,
    DontNeed,
}

/// Linux reads ahead no more for one call than the device's window, and this is the usual one.
const READ_AHEAD_BYTES: u64 = 128 << 10;

/// Has the system start to read these bytes into its cache.
pub fn read_ahead(file: &File, offset: u64, length: u64) {
    for start in (0..length).step_by(READ_AHEAD_BYTES as usize) {
        advise(file, Advice::WillNeed, offset + start, READ_AHEAD_BYTES.min(length - start));
    }
}

/// A length of 0 means the whole file. Advice changes only speed, so failures are ignored.
#[cfg(target_os = "linux")]
pub fn advise(file: &File, advice: Advice, offset: u64, length: u64) {
    let advice = match advice {
        Advice::Random => rustix::fs::Advice::Random,
        Advice::WillNeed => rustix::fs::Advice::WillNeed,
        Advice::DontNeed => rustix::fs::Advice::DontNeed,
    };
    rustix::fs::fadvise(file, offset, std::num::NonZeroU64::new(length), advice).ok();
}

#[cfg(not(target_os = "linux"))]
pub fn advise(_: &File, _: Advice, _: u64, _: u64) {}

/// Whether the byte at `offset` is in the system's cache. False if the system cannot tell.
#[cfg(target_os = "linux")]
pub fn is_cached(file: &File, offset: u64) -> bool {
    let flags = rustix::io::ReadWriteFlags::NOWAIT;
    rustix::io::preadv2(file, &mut [io::IoSliceMut::new(&mut [0])], offset, flags) == Ok(1)
}

#[cfg(not(target_os = "linux"))]
pub fn is_cached(_: &File, _: u64) -> bool {
    true
}

/// Has the reads of `file` go past the system's cache or through it, if its file system can.
#[cfg(target_os = "linux")]
pub fn set_direct(file: &File, is_direct: bool) {
    use rustix::fs::OFlags;
    rustix::fs::fcntl_setfl(file, if is_direct { OFlags::DIRECT } else { OFlags::empty() }).ok();
}

#[cfg(not(target_os = "linux"))]
pub fn set_direct(_: &File, _: bool) {}

/// Turns "it was not there" into success.
pub fn ignore_absence(outcome: io::Result<()>) -> io::Result<()> {
    outcome
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

#[cfg(target_os = "linux")]
#[cfg(test)]
mod tests {
    use std::io::{Read, Seek, Write};

    use super::*;

    fn bytes_read_from_devices() -> u64 {
        let counts = std::fs::read_to_string("/proc/thread-self/io").unwrap();
        counts.lines().find_map(|line| line.strip_prefix("read_bytes: ")).unwrap().parse().unwrap()
    }

    #[test]
    fn all_of_a_long_range_is_read_ahead() {
        const BYTES: u64 = 32 << 20;
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&vec![1; BYTES as usize]).and_then(|()| file.sync_all()).unwrap();
        advise(&file, Advice::DontNeed, 0, 0);
        read_ahead(&file, 0, BYTES);
        let before = bytes_read_from_devices();
        file.rewind().and_then(|()| file.read_to_end(&mut Vec::new())).unwrap();
        let late_bytes = bytes_read_from_devices() - before;
        assert!(late_bytes < BYTES / 4, "{late_bytes} bytes were read only when they were wanted");
    }
}
