//! A data directory: which files it has, which of them are lost, and how they leave.

use std::collections::{BTreeSet, VecDeque};
use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use regrow_types::{ClusterId, ColumnId, Fence, NodeName, RecordId};

use crate::error::{DiskError, Result, is_of_process};
use crate::files::{FileId, Kind, ignore_absence, sync_directory};
use crate::format::{self, RecordFile};
use crate::health::{Health, Problem};
use crate::identity::Identity;
use crate::index::{Entry, Index};
use crate::orders::RecordOrders;
use crate::space::Space;
use crate::spares::Spares;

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

/// What lets a node tell a late order from a current one.
struct Orders {
    /// The latest deletes that found no file, each with its revision.
    overtaking_deletes: VecDeque<(FileId, u64)>,
    records: RecordOrders,
    /// A column was taken back at this revision, so earlier orders to delete columns are void.
    kept_at: u64,
}

pub struct Disk {
    pub root: PathBuf,
    pub identity: Identity,
    pub index: Index,
    pub space: Arc<Space>,
    pub health: Health,
    pub spares: Spares,
    /// What scrubs have verified since the start.
    pub scrubbed_bytes: AtomicU64,
    /// Held while a file appears or goes, so that the index follows in the same order.
    orders: Mutex<Orders>,
    drafts: AtomicU64,
    /// Drafts that could not be removed, as while the disk was failing.
    leftovers: Mutex<Vec<PathBuf>>,
    lost_files: AtomicU64,
    /// Other changes that a coordinator should look at.
    other_findings: AtomicU64,
    /// The device and inode of `root` at the start.
    place: (u64, u64),
    _lock: File,
}

fn place_of(root: &Path) -> io::Result<(u64, u64)> {
    fs::metadata(root).map(|metadata| (metadata.dev(), metadata.ino()))
}

impl Disk {
    pub fn open(root: &Path, name: NodeName, capacity_bytes: Option<u64>) -> Result<Arc<Self>> {
        fs::create_dir_all(root)?;
        let root = root.canonicalize()?;
        let lock = File::create(root.join("lock"))
            .or_else(|error| File::open(root.join("lock")).or(Err(error)))?;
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
        let has_files = (0..=u8::MAX).any(|first_byte| {
            Kind::Column.read_subdirectory(&root, first_byte).is_ok_and(|ids| !ids.is_empty())
        });
        let identity = Identity::open(&root, name, has_files)?;
        // A disk that is full or takes no writes must still start, and serve what it has. The probe
        // makes these again, and reports it if it cannot.
        fs::remove_dir_all(root.join("drafts")).ok();
        create_directories(&root).ok();
        // The directory itself may be new. Its parent need not be readable.
        root.parent().map(sync_directory);

        let space = Arc::new(Space::new(root.clone(), capacity_bytes));
        let index = Index::open(&root, space.clone());
        let records = RecordOrders::new(identity.seen().unwrap_or_default());
        Ok(Arc::new(Self {
            spares: Spares::open(&root, space.file_system.copy_on_write.is_some()),
            space,
            health: Health::default(),
            scrubbed_bytes: AtomicU64::new(0),
            orders: Mutex::new(Orders { overtaking_deletes: VecDeque::new(), records, kept_at: 0 }),
            // Above any draft of an earlier run that could not be removed.
            drafts: AtomicU64::new(u64::from_le_bytes(regrow_types::SessionId::random().0) >> 1),
            leftovers: Mutex::default(),
            lost_files: AtomicU64::new(0),
            other_findings: AtomicU64::new(0),
            place: place_of(&root)?,
            root,
            identity,
            index,
            _lock: lock,
        }))
    }

    pub fn cluster(&self) -> ClusterId {
        self.identity.seen().unwrap_or_default().cluster
    }

    /// How many damaged or vanished files have been found since the start.
    pub fn lost_files(&self) -> u64 {
        self.lost_files.load(Ordering::Relaxed)
    }

    /// Rises whenever the files are found to be other than they were thought to be.
    pub fn findings(&self) -> u64 {
        self.lost_files() + self.other_findings.load(Ordering::Relaxed)
    }

    /// Whether the data directory is still the one that the node started on.
    pub fn is_mounted(&self) -> bool {
        place_of(&self.root).is_ok_and(|place| place == self.place)
    }

    /// Fails if the disk as a whole cannot be read.
    pub fn check_readable(&self) -> Result<()> {
        let cause = match place_of(&self.root).map_err(DiskError::reading) {
            Ok(place) if place == self.place => match self.identity.read_back() {
                Ok(()) => return Ok(()),
                Err(error @ DiskError::Io(_)) => return Err(error),
                Err(DiskError::Unreadable(error)) => error.to_string(),
                Err(_) => "its identity files are gone or damaged".to_owned(),
            },
            Err(error @ DiskError::Io(_)) => return Err(error),
            Err(DiskError::Unreadable(error)) => error.to_string(),
            _ => "its data directory has been unmounted, removed or replaced".to_owned(),
        };
        let text = format!("its disk cannot be read: {cause}");
        self.health.set_verdict(Some(Problem { text: text.clone(), unreadable: true }));
        Err(DiskError::Failing(text))
    }

    pub fn open_file(&self, id: FileId) -> Result<File> {
        File::open(id.path(&self.root)).map_err(DiskError::reading)
    }

    /// Passes on the outcome of reading `id`, and remembers if it shows the file to be lost.
    pub fn noting<T>(&self, id: FileId, outcome: Result<T>) -> Result<T> {
        let Err(error @ (DiskError::Missing | DiskError::Damaged(_) | DiskError::Unreadable(_))) =
            &outcome
        else {
            return outcome;
        };
        // No file is to blame for a disk that has failed or is not mounted.
        self.check_readable()?;
        let _order = self.orders.lock();
        let Ok(Some(entry)) = self.index.get(id) else { return outcome };
        // A file counts against its disk once.
        if let DiskError::Unreadable(error) = error
            && !entry.damaged
        {
            self.health.note_error(id, error);
        }
        let is_gone = fs::symlink_metadata(id.path(&self.root))
            .is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
        // An index that fails here is rebuilt, and the next read finds the loss again.
        if is_gone {
            self.index.remove(id).ok();
            self.space.release(entry.bytes);
        } else if !entry.damaged && !matches!(error, DiskError::Missing) {
            self.index.insert(id, Entry { damaged: true, ..entry }).ok();
        } else {
            return outcome;
        }
        tracing::warn!(file = %id, %error, "found a lost file");
        self.lost_files.fetch_add(1, Ordering::Relaxed);
        outcome
    }

    /// Notes that all of `id` has just been verified, whatever was thought of it before.
    pub fn note_intact(&self, id: FileId) {
        self.health.forget_error(id);
        let _order = self.orders.lock();
        let Ok(metadata) = fs::metadata(id.path(&self.root)) else { return };
        let entry = Entry { bytes: metadata.len(), damaged: false };
        if let Ok(old) = self.index.get(id)
            && old != Some(entry)
        {
            self.index.insert(id, entry).ok();
            self.space.add(entry.bytes);
            self.space.release(old.map_or(0, |old| old.bytes));
            tracing::info!(file = %id, "a file that was thought lost is intact");
            self.other_findings.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Passes on the outcome of writing `id`, and counts a failure against the disk.
    pub fn changing<T>(&self, id: FileId, outcome: io::Result<T>) -> Result<T> {
        let outcome = outcome.map_err(DiskError::from);
        if let Err(DiskError::Io(error)) = &outcome
            && !is_of_process(error)
        {
            self.health.note_error(id, error);
        }
        outcome
    }

    /// Makes the index agree with the directories, as after files were put back or removed by hand.
    pub fn rescan(&self) -> Result<()> {
        self.check_readable()?;
        for kind in Kind::ALL {
            for first_byte in 0..=u8::MAX {
                let _order = self.orders.lock();
                let changes = self.index.reconcile(kind, first_byte)?;
                self.space.add(changes.found_bytes);
                self.space.release(changes.gone_bytes);
                self.lost_files.fetch_add(changes.gone_files, Ordering::Relaxed);
                self.other_findings.fetch_add(changes.found_files, Ordering::Relaxed);
            }
        }
        Ok(())
    }

    /// A page of the files that are really there, and whether each is known to be damaged. It is
    /// empty only after the last file.
    pub fn list(
        &self,
        kind: Kind,
        mut after: Option<FileId>,
        limit: usize,
    ) -> Result<Vec<(FileId, bool)>> {
        self.check_readable()?;
        loop {
            let page = self.index.page(Some(kind), after, limit)?;
            after = page.last().map(|(id, _)| *id);
            let mut present = Vec::new();
            for (id, entry) in page {
                let _task = self.health.begin(id);
                match self.noting(id, fs::metadata(id.path(&self.root)).map_err(DiskError::reading))
                {
                    Ok(metadata) => {
                        present.push((id, entry.damaged || metadata.len() != entry.bytes))
                    }
                    Err(DiskError::Missing) => {}
                    Err(error) if error.is_of_file() => present.push((id, true)),
                    Err(error) => return Err(error),
                }
            }
            if !present.is_empty() || after.is_none() {
                return Ok(present);
            }
        }
    }

    /// A name that no other draft has.
    pub fn draft_path(&self) -> PathBuf {
        self.root.join("drafts").join(self.drafts.fetch_add(1, Ordering::Relaxed).to_string())
    }

    pub fn discard_draft(&self, path: PathBuf) {
        if fs::remove_file(&path).is_err() {
            self.leftovers.lock().push(path);
        }
    }

    /// For when the disk has been found to work.
    pub fn discard_leftovers(&self) {
        let mut paths = std::mem::take(&mut *self.leftovers.lock());
        paths.retain(|path| ignore_absence(fs::remove_file(path)).is_err());
        self.leftovers.lock().extend(paths);
    }

    /// Gives the synced file at `draft` the name `id`, unless a later order has overtaken it. Its
    /// `bytes` have been counted as it was written.
    pub fn install(&self, draft: &Path, id: FileId, bytes: u64, fence: Fence) -> Result<()> {
        let mut orders = self.orders.lock();
        let overtook =
            |&(deleted, revision): &(FileId, u64)| deleted == id && revision > fence.revision;
        if orders.overtaking_deletes.iter().any(overtook) {
            return Err(DiskError::Refused(
                "the file was deleted while it was on its way".to_owned(),
            ));
        }
        let replaced = self.index.get(id)?;
        // A record never changes, so a late write does no harm where there is a copy already.
        // Requests that settle one record at once would otherwise fail each other.
        if let FileId::Record(record) = id
            && !orders.records.admit(record, fence)
            && replaced.is_none()
        {
            return Err(overtaken());
        }
        self.changing(id, fs::rename(draft, id.path(&self.root)))?;
        self.space.release(replaced.map_or(0, |entry| entry.bytes));
        self.index.insert(id, Entry { bytes, damaged: false })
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
        self.noting(FileId::Record(id), read()).inspect(|_| self.note_intact(FileId::Record(id)))
    }

    /// Succeeds if the column is here. No delete that was ordered before `fence` can take it then.
    pub fn keep(&self, column: ColumnId, fence: Fence) -> Result<()> {
        self.identity.admit(fence)?;
        // So that an earlier leader is refused after a restart too. A disk that cannot save this
        // can hardly delete.
        self.identity.save_seen().ok();
        let mut orders = self.orders.lock();
        orders.kept_at = orders.kept_at.max(fence.revision);
        self.open_file(FileId::Column(column)).map(drop)
    }

    /// Returns once the files cannot come back, even after a power cut. A file that cannot be
    /// deleted fails the call, after all the others have gone.
    pub fn delete(&self, ids: &[FileId], fence: Fence) -> Result<()> {
        self.identity.admit(fence)?;
        // Where the disk is not mounted, every file would seem to be gone already.
        self.check_readable()?;
        // So that the write that a delete overtook is refused after a restart too. A disk that
        // cannot be written to must still delete.
        self.identity.save_seen().ok();
        let deleted = ids.iter().map(|&id| self.delete_one(id, fence)).fold(Ok(()), Result::and);
        let subdirectories: BTreeSet<PathBuf> =
            ids.iter().map(|id| id.subdirectory(&self.root)).collect();
        let synced = subdirectories
            .iter()
            .map(|subdirectory| Ok(ignore_absence(sync_directory(subdirectory))?));
        synced.fold(deleted, Result::and)?;
        // The disk may have been unmounted meanwhile, with the files still on it.
        self.check_readable()
    }

    fn delete_one(&self, id: FileId, fence: Fence) -> Result<()> {
        let path = id.path(&self.root);
        // Kept open past the lock, because freeing the blocks of a large file is slow.
        let _file = File::open(&path);
        let mut orders = self.orders.lock();
        let is_current = match id {
            FileId::Record(record) => orders.records.admit(record, fence),
            FileId::Column(_) => fence.revision >= orders.kept_at,
        };
        if !is_current {
            return Err(overtaken());
        }
        match fs::remove_file(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                orders.overtaking_deletes.truncate(REMEMBERED_DELETES - 1);
                orders.overtaking_deletes.push_front((id, fence.revision));
            }
            // This is tried again and again, so it does not count against the disk.
            outcome => outcome?,
        }
        self.health.forget_error(id);
        // A full disk can break the index, and deleting is the way out of that.
        self.space.release(self.index.get(id).ok().flatten().map_or(0, |entry| entry.bytes));
        self.index.remove(id).ok();
        Ok(())
    }
}

fn overtaken() -> DiskError {
    DiskError::Refused("a later order for the file has overtaken this one".to_owned())
}

/// Makes any of the data directory's own directories that is missing.
pub fn create_directories(root: &Path) -> io::Result<()> {
    let drafts = fs::create_dir_all(root.join("drafts"));
    Kind::ALL.iter().map(|kind| kind.create_subdirectories(root)).fold(drafts, io::Result::and)
}

#[cfg(test)]
mod tests {
    use regrow_types::SegmentId;

    use super::*;
    use crate::draft::{Draft, put_record};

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
        Draft::new(&disk, column(2), FENCE).unwrap().commit().unwrap();
        assert!(matches!(Draft::new(&disk, column(1), FENCE), Err(DiskError::Refused(_))));
        disk.delete(&[column(1)], FENCE).unwrap();
        assert!(disk.delete(&[column(2)], Fence { epoch: 1, ..FENCE }).is_err());
        assert_eq!(disk.list(Kind::Column, None, 9).unwrap(), [(column(2), false)]);
    }

    #[test]
    fn a_late_delete_cannot_take_a_column_that_was_taken_back() {
        let root = tempfile::tempdir().unwrap();
        let disk = open(root.path()).unwrap();
        let id @ FileId::Column(kept) = column(1) else { unreachable!() };
        Draft::new(&disk, id, FENCE).unwrap().commit().unwrap();
        disk.keep(kept, Fence { revision: 12, ..FENCE }).unwrap();
        assert!(disk.delete(&[id], Fence { revision: 11, ..FENCE }).is_err());
        disk.delete(&[id], Fence { revision: 12, ..FENCE }).unwrap();
        assert!(matches!(disk.keep(kept, FENCE), Err(DiskError::Missing)));
    }

    #[test]
    fn a_delete_fails_if_the_disk_is_unmounted_while_it_runs() {
        let parent = tempfile::tempdir().unwrap();
        let root = parent.path().join("disk");
        let disk = open(&root).unwrap();
        Draft::new(&disk, column(1), FENCE).unwrap().commit().unwrap();
        let identity = || fs::read(root.join("identity.latest")).unwrap();
        let before = identity();
        std::thread::scope(|scope| {
            let orders = disk.orders.lock();
            let delete = scope.spawn(|| disk.delete(&[column(1)], Fence { revision: 11, ..FENCE }));
            // It saves the revision after its first look at the disk.
            while identity() == before {
                assert!(!delete.is_finished());
                std::thread::yield_now();
            }
            fs::rename(&root, parent.path().join("away")).unwrap();
            drop(orders);
            assert!(matches!(delete.join().unwrap(), Err(DiskError::Failing(_))));
        });
    }

    #[test]
    fn a_write_that_its_delete_overtook_leaves_nothing() {
        let root = tempfile::tempdir().unwrap();
        let disk = open(root.path()).unwrap();
        let mut draft = Draft::new(&disk, column(1), FENCE).unwrap();
        draft.append([&b"late"[..]]).unwrap();
        disk.delete(&[column(1)], Fence { revision: 11, ..FENCE }).unwrap();
        assert!(draft.commit().is_err());
        assert_eq!(disk.list(Kind::Column, None, 9).unwrap(), []);
        assert_eq!(fs::read_dir(root.path().join("drafts")).unwrap().count(), 0);
        assert_eq!(disk.space.usage().unwrap().used_bytes, 0);
    }

    #[test]
    fn late_orders_neither_bring_a_record_back_nor_take_it_away() {
        let root = tempfile::tempdir().unwrap();
        let disk = open(root.path()).unwrap();
        let id = RecordId::random();
        let at = |revision| Fence { revision, ..FENCE };
        put_record(&disk, id, at(10), vec![1], false).unwrap();
        disk.delete(&[FileId::Record(id)], at(11)).unwrap();
        assert!(put_record(&disk, id, at(10), vec![1], false).is_err());
        put_record(&disk, id, at(12), vec![1], false).unwrap();
        put_record(&disk, id, at(10), vec![1], false).expect("only a write has overtaken it");
        assert!(disk.delete(&[FileId::Record(id)], at(11)).is_err());
        assert_eq!(disk.read_record(id).unwrap(), [1]);
    }

    #[test]
    fn files_that_the_index_lacks_count_before_all_have_been_compared() {
        let root = tempfile::tempdir().unwrap();
        let disk = open(root.path()).unwrap();
        Draft::new(&disk, column(2), FENCE).unwrap().commit().unwrap();
        let used_bytes = disk.space.usage().unwrap().used_bytes;
        drop(disk);
        fs::remove_dir_all(root.path().join("index")).unwrap();

        let disk = open(root.path()).unwrap();
        assert_eq!(disk.space.usage().unwrap().used_bytes, 0);
        assert!(matches!(Draft::new(&disk, column(1), FENCE), Err(DiskError::Refused(_))));
        assert_eq!(disk.list(Kind::Column, None, 9).unwrap(), [(column(2), false)]);
        disk.index.compare_all();
        assert_eq!(disk.space.usage().unwrap().used_bytes, used_bytes);
    }

    #[test]
    fn a_listing_goes_on_past_files_that_vanished() {
        let root = tempfile::tempdir().unwrap();
        let disk = open(root.path()).unwrap();
        for generation in 1..=3 {
            Draft::new(&disk, column(generation), FENCE).unwrap().commit().unwrap();
        }
        [1, 2]
            .iter()
            .for_each(|&generation| fs::remove_file(column(generation).path(root.path())).unwrap());
        assert_eq!(disk.list(Kind::Column, None, 1).unwrap(), [(column(3), false)]);
        assert_eq!(disk.findings(), 2);
    }
}
