//! The sled index of the files on a disk: their order, their sizes, and which are damaged.
//!
//! The files are the truth. After a start, each subdirectory is compared with the index before its
//! entries are used. The index is made again after any error, so it never needs a sync. Where the disk is full or
//! takes no writes, it is made in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use parking_lot::{Mutex, RwLock};
use regrow_types::ColumnId;

use crate::error::{DiskError, Result, is_of_process};
use crate::files::{FileId, Kind, ignore_absence};
use crate::space::Space;

const CACHE_BYTES: u64 = 4 << 20;
const NOTE_KEY: &[u8] = b"n";
/// It is there until all of the index has been read. Damage can make sled end the process, and this
/// makes the next start succeed.
const MARKER: &str = "index.opening";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    pub bytes: u64,
    pub damaged: bool,
}

impl Entry {
    fn encode(self) -> Vec<u8> {
        [&self.bytes.to_le_bytes()[..], &[self.damaged.into()]].concat()
    }

    fn decode(value: &[u8]) -> sled::Result<Self> {
        match value.split_first_chunk() {
            Some((bytes, [damaged])) => {
                Ok(Self { bytes: u64::from_le_bytes(*bytes), damaged: *damaged != 0 })
            }
            _ => Err(nonsense()),
        }
    }
}

fn nonsense() -> sled::Error {
    io::Error::other("an entry makes no sense").into()
}

/// An ordered map, on the disk or in memory.
enum Table {
    Sled(sled::Db),
    Memory(Mutex<BTreeMap<Vec<u8>, Vec<u8>>>),
}

impl Table {
    fn get(&self, key: &[u8]) -> sled::Result<Option<Vec<u8>>> {
        match self {
            Self::Sled(db) => Ok(db.get(key)?.map(|value| value.to_vec())),
            Self::Memory(map) => Ok(map.lock().get(key).cloned()),
        }
    }

    /// `None` removes.
    fn set(&self, key: &[u8], value: Option<Vec<u8>>) -> sled::Result<()> {
        match (self, value) {
            (Self::Sled(db), Some(value)) => drop(db.insert(key, value)?),
            (Self::Sled(db), None) => drop(db.remove(key)?),
            (Self::Memory(map), Some(value)) => drop(map.lock().insert(key.to_vec(), value)),
            (Self::Memory(map), None) => drop(map.lock().remove(key)),
        }
        Ok(())
    }

    /// Up to `limit` files whose keys start with `prefix` and come after `after`.
    fn files(
        &self,
        prefix: &[u8],
        after: &[u8],
        limit: usize,
    ) -> sled::Result<Vec<(FileId, Entry)>> {
        let range = (Bound::Excluded(after), Bound::Unbounded);
        let mut files = Vec::new();
        let mut take = |key: &[u8], value: &[u8]| -> sled::Result<bool> {
            let wanted = files.len() < limit && key.starts_with(prefix);
            if wanted {
                files.push((FileId::from_key(key).ok_or_else(nonsense)?, Entry::decode(value)?));
            }
            Ok(wanted)
        };
        match self {
            Self::Sled(db) => {
                for pair in db.range::<&[u8], _>(range) {
                    let (key, value) = pair?;
                    if !take(&key, &value)? {
                        break;
                    }
                }
            }
            Self::Memory(map) => {
                for (key, value) in map.lock().range::<[u8], _>(range) {
                    if !take(key, value)? {
                        break;
                    }
                }
            }
        }
        Ok(files)
    }

    fn subdirectory(&self, kind: Kind, first_byte: u8) -> sled::Result<Vec<(FileId, Entry)>> {
        let prefix = [kind as u8, first_byte];
        self.files(&prefix, &prefix, usize::MAX)
    }

    /// Makes the entries of one subdirectory agree with the files in it.
    fn reconcile(&self, root: &Path, kind: Kind, first_byte: u8) -> sled::Result<Changes> {
        let mut changes = Changes::default();
        let mut unindexed: BTreeSet<FileId> = match kind.read_subdirectory(root, first_byte) {
            Ok(ids) => ids.into_iter().collect(),
            Err(error) if is_of_process(&error) => return Err(error.into()),
            Err(error) => {
                let subdirectory = kind.subdirectory(root, first_byte);
                tracing::warn!(shelf = ?subdirectory, %error, "cannot read a directory");
                return Ok(changes);
            }
        };
        for (id, entry) in self.subdirectory(kind, first_byte)? {
            if !unindexed.remove(&id) {
                self.set(&id.key(), None)?;
                changes.gone_files += 1;
                changes.gone_bytes += entry.bytes;
            }
        }
        for id in unindexed {
            let entry = match fs::metadata(id.path(root)).map_err(DiskError::reading) {
                Ok(metadata) => Entry { bytes: metadata.len(), damaged: false },
                Err(DiskError::Missing) => continue,
                Err(DiskError::Io(error)) => return Err(error.into()),
                Err(_) => Entry { bytes: 0, damaged: true },
            };
            self.set(&id.key(), Some(entry.encode()))?;
            changes.found_files += 1;
            changes.found_bytes += entry.bytes;
        }
        Ok(changes)
    }

    fn reconciled(self, root: &Path) -> sled::Result<Self> {
        for (kind, first_byte) in subdirectories() {
            self.reconcile(root, kind, first_byte)?;
        }
        Ok(self)
    }
}

/// How a subdirectory differed from the index.
#[derive(Debug, Default)]
pub struct Changes {
    pub found_files: u64,
    pub found_bytes: u64,
    pub gone_files: u64,
    pub gone_bytes: u64,
}

pub struct Index {
    root: PathBuf,
    /// `None` after an error, until a rebuild succeeds.
    db: RwLock<Option<Table>>,
    /// Whether each subdirectory has been compared with it since the start.
    compared: BTreeMap<[u8; 2], Mutex<bool>>,
    /// It learns of a subdirectory's files when that is compared.
    space: Arc<Space>,
}

impl Index {
    /// Never fails: without an index the node still serves reads and deletes.
    pub fn open(root: &Path, space: Arc<Space>) -> Self {
        let open = || {
            if root.join(MARKER).exists() {
                ignore_absence(fs::remove_dir_all(root.join("index")))?;
            }
            fs::write(root.join(MARKER), "").ok();
            open_table(root)
        };
        let db = guarded(open).inspect_err(|error| tracing::warn!(%error, "the index is damaged"));
        let compared = subdirectories().map(|(kind, byte)| ([kind as u8, byte], Mutex::default()));
        Self {
            root: root.to_owned(),
            db: RwLock::new(db.ok()),
            compared: compared.collect(),
            space,
        }
    }

    fn compare(&self, kind: Kind, first_byte: u8) -> Result<()> {
        let mut is_compared = self.compared[&[kind as u8, first_byte]].lock();
        if !*is_compared {
            let files = self.with(|db| {
                db.reconcile(&self.root, kind, first_byte)?;
                db.subdirectory(kind, first_byte)
            })?;
            self.space.add(files.iter().map(|(_, entry)| entry.bytes).sum());
            *is_compared = true;
        }
        Ok(())
    }

    /// A subdirectory that fails is compared when it is used.
    pub fn compare_all(&self) {
        subdirectories().for_each(|(kind, first_byte)| drop(self.compare(kind, first_byte)));
        self.note_survival();
    }

    /// Lets the next start keep the index, which has not ended this process.
    pub fn note_survival(&self) {
        fs::remove_file(self.root.join(MARKER)).ok();
    }

    fn with_key<T>(
        &self,
        id: FileId,
        operation: impl Fn(&Table, &[u8]) -> sled::Result<T>,
    ) -> Result<T> {
        let key = id.key();
        self.compare(id.kind(), key[1])?;
        self.with(|db| operation(db, &key))
    }

    fn with<T>(&self, operation: impl Fn(&Table) -> sled::Result<T>) -> Result<T> {
        if let Some(Ok(value)) = self.db.read().as_ref().map(|db| guarded(|| operation(db))) {
            return Ok(value);
        }
        let mut slot = self.db.write();
        // Another thread may have rebuilt it meanwhile.
        if let Some(Ok(value)) = slot.as_ref().map(|db| guarded(|| operation(db))) {
            return Ok(value);
        }
        tracing::warn!("rebuilding the index from the files");
        let rebuild = || {
            *slot = None;
            ignore_absence(fs::remove_dir_all(self.root.join("index")))?;
            operation(slot.insert(open_table(&self.root)?.reconciled(&self.root)?))
        };
        let outcome = guarded(rebuild).or_else(|error| {
            tracing::warn!(%error, "keeping the index in memory until the next start");
            *slot = None;
            operation(slot.insert(Table::Memory(Mutex::default()).reconciled(&self.root)?))
        });
        outcome.map_err(|error| match error {
            sled::Error::Io(error) => error.into(),
            other => DiskError::Io(io::Error::other(other)),
        })
    }

    pub fn insert(&self, id: FileId, entry: Entry) -> Result<()> {
        self.with_key(id, |db, key| db.set(key, Some(entry.encode())))
    }

    pub fn get(&self, id: FileId) -> Result<Option<Entry>> {
        self.with_key(id, |db, key| db.get(key)?.map(|value| Entry::decode(&value)).transpose())
    }

    pub fn remove(&self, id: FileId) -> Result<()> {
        self.with_key(id, |db, key| db.set(key, None))
    }

    pub fn reconcile(&self, kind: Kind, first_byte: u8) -> Result<Changes> {
        self.compare(kind, first_byte)?;
        self.with(|db| db.reconcile(&self.root, kind, first_byte))
    }

    /// Whether a later placement of the same column is here.
    pub fn has_newer(&self, column: ColumnId) -> Result<bool> {
        let after = self.with_key(FileId::Column(column), |db, key| db.files(&key[..2], key, 1))?;
        Ok(
            matches!(after[..], [(FileId::Column(next), _)] if (next.segment, next.index) == (column.segment, column.index)),
        )
    }

    /// Up to `limit` files in order, of one kind or of both.
    pub fn page(
        &self,
        kind: Option<Kind>,
        after: Option<FileId>,
        limit: usize,
    ) -> Result<Vec<(FileId, Entry)>> {
        let after = after.map(|id| id.key()).unwrap_or_default();
        let mut files = Vec::new();
        for (own, first_byte) in subdirectories() {
            let prefix = &[own as u8, first_byte][..];
            let is_passed = after.get(..2).is_some_and(|start| prefix < start);
            if kind.is_none_or(|kind| kind == own) && !is_passed && files.len() < limit {
                self.compare(own, first_byte)?;
                let (after, limit) = (prefix.max(&after), limit - files.len());
                files.extend(self.with(|db| db.files(prefix, after, limit))?);
            }
        }
        Ok(files)
    }

    /// A few bytes that are kept across restarts if all goes well.
    pub fn note(&self) -> Result<Vec<u8>> {
        self.with(|db| Ok(db.get(NOTE_KEY)?.unwrap_or_default()))
    }

    pub fn set_note(&self, note: &[u8]) -> Result<()> {
        self.with(|db| db.set(NOTE_KEY, Some(note.to_vec())))
    }
}

fn guarded<T>(operation: impl FnOnce() -> sled::Result<T>) -> sled::Result<T> {
    catch_unwind(AssertUnwindSafe(operation))
        .unwrap_or_else(|_| Err(io::Error::other("sled panicked").into()))
}

fn subdirectories() -> impl Iterator<Item = (Kind, u8)> {
    Kind::ALL.into_iter().flat_map(|kind| (0..=u8::MAX).map(move |first_byte| (kind, first_byte)))
}

fn open_table(root: &Path) -> sled::Result<Table> {
    sled::Config::new().path(root.join("index")).cache_capacity(CACHE_BYTES).open().map(Table::Sled)
}
