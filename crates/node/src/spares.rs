//! Files that hold an inode and some room each, so that a full disk can still take tombstones.
//!
//! A spare is written over and renamed. It is not freed first, so no other program can take its
//! room. Where writing over a file needs new room, as on btrfs and ZFS, spares are larger and are
//! freed after all.

use std::fs;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use regrow_types::SessionId;

use crate::files::sync_directory;

const COUNT: usize = 64;
/// More than the longest tombstone.
const BYTES: usize = 4096;
/// Enough for a tombstone and for the other files that change with it.
const COPY_ON_WRITE_BYTES: usize = 128 << 10;

pub struct Spares {
    directory: PathBuf,
    unused: Mutex<Vec<PathBuf>>,
    bytes: usize,
}

impl Spares {
    pub fn open(root: &Path, copy_on_write: bool) -> Self {
        let directory = root.join("spares");
        let bytes = if copy_on_write { COPY_ON_WRITE_BYTES } else { BYTES };
        let entries = fs::read_dir(&directory).into_iter().flatten().flatten();
        let (unused, small): (Vec<_>, Vec<_>) = (entries.map(|entry| entry.path()))
            .partition(|path| fs::metadata(path).is_ok_and(|file| file.len() >= bytes as u64));
        small.iter().for_each(|path| _ = fs::remove_file(path));
        Self { unused: Mutex::new(unused), directory, bytes }
    }

    pub fn take(&self) -> Option<PathBuf> {
        self.unused.lock().pop()
    }

    /// Gives the room of one back to the file system. Returns false if none is left.
    pub fn free_one(&self) -> bool {
        let Some(path) = self.take() else { return false };
        // The room comes back only once the removal is on the disk.
        fs::remove_file(path).and_then(|()| sync_directory(&self.directory)).ok();
        true
    }

    /// Makes up for those that were taken, as far as there is room.
    pub fn refill(&self) {
        while self.unused.lock().len() < COUNT {
            let path = self.directory.join(SessionId::random().to_string());
            fs::create_dir(&self.directory).ok();
            // A file system that compresses would hold no room for plainer bytes.
            let mut contents = vec![0; self.bytes];
            fastrand::fill(&mut contents);
            if fs::write(&path, contents).is_err() {
                fs::remove_file(path).ok();
                return;
            }
            self.unused.lock().push(path);
        }
    }
}
