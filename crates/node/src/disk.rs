//! A data directory: files come in whole and synced, and leave only when they are deleted by name.

use std::collections::{BTreeSet, VecDeque};
use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use regrow_types::{ClusterId, Fence, NodeName, RecordId};

use crate::error::{DiskError, Result};
use crate::files::{FileId, Kind, ignore_absence, sync_directory};
use crate::format::{self, RecordFile};
use crate::identity::Identity;
use crate::index::{Entry, Index};
use crate::orders::RecordOrders;
use crate::space::Space;

/// How many deletes of absent files are remembered, in case their writes are still on the way.
const REMEMBERED_DELETES: usize = 4096;

/// Runs disk work off the async threads.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| DiskError::Io(io::Error::other(error)))?
}

pub struct Disk {
    root: PathBuf,
    pub identity: Identity,
    pub index: Index,
    pub space: Space,
    /// What scrubs have verified since the start.
    pub scrubbed_bytes: AtomicU64,
    /// Held while a file appears or goes, so that the index follows in the same order. Holds the
    /// latest deletes that found no file, each with its revision.
    overtaking_deletes: Mutex<VecDeque<(FileId, u64)>>,
    record_orders: Mutex<RecordOrders>,
    drafts: AtomicU64,
    findings: AtomicU64,
    _lock: File,
}

impl Disk {
    pub fn open(root: &Path, name: NodeName, capacity_bytes: Option<u64>) -> Result<Arc<Self>> {
        fs::create_dir_all(root)?;
        let root = root.canonicalize()?;
        let lock = File::create(root.join("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => DiskError::Refused(
                "another process is using it. Stop that one, or choose another --data".to_owned(),
            ),
            TryLockError::Error(error) => error.into(),
        })?;
        if root.join("catalog").exists() {
            return Err(DiskError::Refused(
                "it is a coordinator's. Give each daemon its own --data".to_owned(),
            ));
        }
        let has_files = (0..=u8::MAX)
            .any(|shelf| Kind::Column.read_shelf(&root, shelf).is_ok_and(|ids| !ids.is_empty()));
        let identity = Identity::open(&root, name, has_files)?;
        ignore_absence(fs::remove_dir_all(root.join("drafts")))?;
        fs::create_dir(root.join("drafts"))?;
        Kind::ALL.iter().try_for_each(|kind| kind.create_shelves(&root))?;
        // The directory itself may be new. Its parent need not be readable.
        root.parent().map(sync_directory);

        let index = Index::open(&root);
        let space = Space::new(root.clone(), capacity_bytes, index.total_bytes().unwrap_or(0));
        let (overtaking_deletes, drafts, findings) = Default::default();
        Ok(Arc::new(Self {
            root,
            record_orders: Mutex::new(RecordOrders::new(identity.seen().unwrap_or_default())),
            identity,
            index,
            space,
            scrubbed_bytes: AtomicU64::new(0),
            overtaking_deletes,
            drafts,
            findings,
            _lock: lock,
        }))
    }

    pub fn cluster(&self) -> ClusterId {
        self.identity.seen().unwrap_or_default().cluster
    }

    /// How many damaged or vanished files have been found since the start.
    pub fn findings(&self) -> u64 {
        self.findings.load(Ordering::Relaxed)
    }

    pub fn open_file(&self, id: FileId) -> Result<File> {
        File::open(id.path(&self.root)).map_err(DiskError::reading)
    }

    /// Passes on the outcome of reading `id`, and remembers if it shows the file to be lost.
    pub fn noting<T>(&self, id: FileId, outcome: Result<T>) -> Result<T> {
        if let Err(error @ (DiskError::Missing | DiskError::Damaged(_))) = &outcome {
            let _order = self.overtaking_deletes.lock();
            if let Ok(Some(entry)) = self.index.get(id) {
                let exists = id.path(&self.root).exists();
                let news = !exists || (matches!(error, DiskError::Damaged(_)) && !entry.damaged);
                if news {
                    tracing::warn!(file = %id, %error, "found a lost file");
                    // An index that fails here is rebuilt, and the next read finds the loss again.
                    if exists {
                        self.index.insert(id, Entry { damaged: true, ..entry })
                    } else {
                        self.index.remove(id)
                    }
                    .ok();
                    self.space.release(if exists { 0 } else { entry.bytes });
                    self.findings.fetch_add(1, Ordering::Relaxed);
                }
            }
        }
        outcome
    }

    /// A page of the files that are really there, and whether each is known to be damaged. It is
    /// empty only after the last file.
    pub fn list(
        &self,
        kind: Kind,
        mut after: Option<FileId>,
        limit: usize,
    ) -> Result<Vec<(FileId, bool)>> {
        loop {
            let page = self.index.page(Some(kind), after, limit)?;
            after = page.last().map(|(id, _)| *id);
            let mut present = Vec::new();
            for (id, entry) in page {
                match self.noting(id, fs::metadata(id.path(&self.root)).map_err(DiskError::reading))
                {
                    Ok(metadata) => {
                        present.push((id, entry.damaged || metadata.len() != entry.bytes))
                    }
                    Err(DiskError::Missing) => {}
                    Err(DiskError::Damaged(_)) => present.push((id, true)),
                    Err(error) => return Err(error),
                }
            }
            if !present.is_empty() || after.is_none() {
                return Ok(present);
            }
        }
    }

    /// Starts a file that will be stored as `id`, on the authority of `fence`.
    pub fn draft(self: &Arc<Self>, id: FileId, fence: Fence) -> Result<Draft> {
        self.identity.admit(fence)?;
        if let FileId::Column(column) = id
            && self.index.has_newer(column)?
        {
            return Err(DiskError::Refused(format!(
                "generation {} is stale: it holds a later one",
                column.generation
            )));
        }
        let path =
            self.root.join("drafts").join(self.drafts.fetch_add(1, Ordering::Relaxed).to_string());
        Ok(Draft {
            disk: self.clone(),
            id,
            fence,
            file: File::create_new(&path)?,
            path: Some(path),
            bytes: 0,
        })
    }

    pub fn put_record(self: &Arc<Self>, id: RecordId, fence: Fence, body: Vec<u8>) -> Result<()> {
        if body.len() > format::MOST_BODY_BYTES / 2 {
            return Err(DiskError::Invalid("the record is too long".to_owned()));
        }
        let mut draft = self.draft(FileId::Record(id), fence)?;
        // Once this is acknowledged, a catalog that lacks the change must be exposed as old.
        self.identity.save_seen()?;
        draft.append(&format::seal(&RecordFile { cluster: fence.cluster, id, body }))?;
        draft.commit()
    }

    pub fn read_record(&self, id: RecordId) -> Result<Vec<u8>> {
        let read = || {
            let mut bytes = Vec::new();
            let file = self.open_file(FileId::Record(id))?;
            file.take((format::MOST_BODY_BYTES + format::TAIL_BYTES) as u64)
                .read_to_end(&mut bytes)
                .map_err(DiskError::reading)?;
            let record: RecordFile = format::unseal(&bytes)?;
            if (record.id, record.cluster) == (id, self.cluster()) {
                Ok(record.body)
            } else {
                Err(DiskError::damaged("it holds another record"))
            }
        };
        self.noting(FileId::Record(id), read())
    }

    fn check_order(&self, id: FileId, fence: Fence) -> Result<()> {
        match id {
            FileId::Record(id) if !self.record_orders.lock().admit(id, fence) => {
                Err(DiskError::Refused(
                    "a later order for the record has overtaken this one".to_owned(),
                ))
            }
            _ => Ok(()),
        }
    }

    /// Returns once the files cannot come back, even after a power cut.
    pub fn delete(&self, ids: &[FileId], fence: Fence) -> Result<()> {
        self.identity.admit(fence)?;
        // So that the write that a delete overtook is refused after a restart too. A disk that
        // cannot be written to must still delete.
        self.identity.save_seen().ok();
        for &id in ids {
            let mut overtaking = self.overtaking_deletes.lock();
            self.check_order(id, fence)?;
            let path = id.path(&self.root);
            // Kept open past the lock, because freeing the blocks of a large file is slow.
            let file = File::open(&path);
            match fs::remove_file(&path) {
                Ok(()) => self.space.release(
                    file.as_ref()
                        .ok()
                        .and_then(|file| file.metadata().ok())
                        .map_or(0, |metadata| metadata.len()),
                ),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    overtaking.truncate(REMEMBERED_DELETES - 1);
                    overtaking.push_front((id, fence.revision));
                }
                Err(error) => return Err(error.into()),
            }
            // A full disk breaks the index, and deleting is the way out of that.
            self.index.remove(id).ok();
            drop(overtaking);
        }
        let shelves: BTreeSet<PathBuf> = ids.iter().map(|id| id.shelf(&self.root)).collect();
        Ok(shelves.iter().try_for_each(|shelf| ignore_absence(sync_directory(shelf)))?)
    }
}

/// A file that is being written. Nobody can see it before `commit`, and dropping it removes it.
pub struct Draft {
    disk: Arc<Disk>,
    id: FileId,
    fence: Fence,
    file: File,
    path: Option<PathBuf>,
    bytes: u64,
}

impl Draft {
    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.disk.space.add(bytes.len() as u64);
        self.bytes += bytes.len() as u64;
        Ok(self.file.write_all(bytes)?)
    }

    /// Syncs the file, gives it its name, and syncs the name.
    pub fn commit(mut self) -> Result<()> {
        let (disk, id) = (self.disk.clone(), self.id);
        self.file.sync_all()?;
        let shelf = id.shelf(&disk.root);
        if !shelf.exists() {
            id.kind().create_shelves(&disk.root)?;
        }
        {
            let overtaking = disk.overtaking_deletes.lock();
            if overtaking
                .iter()
                .any(|&(deleted, revision)| deleted == id && revision > self.fence.revision)
            {
                return Err(DiskError::Refused(
                    "the file was deleted while it was on its way".to_owned(),
                ));
            }
            let replaced = disk.index.get(id)?;
            // A record never changes, so a late write does no harm where there is a copy already.
            // Requests that settle one record at once would otherwise fail each other.
            disk.check_order(id, self.fence).or_else(|late| replaced.map(drop).ok_or(late))?;
            fs::rename(
                self.path.as_ref().expect("a draft has a path until now"),
                id.path(&disk.root),
            )?;
            self.path = None;
            disk.space.release(replaced.map_or(0, |entry| entry.bytes));
            disk.index.insert(id, Entry { bytes: self.bytes, damaged: false })?;
        }
        Ok(sync_directory(&shelf)?)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            // Whatever stays behind goes at the next start.
            fs::remove_file(path).ok();
            self.disk.space.release(self.bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use regrow_types::{ColumnId, SegmentId};

    use super::*;

    const FENCE: Fence = Fence { cluster: ClusterId([1; 16]), epoch: 2, revision: 10 };

    fn open(root: &Path) -> Result<Arc<Disk>> {
        Disk::open(root, "a".parse().unwrap(), None)
    }

    fn column(generation: u32) -> FileId {
        FileId::Column(ColumnId { segment: SegmentId([7; 16]), index: 1, generation })
    }

    #[test]
    fn a_lower_generation_can_neither_replace_nor_delete_a_higher() {
        let root = tempfile::tempdir().unwrap();
        let disk = open(root.path()).unwrap();
        disk.draft(column(2), FENCE).unwrap().commit().unwrap();
        assert!(matches!(disk.draft(column(1), FENCE), Err(DiskError::Refused(_))));
        disk.delete(&[column(1)], FENCE).unwrap();
        assert!(disk.delete(&[column(2)], Fence { epoch: 1, ..FENCE }).is_err());
        assert_eq!(disk.list(Kind::Column, None, 9).unwrap(), [(column(2), false)]);
    }

    #[test]
    fn a_write_that_its_delete_overtook_leaves_nothing() {
        let root = tempfile::tempdir().unwrap();
        let disk = open(root.path()).unwrap();
        let mut draft = disk.draft(column(1), FENCE).unwrap();
        draft.append(b"late").unwrap();
        disk.delete(&[column(1)], Fence { revision: 11, ..FENCE }).unwrap();
        assert!(draft.commit().is_err());
        assert_eq!(disk.list(Kind::Column, None, 9).unwrap(), []);
        assert_eq!(fs::read_dir(root.path().join("drafts")).unwrap().count(), 0);
        assert_eq!(disk.space.usage().unwrap().used_bytes, 0);
    }

    #[test]
    fn late_orders_neither_bring_a_record_back_nor_take_it_away() {
        let root = tempfile::tempdir().unwrap();
        let (disk, id) = (open(root.path()).unwrap(), RecordId::random());
        let at = |revision| Fence { revision, ..FENCE };
        disk.put_record(id, at(10), vec![1]).unwrap();
        disk.delete(&[FileId::Record(id)], at(11)).unwrap();
        assert!(disk.put_record(id, at(10), vec![1]).is_err());
        disk.put_record(id, at(12), vec![1]).unwrap();
        disk.put_record(id, at(10), vec![1]).expect("only a write has overtaken it");
        assert!(disk.delete(&[FileId::Record(id)], at(11)).is_err());
        assert_eq!(disk.read_record(id).unwrap(), [1]);
    }

    #[test]
    fn a_listing_goes_on_past_files_that_vanished() {
        let root = tempfile::tempdir().unwrap();
        let disk = open(root.path()).unwrap();
        for generation in 1..=3 {
            disk.draft(column(generation), FENCE).unwrap().commit().unwrap();
        }
        [1, 2]
            .iter()
            .for_each(|&generation| fs::remove_file(column(generation).path(root.path())).unwrap());
        assert_eq!(disk.list(Kind::Column, None, 1).unwrap(), [(column(3), false)]);
        assert_eq!(disk.findings(), 2);
    }
}
