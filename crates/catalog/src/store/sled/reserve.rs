//! Keeps the room that deleting takes, so that a full disk is no trap.
//!
//! sled writes each change to new space, so a delete first grows its file, and sled cannot go on
//! after a write has failed. So puts stop while there is still room to delete everything. A file
//! holds that room against other programs, and gives it up as the catalog needs it.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::store::{Guard, Transaction};
use crate::{Error, Result, keys};

const FILE: &str = "reserve";

/// Deleting all objects at once grows sled's files by 6 to 9 times the bytes of the entries.
const GROWTH: u64 = 10;
const LEAST_RESERVE_BYTES: u64 = 16 << 20;
/// The rest of a larger reserve only has to be free.
const MOST_HELD_BYTES: u64 = 1 << 30;
/// The file leaves this much free for sled. It is less than nodes on the same disk leave.
const WORKING_BYTES: u64 = 8 << 20;
/// The file changes by no less than this.
const STEP_BYTES: u64 = 1 << 20;
/// Covers what sled has buffered, and one more transaction.
const FLOOR_BYTES: u64 = 3 << 20;

const FULL: &str = "the coordinator's disk is full, so puts fail. The room that is left is kept for deletes. Delete objects, or free space on that disk";
const NEARLY_FULL: &str = "the coordinator's disk is nearly full. Puts will fail once only the room that deletes need is left";
const SPENT: &str =
    "the coordinator's disk has no room left even for deletes. Free a few MiB on it";

/// Which changes stop first as the disk fills.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Need {
    Put,
    /// A delete, or any other change that stores nothing new.
    Delete,
    /// The leader's work, which is what frees the room, and what a coordinator needs to start.
    Upkeep,
}

impl Need {
    fn of(transaction: &Transaction) -> Self {
        let is_fenced = (transaction.guards.iter())
            .any(|guard| matches!(guard, Guard::Unchanged(key, _) if key == keys::LEADER));
        let writes_to = |spaces: &[&[u8]]| {
            let mut written = transaction.writes.iter().filter(|(_, value)| value.is_some());
            written.any(|(key, _)| spaces.iter().any(|space| key.starts_with(space)))
        };
        // The delete of a key's latest version makes an object of the one before.
        let adds_object = writes_to(&[keys::OBJECTS]) && !writes_to(&[keys::TOMBSTONES]);
        if is_fenced || writes_to(&[keys::SESSIONS, keys::LEADER, keys::BASELINE]) {
            Self::Upkeep
        } else if writes_to(&[keys::WRITING, keys::UPLOADS, keys::PARTS]) || adds_object {
            Self::Put
        } else {
            Self::Delete
        }
    }
}

pub struct Reserve {
    directory: PathBuf,
    /// Of all keys and values.
    pub entry_bytes: u64,
    held_bytes: u64,
    /// False where a file cannot hold room, as on ZFS.
    can_hold: bool,
}

impl Reserve {
    /// sled needs room to open.
    pub fn give_up(directory: &Path) {
        if let Ok(file) = File::options().write(true).open(directory.join(FILE)) {
            file.set_len(0).and_then(|()| file.sync_all()).ok();
        }
    }

    pub fn new(directory: &Path, entry_bytes: u64) -> Self {
        Self { directory: directory.to_owned(), entry_bytes, held_bytes: 0, can_hold: true }
    }

    /// Makes room for `transaction`, or refuses it.
    pub fn admit(&mut self, transaction: &Transaction) -> Result<()> {
        // A disk that cannot be asked fails the write itself, with a better cause.
        let Ok(room) = self.adjust() else { return Ok(()) };
        match Need::of(transaction) {
            Need::Put if room < self.needed_for_puts() => Err(Error::Full(FULL.to_owned())),
            Need::Delete if room < 2 * FLOOR_BYTES => Err(Error::Unavailable(SPENT.to_owned())),
            _ if room < FLOOR_BYTES => Err(Error::Unavailable(SPENT.to_owned())),
            _ => Ok(()),
        }
    }

    pub fn is_full(&self) -> bool {
        self.measure().is_ok_and(|(free, _)| free + self.held_bytes < self.needed_for_puts())
    }

    pub fn warnings(&self) -> Vec<String> {
        let Ok((free, size)) = self.measure() else { return Vec::new() };
        let room = free + self.held_bytes;
        let notice = self.wanted_bytes().max((size / 10).min(1 << 30));
        let warnings: &[&str] = match room.checked_sub(self.needed_for_puts()) {
            None if room < 2 * FLOOR_BYTES => &[SPENT, FULL],
            None => &[FULL],
            Some(for_puts) if for_puts < notice => &[NEARLY_FULL],
            Some(_) => &[],
        };
        warnings.iter().map(|&warning| warning.to_owned()).collect()
    }

    /// Brings the file to its size. Returns the free bytes and those of the file together.
    pub fn adjust(&mut self) -> io::Result<u64> {
        let room = self.measure()?.0 + self.held_bytes;
        let size = self.wanted_bytes().min(MOST_HELD_BYTES).min(room.saturating_sub(WORKING_BYTES));
        let is_due =
            size.abs_diff(self.held_bytes) >= STEP_BYTES || (size == 0 && self.held_bytes > 0);
        if !(self.can_hold && is_due) {
            return Ok(room);
        }
        if let Err(error) = self.resize(size) {
            tracing::debug!(%error, size, "cannot resize the catalog's reserve");
        }
        let file = fs::metadata(self.directory.join(FILE));
        self.held_bytes = file.map_or(0, |file| file.len().min(file.blocks() * 512));
        Ok(self.measure()?.0 + self.held_bytes)
    }

    fn resize(&mut self, size: u64) -> io::Result<()> {
        let path = self.directory.join(FILE);
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        if size < self.held_bytes {
            // Some file systems hand out freed blocks only after a sync.
            return file.set_len(size).and_then(|()| file.sync_all());
        }
        match rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, size) {
            Ok(()) if file.metadata()?.blocks() * 512 >= size => Ok(()),
            Ok(()) | Err(rustix::io::Errno::OPNOTSUPP) => {
                self.can_hold = false;
                file.set_len(0)
            }
            Err(error) => Err(error.into()),
        }
    }

    fn wanted_bytes(&self) -> u64 {
        LEAST_RESERVE_BYTES + GROWTH * self.entry_bytes
    }

    fn needed_for_puts(&self) -> u64 {
        self.wanted_bytes() + WORKING_BYTES
    }

    /// The free bytes of the file system, and its size.
    fn measure(&self) -> io::Result<(u64, u64)> {
        let system = rustix::fs::statvfs(&self.directory)?;
        Ok((system.f_bavail * system.f_frsize, system.f_blocks * system.f_frsize))
    }
}
