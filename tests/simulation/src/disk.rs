//! A model of a disk and its node: which files it has, what ails it, and which orders it refuses.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use regrow_catalog::File;
use regrow_catalog::model::Record;
use regrow_catalog::rows;
use regrow_cluster::disk::Condition;
use regrow_cluster::{Heartbeat, Space};
use regrow_maintenance::{SET_ASIDE, split_record};
use regrow_node::RecordOrders;
use regrow_segment::{Failure, FaultKind, Identity, Level};
use regrow_types::{ColumnId, Fence, RecordId, SessionId};

use crate::column::Column;
use crate::past::{Deletion, Past};
use crate::time::Time;

pub type Answer<T> = Result<T, Failure>;

fn ensure(holds: bool, refusal: &str) -> Answer<()> {
    if holds { Ok(()) } else { Err(Failure::new(FaultKind::Refused, refusal)) }
}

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
    saved: Option<Fence>,
}

pub struct Disk {
    pub row: rows::Node,
    pub files: BTreeSet<File>,
    /// Of every record that it has ever had.
    pub bodies: BTreeMap<RecordId, Record>,
    /// Of every column that it has ever had.
    pub columns: BTreeMap<ColumnId, Arc<Column>>,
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
    pub seen: Option<Fence>,
    pub past: Past,
    time: Arc<Time>,
    saved: Option<Fence>,
    backup: Backup,
    overtaking_deletes: Vec<(File, u64)>,
    /// Earlier orders to delete columns are void.
    kept_at: u64,
    /// `None` is a planted flaw.
    orders: Option<RecordOrders>,
}

impl Disk {
    pub fn new(row: rows::Node, time: Arc<Time>, ordered: bool) -> Self {
        Self {
            row,
            files: BTreeSet::new(),
            bodies: BTreeMap::new(),
            columns: BTreeMap::new(),
            set_aside: BTreeSet::new(),
            suspects: BTreeSet::new(),
            mounted: true,
            down_until: Duration::ZERO,
            cut_until: [Duration::ZERO; 2],
            ailment: None,
            run: 0,
            findings: 0,
            seen: None,
            past: Past::default(),
            time,
            saved: None,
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
        self.orders
            .iter_mut()
            .for_each(|orders| *orders = RecordOrders::new(self.saved.unwrap_or_default()));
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

    /// When it is no longer down, cut off or ailing.
    pub fn trouble_ends(&self) -> Duration {
        let ailing_until = self.ailment.map_or(Duration::ZERO, |(_, until)| until);
        self.cut_until.into_iter().fold(self.down_until.max(ailing_until), Duration::max)
    }

    fn suffers(&self, ailment: Ailment) -> bool {
        self.ailment.is_some_and(|(own, until)| own == ailment && self.time.now() < until)
    }

    /// What its heartbeat says of it, if that reaches the coordinator.
    pub fn condition(&self, coordinator: usize, now: Duration) -> Option<Condition> {
        let is_heard = self.mounted && now >= self.down_until.max(self.cut_until[coordinator]);
        is_heard.then(|| match self.ailment.filter(|&(_, until)| now < until) {
            Some((Ailment::ReadOnly, _)) => Condition::Failing,
            Some((Ailment::Unreadable, _)) => Condition::Unreadable,
            _ => Condition::Up,
        })
    }

    pub fn answers(&self, coordinator: usize, now: Duration) -> bool {
        self.condition(coordinator, now).is_some() && !self.suffers(Ailment::Firewalled)
    }

    pub fn serves(&self, coordinator: usize, now: Duration) -> bool {
        self.answers(coordinator, now) && !self.suffers(Ailment::Unreadable)
    }

    pub fn identity(&self) -> Identity {
        let is_failing = self.writable().is_err();
        Identity { disk: self.row.disk, session: SessionId(self.run.to_be_bytes()), is_failing }
    }

    pub fn heartbeat(&self, condition: Condition) -> Heartbeat {
        Heartbeat {
            name: self.row.name.clone(),
            disk: self.row.disk,
            session: self.identity().session,
            url: self.row.url.parse().unwrap(),
            zone: self.row.zone.clone(),
            level: Level(self.row.level),
            seen: self.seen,
            space: Space { free_bytes: 1 << 40, capacity_bytes: 1 << 40, ..Space::default() },
            findings: self.findings,
            leaving: false,
            condition,
            problem: (condition != Condition::Up).then(|| "its disk ails".to_owned()),
            warnings: Vec::new(),
        }
    }

    /// Notes in its past what it is good for at this moment.
    pub fn note_condition(&mut self, now: Duration) {
        let is_firewalled = self.suffers(Ailment::Firewalled);
        for host in 0..2 {
            let condition = self.condition(host, now);
            self.past.seen_from[host].note(now, condition, is_firewalled);
        }
    }

    fn writable(&self) -> Answer<()> {
        let is_failing = self.suffers(Ailment::ReadOnly) || self.suffers(Ailment::Unreadable);
        ensure(!is_failing, "its disk takes no writes")
    }

    fn admit(&mut self, fence: Fence) -> Answer<()> {
        let seen = self.seen.unwrap_or(fence);
        ensure(fence.cluster == seen.cluster, "it belongs to another cluster")?;
        ensure(fence.epoch >= seen.epoch, "the epoch is stale")?;
        self.seen = Some(Fence { revision: seen.revision.max(fence.revision), ..fence });
        Ok(())
    }

    /// Admits `fence`, and remembers that across a restart if it can.
    pub fn adopt(&mut self, fence: Fence) -> Answer<()> {
        self.admit(fence)?;
        if self.writable().is_ok() {
            self.saved = self.seen;
        }
        Ok(())
    }

    fn is_in_order(&mut self, id: RecordId, fence: Fence) -> bool {
        self.orders.as_mut().is_none_or(|orders| orders.admit(id, fence))
    }

    /// Succeeds if the file is found intact. A change of mind about it is a finding.
    fn read(&mut self, file: File) -> Answer<()> {
        if !self.files.contains(&file) {
            return Err(Failure::new(FaultKind::Missing, "it has no such file"));
        }
        let is_intact = !self.suffers(Ailment::Misreading);
        let is_news =
            if is_intact { self.suspects.remove(&file) } else { self.suspects.insert(file) };
        self.findings += u64::from(is_news);
        if is_intact {
            Ok(())
        } else {
            Err(Failure::new(FaultKind::Damaged, "the file is damaged"))
        }
    }

    pub fn read_column(&mut self, id: ColumnId) -> Answer<Arc<Column>> {
        self.read(File::Column(id))?;
        Ok(self.columns[&id].clone())
    }

    pub fn read_record(&mut self, id: RecordId) -> Answer<Vec<u8>> {
        self.read(File::Record(id))?;
        let mark = self.set_aside.contains(&id).then_some(SET_ASIDE);
        Ok(mark.into_iter().chain(self.bodies[&id].encode()).collect())
    }

    /// Returns how many files are found damaged.
    pub fn scrub(&mut self) -> u64 {
        self.findings += 1;
        self.files.clone().into_iter().filter(|&file| self.read(file).is_err()).count() as u64
    }

    /// Opens a stream for a column. It lasts as long as the run that this returns.
    pub fn open(&mut self, fence: Fence) -> Answer<u64> {
        self.writable()?;
        self.admit(fence)?;
        Ok(self.run)
    }

    pub fn seal(&mut self, id: ColumnId, column: Column, fence: Fence, run: u64) -> Answer<()> {
        self.writable()?;
        ensure(run == self.run, "the node has restarted")?;
        self.store(File::Column(id), fence)?;
        self.columns.insert(id, Arc::new(column));
        Ok(())
    }

    pub fn put_record(&mut self, id: RecordId, body: &[u8], fence: Fence) -> Answer<()> {
        self.writable()?;
        self.adopt(fence)?;
        let is_harmless = self.is_in_order(id, fence) || self.files.contains(&File::Record(id));
        ensure(is_harmless, "a later order has overtaken this one")?;
        let (is_set_aside, record) = split_record(body);
        self.bodies.insert(id, Record::decode(record).unwrap());
        self.store(File::Record(id), fence)?;
        if is_set_aside {
            self.set_aside.insert(id);
        } else {
            self.set_aside.remove(&id);
        }
        Ok(())
    }

    fn store(&mut self, file: File, fence: Fence) -> Answer<()> {
        let overtook =
            |&(deleted, revision): &(File, u64)| deleted == file && revision > fence.revision;
        ensure(!self.overtaking_deletes.iter().any(overtook), "the file was deleted on its way")?;
        self.past.destroyed.remove(&file);
        self.past.rolled_back.remove(&file);
        self.suspects.remove(&file);
        self.files.insert(file);
        Ok(())
    }

    pub fn keep(&mut self, column: ColumnId, fence: Fence) -> Answer<()> {
        self.adopt(fence)?;
        self.kept_at = self.kept_at.max(fence.revision);
        ensure(self.files.contains(&File::Column(column)), "it has no such file")
    }

    pub fn delete(&mut self, files: Vec<File>, fence: Fence) -> Answer<()> {
        self.adopt(fence)?;
        self.writable()?;
        let mut is_complete = true;
        for file in files {
            let is_current = match file {
                File::Record(id) => self.is_in_order(id, fence),
                File::Column(_) => fence.revision >= self.kept_at,
            };
            if !is_current {
                is_complete = false;
            } else if self.files.remove(&file) {
                self.past.deletions.push(Deletion { file, revision: fence.revision });
            } else {
                self.overtaking_deletes.push((file, fence.revision));
            }
        }
        ensure(is_complete, "a later order has overtaken this one")
    }
}
