//! The true state of one schedule: the catalog, the disks, and what has happened so far.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures::FutureExt;
use parking_lot::{MappedRwLockWriteGuard, Mutex, RwLock, RwLockWriteGuard};
use regrow_catalog::model::{Entry, PoolSettings, Record, Slot, Stamp, Value};
use regrow_catalog::rows::{self, Duty, Pool};
use regrow_catalog::store::MemoryStore;
use regrow_catalog::{Catalog, Change, Commit, Condition, Result, Revision, Right};
use regrow_codec::Code;
use regrow_segment::Level;
use regrow_types::{ClusterId, DiskId, Geometry, ObjectKey, PoolId, PoolName, RecordId};

use crate::disk::Disk;
use crate::flaw::Flaw;
use crate::history::{self, History, KEYS, SlotHistory};
use crate::time::Time;
use crate::vault::{self, Vault};

static CODES: LazyLock<[Code; 3]> = LazyLock::new(|| {
    ["2+2", "3+2", "2+3"].map(|spec| Code::fastest(spec.parse().unwrap()).unwrap())
});

/// How often each kind of event has happened.
pub type Counts = BTreeMap<&'static str, u64>;

type Event = Box<dyn FnOnce(&Arc<World>) + Send>;

pub struct World {
    pub time: Arc<Time>,
    /// The data of a full segment in the pool's first code.
    pub segment_bytes: u64,
    pub parity_columns: usize,
    pub pool: Pool,
    /// Not every schedule has one.
    pub vault: Option<Vault>,
    /// How many master keys the operator has made. The newest encrypts.
    pub master_keys: AtomicU64,
    pub flaw: Option<Flaw>,

    pub disks: RwLock<BTreeMap<DiskId, Disk>>,
    pub history: Mutex<History>,
    /// When the catalog came to each of some of its revisions.
    pub revision_times: Mutex<BTreeMap<Revision, Duration>>,
    store: Mutex<Arc<MemoryStore>>,
    /// From the loss of the catalog until the last recovery.
    is_recovering: AtomicBool,
    /// What was last read for each slot.
    currents: Mutex<BTreeMap<Slot, history::Change>>,
    /// Faults that have yet to end, and messages on their way. Each is due at its time.
    events: Mutex<BTreeMap<Duration, Vec<Event>>>,
    counts: Mutex<Counts>,
    verbose: bool,
}

/// The answer of a call on [`World::catalog`].
pub fn at_once<T>(call: impl Future<Output = Result<T>>) -> T {
    call.now_or_never().expect("a store in memory never waits").unwrap()
}

pub fn key_name(key: usize) -> ObjectKey {
    key.to_string().parse().unwrap()
}

/// A new store with a new cluster in it, as a coordinator makes at its first start.
fn found(time: &Time, code: Vec<u8>, parity_columns: usize, has_vault: bool) -> Arc<MemoryStore> {
    let store = Arc::new(MemoryStore::default());
    let settings = PoolSettings {
        id: PoolId(time.id()),
        first_code: code.clone(),
        code,
        ..PoolSettings::default()
    };
    let vault =
        has_vault.then(|| vault::entry(PoolSettings { id: PoolId(time.id()), ..settings.clone() }));
    let entries = [Entry::new(Slot::Pool(PoolName::default()), Value::Pool(settings))]
        .into_iter()
        .chain(vault)
        .collect();
    let pool = Record {
        id: RecordId(time.id()),
        revision: Stamp::PENDING,
        copies: parity_columns as u8 + 1,
        entries,
    };
    at_once(Catalog::new(store.clone()).found(ClusterId(time.id()), &pool));
    store
}

impl World {
    pub fn new(seed: u64, flaw: Option<Flaw>, verbose: bool) -> Arc<Self> {
        let time = Arc::new(Time::new(seed));
        let code = &CODES[time.below(CODES.len() as u64) as usize];
        let store =
            found(&time, code.to_bytes(), code.r(), flaw.is_none() && seed.is_multiple_of(3));
        let world = Self {
            time,
            segment_bytes: Geometry::full(code.n(), code.k(), code.l(), 1).data_bytes(),
            parity_columns: code.r(),
            pool: at_once(Catalog::new(store.clone()).pool(&PoolName::default())),
            vault: Vault::find(&Catalog::new(store.clone())),
            master_keys: 1.into(),
            flaw,
            disks: RwLock::default(),
            history: Mutex::default(),
            revision_times: Mutex::default(),
            store: Mutex::new(store),
            is_recovering: false.into(),
            currents: Mutex::default(),
            events: Mutex::default(),
            counts: Mutex::default(),
            verbose,
        };
        let zones = world.time.pick(&[&[""][..], &["a", "b", "c"]]);
        for number in 0..code.n() + 2 {
            let row = world.add_disk(&format!("n{number}"), zones[number % zones.len()]);
            at_once(world.catalog().admit_node(&row));
        }
        Arc::new(world)
    }

    pub fn store(&self) -> Arc<MemoryStore> {
        self.store.lock().clone()
    }

    /// With no delays and no faults.
    pub fn catalog(&self) -> Catalog {
        Catalog::new(self.store())
    }

    pub fn lose_catalog(&self) {
        *self.store.lock() = found(&self.time, self.pool.code.clone(), self.parity_columns, false);
        self.revision_times.lock().clear();
        self.is_recovering.store(true, Ordering::Relaxed);
    }

    pub fn is_recovering(&self) -> bool {
        self.is_recovering.load(Ordering::Relaxed)
    }

    pub fn end_recovery(&self) {
        self.is_recovering.store(false, Ordering::Relaxed);
    }

    pub fn states(&self) -> [Option<history::State>; KEYS] {
        std::array::from_fn(|key| self.current(key)?.state)
    }

    pub fn slot(&self, key: usize) -> Slot {
        Slot::Object(self.pool.id, key_name(key))
    }

    /// Commits a tombstone, as a client would whose coordinator then stops.
    pub fn delete(&self, slot: Slot) {
        let changes = &[Change::new(Entry::tombstone(slot), Condition::Exists).by(Right::Restore)];
        let (record, copies) = (RecordId(self.time.id()), self.parity_columns as u8 + 1);
        // Its rules must hear of the change.
        let pool = changes[0].entries[0].slot.object().map(|(id, _)| id);
        let pool = self.vault.as_ref().map(|it| &it.pool).filter(|it| Some(it.id) == pool);
        at_once(
            self.catalog()
                .commit(&Commit { pool, ..Commit::without_holders(record, copies, changes) }),
        );
        self.note_commit();
    }

    /// Those of the keys, and of all versions that the catalog has now.
    pub fn slots(&self) -> Vec<Slot> {
        (0..KEYS).map(|key| self.slot(key)).chain(vault::versions(self)).collect()
    }

    pub fn current(&self, key: usize) -> Option<history::Change> {
        self.holding(&self.slot(key))
    }

    pub fn holding(&self, slot: &Slot) -> Option<history::Change> {
        let place = at_once(self.catalog().current(slot))?.place;
        let mut cache = self.currents.lock();
        if cache.get(slot).is_none_or(|change| change.record != place.record) {
            let entry = at_once(self.catalog().entry_at(place))
                .expect("the record of an entry that holds is there");
            cache.insert(slot.clone(), history::Change::new(place.record, &entry));
        }
        cache.get(slot).cloned()
    }

    /// Adds what the catalog now says of each slot to the history.
    pub fn note_commit(&self) {
        let mut slots = BTreeSet::from_iter(self.slots());
        let is_live = |it: &SlotHistory| it.committed.last().is_some_and(|last| !last.is_delete());
        slots.extend(
            self.history.lock().slots.iter().filter(|it| is_live(it.1)).map(|it| it.0.clone()),
        );
        for slot in slots {
            if let Some(change) = self.holding(&slot) {
                vault::check_change(self, &slot, &change);
                self.history.lock().of(&slot).observe(change);
            }
        }
        vault::note_latest(self);
    }

    pub fn add_disk(&self, name: &str, zone: &str) -> rows::Node {
        let row = rows::Node {
            capacity_bytes: 0,
            disk: DiskId(self.time.id()),
            name: name.parse().unwrap(),
            url: format!("http://{name}:1"),
            zone: zone.parse().unwrap(),
            dead: false,
            replaced: false,
            duty: Duty::Active,
            level: Level::OWN.0,
        };
        let is_ordered = self.flaw != Some(Flaw::UnorderedRecords);
        self.disks.write().insert(row.disk, Disk::new(row.clone(), self.time.clone(), is_ordered));
        row
    }

    pub fn disk(&self, id: DiskId) -> MappedRwLockWriteGuard<'_, Disk> {
        RwLockWriteGuard::map(self.disks.write(), |disks| disks.get_mut(&id).unwrap())
    }

    pub fn mounted(&self) -> Vec<DiskId> {
        self.disks.read().values().filter(|disk| disk.mounted).map(|disk| disk.row.disk).collect()
    }

    pub fn note(&self, event: &'static str, details: impl Debug) {
        self.count(event, 1);
        if self.verbose {
            eprintln!("{:?} {event}: {details:?}", self.time.now());
        }
    }

    pub fn count(&self, event: &'static str, times: u64) {
        *self.counts.lock().entry(event).or_default() += times;
    }

    pub fn counts(&self) -> Counts {
        self.counts.lock().clone()
    }

    /// Does something later, whatever becomes of the coordinators.
    pub fn after(&self, pause: Duration, event: impl FnOnce(&Arc<Self>) + Send + 'static) {
        self.events.lock().entry(self.time.now() + pause).or_default().push(Box::new(event));
    }

    pub fn has_events(&self) -> bool {
        !self.events.lock().is_empty()
    }

    pub fn run_due_events(self: &Arc<Self>) {
        let next_due = || {
            let mut events = self.events.lock();
            events
                .first_entry()
                .filter(|next| *next.key() <= self.time.now())
                .map(|next| next.remove())
        };
        while let Some(events) = next_due() {
            events.into_iter().for_each(|event| event(self));
        }
    }
}
