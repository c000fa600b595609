//! A model of a node: which files it has, and which orders it refuses.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use regrow_catalog::File;
use regrow_catalog::rows::{self, Record};
use regrow_coordinator::files::SET_ASIDE;
use regrow_node::RecordOrders;
use regrow_types::{ColumnId, Fence, RecordId};

pub struct Disk {
    pub row: rows::Node,
    pub files: BTreeSet<File>,
    /// Of every record that it has ever had.
    pub bodies: BTreeMap<RecordId, Record>,
    /// Records that a recovery passes over.
    pub set_aside: BTreeSet<RecordId>,
    /// Files that a fault has taken, and that the catalog may rightly still count on.
    pub destroyed: BTreeSet<File>,
    pub wiped: bool,
    pub down_until: Duration,
    /// From each of the two coordinators.
    pub cut_until: [Duration; 2],
    /// Counts its starts.
    pub run: u64,
    pub findings: u64,
    pub seen: Fence,
    saved: Fence,
    overtaking_deletes: Vec<(File, u64)>,
    /// Earlier orders to delete columns are void.
    kept_at: u64,
    /// `None` is a planted flaw.
    orders: Option<RecordOrders>,
}

impl Disk {
    pub fn new(row: rows::Node, ordered: bool) -> Self {
        Self {
            row,
            files: BTreeSet::new(),
            bodies: BTreeMap::new(),
            set_aside: BTreeSet::new(),
            destroyed: BTreeSet::new(),
            wiped: false,
            down_until: Duration::ZERO,
            cut_until: [Duration::ZERO; 2],
            run: 0,
            findings: 0,
            seen: Fence::default(),
            saved: Fence::default(),
            overtaking_deletes: Vec::new(),
            kept_at: 0,
            orders: ordered.then(|| RecordOrders::new(Fence::default())),
        }
    }

    /// Loses all that was only in memory.
    pub fn crash(&mut self, until: Duration) {
        (self.down_until, self.run, self.seen) = (until, self.run + 1, self.saved);
        self.overtaking_deletes.clear();
        self.kept_at = 0;
        self.orders.iter_mut().for_each(|orders| *orders = RecordOrders::new(self.saved));
    }

    pub fn answers(&self, coordinator: usize, now: Duration) -> bool {
        !self.wiped && now >= self.down_until.max(self.cut_until[coordinator])
    }

    pub fn destroy(&mut self, file: File) {
        self.files.remove(&file);
        self.destroyed.insert(file);
    }

    /// Whether it has the file, or lacks it through no fault of a coordinator.
    pub fn accounts_for(&self, file: File) -> bool {
        self.files.contains(&file) || self.destroyed.contains(&file)
    }

    fn admit(&mut self, fence: Fence) -> Option<()> {
        (fence.epoch >= self.seen.epoch).then(|| {
            self.seen = Fence { revision: self.seen.revision.max(fence.revision), ..fence }
        })
    }

    pub fn adopt(&mut self, fence: Fence) -> Option<()> {
        self.admit(fence).map(|()| self.saved = self.seen)
    }

    fn check_order(&mut self, id: RecordId, fence: Fence) -> Option<()> {
        self.orders.as_mut().is_none_or(|orders| orders.admit(id, fence)).then_some(())
    }

    /// Opens a stream for a column. It lasts as long as the run that this returns.
    pub fn open(&mut self, fence: Fence) -> Option<u64> {
        self.admit(fence).map(|()| self.run)
    }

    pub fn seal(&mut self, column: ColumnId, fence: Fence, run: u64) -> Option<()> {
        (run == self.run).then_some(())?;
        self.store(File::Column(column), fence)
    }

    pub fn put_record(&mut self, record: Record, fence: Fence) -> Option<()> {
        let id = record.id;
        self.adopt(fence)?;
        self.check_order(id, fence).or(self.files.contains(&File::Record(id)).then_some(()))?;
        self.bodies.insert(id, record);
        self.store(File::Record(id), fence)?;
        self.set_aside.remove(&id);
        Some(())
    }

    pub fn put_body(&mut self, id: RecordId, body: &[u8], fence: Fence) -> Option<()> {
        let marked = body.strip_prefix(&[SET_ASIDE]);
        self.put_record(rows::decode(marked.unwrap_or(body)).unwrap(), fence)?;
        self.set_aside.extend(marked.map(|_| id));
        Some(())
    }

    pub fn read_record(&self, id: RecordId) -> Option<Vec<u8>> {
        self.files.get(&File::Record(id))?;
        let mark = self.set_aside.contains(&id).then_some(SET_ASIDE);
        Some(mark.into_iter().chain(rows::encode(&self.bodies[&id])).collect())
    }

    pub fn keep(&mut self, column: ColumnId, fence: Fence) -> Option<()> {
        self.adopt(fence)?;
        self.kept_at = self.kept_at.max(fence.revision);
        self.files.contains(&File::Column(column)).then_some(())
    }

    fn store(&mut self, file: File, fence: Fence) -> Option<()> {
        let overtook =
            |&(deleted, revision): &(File, u64)| deleted == file && revision > fence.revision;
        (!self.overtaking_deletes.iter().any(overtook)).then(|| {
            self.destroyed.remove(&file);
            self.files.insert(file);
        })
    }

    pub fn delete(&mut self, files: Vec<File>, fence: Fence) -> Option<()> {
        self.adopt(fence)?;
        let mut outcome = Some(());
        for file in files {
            let is_current = match file {
                File::Record(id) => self.check_order(id, fence).is_some(),
                File::Column(_) => fence.revision >= self.kept_at,
            };
            if !is_current {
                outcome = None;
            } else if !self.files.remove(&file) {
                self.overtaking_deletes.push((file, fence.revision));
            }
        }
        outcome
    }
}
