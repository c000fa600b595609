//! How a file comes in: written aside, synced, and only then given its name.

use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::path::PathBuf;
use std::sync::Arc;

use regrow_types::{Fence, RecordId};

use crate::disk::Disk;
use crate::error::{DiskError, Result};
use crate::files::{Advice, FileId, advise, sync_directory};
use crate::format::{self, RecordFile};

const WRITEBACK_BYTES: u64 = 2 << 20;

/// A file that is being written. Nobody can see it before `commit`, and dropping it removes it.
pub struct Draft {
    disk: Arc<Disk>,
    id: FileId,
    fence: Fence,
    file: File,
    path: PathBuf,
    bytes: u64,
    /// The device has been asked to write this many of them.
    written_back_bytes: u64,
    installed: bool,
}

impl Draft {
    /// Starts a file that will be stored as `id`, on the authority of `fence`.
    pub fn new(disk: &Arc<Disk>, id: FileId, fence: Fence) -> Result<Self> {
        disk.identity.admit(fence)?;
        if let FileId::Column(column) = id
            && disk.index.has_newer(column)?
        {
            return Err(DiskError::Refused(format!(
                "generation {} is stale: it holds a later one",
                column.generation
            )));
        }
        Self::at(disk.draft_path(), disk, id, fence)
    }

    /// Writes over whatever is at `path`, in place.
    fn at(path: PathBuf, disk: &Arc<Disk>, id: FileId, fence: Fence) -> Result<Self> {
        let file = File::options().write(true).create(true).truncate(false).open(&path);
        let file = disk.changing(id, file)?;
        let disk = disk.clone();
        Ok(Self { disk, id, fence, file, path, bytes: 0, written_back_bytes: 0, installed: false })
    }

    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    pub fn append<'a>(&mut self, pieces: impl IntoIterator<Item = &'a [u8]>) -> Result<()> {
        let mut pieces: Vec<IoSlice> = pieces.into_iter().map(IoSlice::new).collect();
        let bytes: u64 = pieces.iter().map(|piece| piece.len() as u64).sum();
        self.disk.space.add(bytes);
        self.bytes += bytes;
        self.disk.changing(self.id, write_all(&mut self.file, &mut pieces))
    }

    /// Has the device work while more arrives, so that little is left for the sync.
    pub fn start_writeback(&mut self) {
        let length = (self.bytes - self.written_back_bytes) / WRITEBACK_BYTES * WRITEBACK_BYTES;
        if length > 0 {
            // Linux starts writing the dirty pages, and drops only those that are clean.
            advise(&self.file, Advice::DontNeed, self.written_back_bytes, length);
            self.written_back_bytes += length;
        }
    }

    /// Syncs the file, gives it its name, and syncs the name.
    pub fn commit(mut self) -> Result<()> {
        let disk = self.disk.clone();
        disk.changing(self.id, self.file.sync_all())?;
        let subdirectory = self.id.subdirectory(&disk.root);
        if !subdirectory.exists() {
            disk.check_readable()?;
            disk.changing(self.id, self.id.kind().create_subdirectories(&disk.root))?;
        }
        disk.install(&self.path, self.id, self.bytes, self.fence)?;
        self.installed = true;
        disk.changing(self.id, sync_directory(&subdirectory))
    }
}

fn write_all(file: &mut File, mut pieces: &mut [IoSlice]) -> io::Result<()> {
    IoSlice::advance_slices(&mut pieces, 0);
    while !pieces.is_empty() {
        match file.write_vectored(pieces) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => IoSlice::advance_slices(&mut pieces, written),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.installed {
            self.disk.space.release(self.bytes);
            self.disk.discard_draft(std::mem::take(&mut self.path));
        }
    }
}

/// Stores a record. A tombstone finds room even on a full disk, since deleting is the way out.
pub fn put_record(
    disk: &Arc<Disk>,
    id: RecordId,
    fence: Fence,
    body: Vec<u8>,
    tombstone: bool,
) -> Result<()> {
    if body.len() > format::MOST_BODY_BYTES / 2 {
        return Err(DiskError::Invalid("the record is too long".to_owned()));
    }
    let contents = format::seal(&RecordFile { cluster: fence.cluster, id, body });
    let id = FileId::Record(id);
    let store = |mut draft: Draft| {
        // Once this is acknowledged, a catalog that lacks the change must be exposed as old.
        disk.identity.save_seen()?;
        draft.append([&contents[..]])?;
        disk.changing(id, draft.file.set_len(draft.bytes))?;
        draft.commit()
    };
    let store_anew = || Draft::new(disk, id, fence).and_then(store);
    match store_anew() {
        mut outcome if tombstone && disk.space.file_system.copy_on_write.is_some() => {
            while matches!(outcome, Err(DiskError::Full(_))) && disk.spares.free_one() {
                outcome = store_anew();
            }
            outcome
        }
        Err(full @ DiskError::Full(_)) if tombstone => {
            store(Draft::at(disk.spares.take().ok_or(full)?, disk, id, fence)?)
        }
        outcome => outcome,
    }
}
