//! A model of a disk and its node: which files it has, what ails it, and which orders it refuses.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use regrow_catalog::File;
use regrow_catalog::rows::{self, Record};
use regrow_coordinator::decide::disk::Condition;
use regrow_coordinator::files::SET_ASIDE;
use regrow_node::RecordOrders;
use regrow_types::{ColumnId, Fence, RecordId};

use crate::time::Time;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Ailment {
    ReadOnly,
    Unreadable,
    /// Its heartbeats get out, and no call gets in.
    Firewalled,
    /// It passes its probe, and calls each file that is read damaged.
    Misreading,
}

/// What lasts when the node stops.
#[derive(Clone, Default)]
struct Backup {
    files: BTreeSet<File>,
    set_aside: BTreeSet<RecordId>,
    saved: Fence,
}

/// A file that an order has removed.
pub struct Deletion {
    pub file: File,
    /// When the pass that gave the order began.
    pub pass_began: Duration,
}

pub struct Disk {
    pub row: rows::Node,
    pub files: BTreeSet<File>,
    /// Of every record that it has ever had.
    pub bodies: BTreeMap<RecordId, Record>,
    /// Records that a recovery passes over.
    pub set_aside: BTreeSet<RecordId>,
    /// Files that the node remembers as damaged.
    pub suspects: BTreeSet<File>,
    /// False while another disk is in its node.
    pub mounted: bool,
    pub down_until: Duration,
    /// From each of the two coordinators.
    pub cut_until: [Duration; 2],
    /// With the time at which it ends.
    pub ailment: Option<(Ailment, Duration)>,
    /// Counts its starts.
    pub run: u64,
    pub findings: u64,
    pub seen: Fence,
    pub past: Past,
    time: Time,
    saved: Fence,
    backup: Backup,
    overtaking_deletes: Vec<(File, u64)>,
    /// Earlier orders to delete columns are void.
    kept_at: u64,
    /// `None` is a planted flaw.
    orders: Option<RecordOrders>,
}

/// What only the checks know of a disk.
#[derive(Default)]
pub struct Past {
    /// Files that a fault has taken, and when. The catalog may rightly still count on them.
    pub destroyed: BTreeMap<File, Duration>,
    /// Those of them that went when the whole disk returned old.
    pub rolled_back: BTreeSet<File>,
    /// Those of these that an inventory has had the chance to miss.
    pub inventoried: BTreeSet<File>,
    /// Those that have yet to be judged.
    pub deletions: Vec<Deletion>,
    pub returned_old: bool,
    pub was_released: bool,
    /// When a coordinator could last have read it.
    pub last_readable: [Duration; 2],
    /// When it could last have written to it too.
    pub last_sound: [Duration; 2],
    /// As of the last step.
    last_heartbeat: [Option<Condition>; 2],
}

impl Disk {
    pub fn new(row: rows::Node, time: Time, ordered: bool) -> Self {
        Self {
            row,
            files: BTreeSet::new(),
            bodies: BTreeMap::new(),
            set_aside: BTreeSet::new(),
            suspects: BTreeSet::new(),
            mounted: true,
            down_until: Duration::ZERO,
            cut_until: [Duration::ZERO; 2],
            ailment: None,
            run: 0,
            findings: 0,
            seen: Fence::default(),
            past: Past::default(),
            time,
            saved: Fence::default(),
            backup: Backup::default(),
            overtaking_deletes: Vec::new(),
            kept_at: 0,
            orders: ordered.then(|| RecordOrders::new(Fence::default())),
        }
    }

    /// Loses all that was only in memory.
    pub fn crash(&mut self, until: Duration) {
        self.down_until = until;
        self.run += 1;
        self.seen = self.saved;
        self.overtaking_deletes.clear();
        self.kept_at = 0;
        self.orders.iter_mut().for_each(|orders| *orders = RecordOrders::new(self.saved));
    }

    pub fn back_up(&mut self) {
        let Self { files, set_aside, saved, .. } = self;
        self.backup = Backup { files: files.clone(), set_aside: set_aside.clone(), saved: *saved };
    }

    /// Starts again from the backup.
    pub fn return_old(&mut self, at: Duration) {
        let Backup { files, set_aside, saved } = self.backup.clone();
        for file in &self.files - &files {
            self.destroy(file);
            self.past.rolled_back.insert(file);
            self.past.inventoried.remove(&file);
        }
        self.past.destroyed.retain(|file, _| !files.contains(file));
        self.past.rolled_back.retain(|file| !files.contains(file));
        self.past.returned_old = true;
        self.files = files;
        self.set_aside = set_aside;
        self.saved = saved;
        self.crash(at);
    }

    pub fn destroy(&mut self, file: File) {
        self.files.remove(&file);
        self.past.destroyed.insert(file, self.time.now());
    }

    /// Whether it has the file, or lacks it through no fault of a coordinator.
    pub fn accounts_for(&self, file: File) -> bool {
        self.files.contains(&file) || self.past.destroyed.contains_key(&file)
    }

    fn suffers(&self, ailment: Ailment) -> bool {
        self.ailment.is_some_and(|(own, until)| own == ailment && self.time.now() < until)
    }

    /// What its heartbeat says, if that reaches the coordinator.
    pub fn heartbeat(&self, coordinator: usize, now: Duration) -> Option<Condition> {
        let is_heard = self.mounted && now >= self.down_until.max(self.cut_until[coordinator]);
        is_heard.then(|| match self.ailment.filter(|&(_, until)| now < until) {
            Some((Ailment::ReadOnly, _)) => Condition::Failing,
            Some((Ailment::Unreadable, _)) => Condition::Unreadable,
            _ => Condition::Up,
        })
    }

    pub fn answers(&self, coordinator: usize, now: Duration) -> bool {
        self.heartbeat(coordinator, now).is_some() && !self.suffers(Ailment::Firewalled)
    }

    pub fn serves(&self, coordinator: usize, now: Duration) -> bool {
        self.answers(coordinator, now) && !self.suffers(Ailment::Unreadable)
    }

    /// Notes in its past what it is good for at this moment.
    pub fn note_condition(&mut self, now: Duration) {
        for coordinator in 0..2 {
            let heartbeat = self.heartbeat(coordinator, now);
            let before = std::mem::replace(&mut self.past.last_heartbeat[coordinator], heartbeat);
            let Some(condition) = heartbeat else { continue };
            // A firewall can be detected only from when the node behind it claims to be well.
            if heartbeat != before || !self.suffers(Ailment::Firewalled) {
                if condition != Condition::Unreadable {
                    self.past.last_readable[coordinator] = now;
                }
                if condition == Condition::Up {
                    self.past.last_sound[coordinator] = now;
                }
            }
        }
    }

    fn writable(&self) -> Option<()> {
        (!self.suffers(Ailment::ReadOnly) && !self.suffers(Ailment::Unreadable)).then_some(())
    }

    fn admit(&mut self, fence: Fence) -> Option<()> {
        (fence.epoch >= self.seen.epoch).then(|| {
            self.seen = Fence { revision: self.seen.revision.max(fence.revision), ..fence }
        })
    }

    pub fn adopt(&mut self, fence: Fence) -> Option<()> {
        self.admit(fence)?;
        if self.writable().is_some() {
            self.saved = self.seen;
        }
        Some(())
    }

    fn check_order(&mut self, id: RecordId, fence: Fence) -> Option<()> {
        self.orders.as_mut().is_none_or(|orders| orders.admit(id, fence)).then_some(())
    }

    /// Whether the file is found intact. A change of mind about it is a finding.
    pub fn read(&mut self, file: File) -> bool {
        if !self.files.contains(&file) {
            return false;
        }
        let intact = !self.suffers(Ailment::Misreading);
        let is_news = if intact { self.suspects.remove(&file) } else { self.suspects.insert(file) };
        self.findings += u64::from(is_news);
        intact
    }

    pub fn read_record(&mut self, id: RecordId) -> Option<Vec<u8>> {
        self.read(File::Record(id)).then_some(())?;
        let mark = self.set_aside.contains(&id).then_some(SET_ASIDE);
        Some(mark.into_iter().chain(rows::encode(&self.bodies[&id])).collect())
    }

    pub fn scrub(&mut self) {
        for file in self.files.clone() {
            self.read(file);
        }
        self.findings += 1;
    }

    /// Opens a stream for a column. It lasts as long as the run that this returns.
    pub fn open(&mut self, fence: Fence) -> Option<u64> {
        self.writable()?;
        self.admit(fence).map(|()| self.run)
    }

    pub fn seal(&mut self, column: ColumnId, fence: Fence, run: u64) -> Option<()> {
        self.writable().filter(|()| run == self.run)?;
        self.store(File::Column(column), fence)
    }

    pub fn put_record(&mut self, record: Record, fence: Fence) -> Option<()> {
        let id = record.id;
        self.writable()?;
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

    fn store(&mut self, file: File, fence: Fence) -> Option<()> {
        let overtook =
            |&(deleted, revision): &(File, u64)| deleted == file && revision > fence.revision;
        (!self.overtaking_deletes.iter().any(overtook)).then(|| {
            self.past.destroyed.remove(&file);
            self.past.rolled_back.remove(&file);
            self.suspects.remove(&file);
            self.files.insert(file);
        })
    }

    pub fn keep(&mut self, column: ColumnId, fence: Fence) -> Option<()> {
        self.adopt(fence)?;
        self.kept_at = self.kept_at.max(fence.revision);
        self.files.contains(&File::Column(column)).then_some(())
    }

    pub fn delete(&mut self, files: Vec<File>, fence: Fence, pass_began: Duration) -> Option<()> {
        self.adopt(fence)?;
        self.writable()?;
        let mut outcome = Some(());
        for file in files {
            let is_current = match file {
                File::Record(id) => self.check_order(id, fence).is_some(),
                File::Column(_) => fence.revision >= self.kept_at,
            };
            if !is_current {
                outcome = None;
            } else if self.files.remove(&file) {
                self.past.deletions.push(Deletion { file, pass_began });
            } else {
                self.overtaking_deletes.push((file, fence.revision));
            }
        }
        outcome
    }
}
