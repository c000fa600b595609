//! Files that hold an inode and a block each, so that a full disk can still take tombstones.
//!
//! A spare is written over and renamed. It is never freed first, so no other program can take its room.

use std::fs;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use regrow_types::SessionId;

const COUNT: usize = 64;
/// More than the longest tombstone.
const BYTES: usize = 4096;

pub struct Spares {
    directory: PathBuf,
    unused: Mutex<Vec<PathBuf>>,
}

impl Spares {
    pub fn open(root: &Path) -> Self {
        let directory = root.join("spares");
        let entries = fs::read_dir(&directory).into_iter().flatten().flatten();
        Self { unused: Mutex::new(entries.map(|entry| entry.path()).collect()), directory }
    }

    pub fn take(&self) -> Option<PathBuf> {
        self.unused.lock().pop()
    }

    /// Makes up for those that were taken, as far as there is room.
    pub fn refill(&self) {
        while self.unused.lock().len() < COUNT {
            let path = self.directory.join(SessionId::random().to_string());
            fs::create_dir(&self.directory).ok();
            if fs::write(&path, [0xff; BYTES]).is_err() {
                fs::remove_file(path).ok();
                return;
            }
            self.unused.lock().push(path);
        }
    }
}
