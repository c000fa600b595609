//! The sled index of the files on a disk: their order, their sizes, and which are damaged.
//!
//! The files are the truth. The index is compared with the directories at every start, and is
//! thrown away and made again after any error, so it never needs a sync.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::{fs, io};

use parking_lot::RwLock;
use regrow_types::ColumnId;

use crate::error::{DiskError, Result};
use crate::files::{FileId, Kind, ignore_absence};

const CACHE_BYTES: u64 = 4 << 20;
const NOTE_KEY: &[u8] = b"n";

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

pub struct Index {
    root: PathBuf,
    /// `None` after an error, until a rebuild succeeds.
    db: RwLock<Option<sled::Db>>,
}

impl Index {
    /// Never fails: on a full disk the node still serves reads and deletes, which need no index.
    pub fn open(root: &Path) -> Self {
        // Damage can make sled end the process. The marker makes the next start succeed.
        let marker = root.join("index.opening");
        let mut db = None;
        if !marker.exists() {
            fs::write(&marker, "").ok();
            db = guarded(|| load(root))
                .inspect_err(|error| tracing::warn!(%error, "the index is damaged"))
                .ok();
        }
        let index = Self { root: root.to_owned(), db: RwLock::new(db) };
        index.with(|_| Ok(())).ok();
        fs::remove_file(marker).ok();
        index
    }

    fn with<T>(&self, operation: impl Fn(&sled::Db) -> sled::Result<T>) -> Result<T> {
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
            operation(slot.insert(load(&self.root)?))
        };
        guarded(rebuild).map_err(|error| match error {
            sled::Error::Io(error) => error.into(),
            other => DiskError::Io(io::Error::other(other)),
        })
    }

    pub fn insert(&self, id: FileId, entry: Entry) -> Result<()> {
        self.with(|db| db.insert(id.key(), entry.encode()).map(drop))
    }

    pub fn get(&self, id: FileId) -> Result<Option<Entry>> {
        self.with(|db| db.get(id.key())?.map(|value| Entry::decode(&value)).transpose())
    }

    pub fn remove(&self, id: FileId) -> Result<()> {
        self.with(|db| db.remove(id.key()).map(drop))
    }

    /// Whether a later placement of the same column is here.
    pub fn has_newer(&self, column: ColumnId) -> Result<bool> {
        let after = self.page(Some(Kind::Column), Some(FileId::Column(column)), 1)?;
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
        let start =
            after.map_or_else(|| kind.map(|kind| kind as u8).into_iter().collect(), |id| id.key());
        self.with(|db| {
            let mut page = Vec::new();
            for pair in db.range::<&[u8], _>((Bound::Excluded(&start[..]), Bound::Unbounded)) {
                let (key, value) = pair?;
                if page.len() == limit
                    || kind.is_some_and(|kind| key.first() != Some(&(kind as u8)))
                {
                    break;
                }
                if key != NOTE_KEY {
                    page.push((
                        FileId::from_key(&key).ok_or_else(nonsense)?,
                        Entry::decode(&value)?,
                    ));
                }
            }
            Ok(page)
        })
    }

    /// The bytes of all files.
    pub fn total_bytes(&self) -> Result<u64> {
        self.with(|db| {
            let values = Kind::ALL.iter().flat_map(|&kind| db.scan_prefix([kind as u8]).values());
            values.map(|value| Ok(Entry::decode(&value?)?.bytes)).sum()
        })
    }

    /// A few bytes that are kept across restarts if all goes well.
    pub fn note(&self) -> Result<Vec<u8>> {
        self.with(|db| Ok(db.get(NOTE_KEY)?.map(|note| note.to_vec()).unwrap_or_default()))
    }

    pub fn set_note(&self, note: &[u8]) -> Result<()> {
        self.with(|db| db.insert(NOTE_KEY, note).map(drop))
    }
}

fn guarded<T>(operation: impl FnOnce() -> sled::Result<T>) -> sled::Result<T> {
    catch_unwind(AssertUnwindSafe(operation))
        .unwrap_or_else(|_| Err(io::Error::other("sled panicked").into()))
}

/// Opens the database and makes it agree with the directories, one shelf at a time.
fn load(root: &Path) -> sled::Result<sled::Db> {
    let db = sled::Config::new().path(root.join("index")).cache_capacity(CACHE_BYTES).open()?;
    for kind in Kind::ALL {
        for first_byte in 0..=u8::MAX {
            let mut unindexed: BTreeSet<FileId> =
                kind.read_shelf(root, first_byte)?.into_iter().collect();
            for pair in db.scan_prefix([kind as u8, first_byte]) {
                let (key, value) = pair?;
                Entry::decode(&value)?;
                if !FileId::from_key(&key).is_some_and(|id| unindexed.remove(&id)) {
                    db.remove(key)?;
                }
            }
            for id in unindexed {
                if let Ok(metadata) = fs::metadata(id.path(root)) {
                    db.insert(id.key(), Entry { bytes: metadata.len(), damaged: false }.encode())?;
                }
            }
        }
    }
    Ok(db)
}
