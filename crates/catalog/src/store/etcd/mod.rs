//! The store of several coordinators, on etcd. docs/formats.md has the layout of its keys.

mod address;
mod changes;
mod commit;
mod jumps;
mod login;
mod members;
mod quota;
mod upkeep;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use address::Address;
use async_trait::async_trait;
use etcd_client::{Client, GetOptions, GetResponse, KeyValue, ResponseHeader};
use jumps::{Jumps, MARKER};
use members::{BRIEF, LENGTHY, Members};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use upkeep::Concern;

use super::{Entry, EtcdConfig, Revision, Store, Transaction, Visit};
use crate::{Error, Result};

/// Large, because etcd's time for a page follows the keys that are left and not those in the page.
const SNAPSHOT_PAGE: usize = 10_000;
const REPLY_BYTES: usize = 256 << 20;

pub struct EtcdStore {
    etcd: Arc<Etcd>,
    _upkeep: JoinSet<()>,
}

struct Etcd {
    members: Members,
    /// `/NAME/`.
    prefix: String,
    lease: Mutex<Option<i64>>,
    receipts: commit::Receipts,
    /// Enough to undo every revision that this handle has returned.
    jumps: Mutex<Jumps>,
    /// One of etcd's revisions, and that of the last change before it.
    last_change: Mutex<(i64, i64)>,
    /// etcd's own id, and the highest of its revisions that it has shown.
    cluster: OnceLock<u64>,
    highest: AtomicI64,
    /// It has shown a state that does not follow from an earlier one.
    replaced: OnceLock<()>,
    warnings: Mutex<BTreeMap<Concern, String>>,
}

impl EtcdStore {
    /// Returns once a member has answered.
    pub async fn open(config: &EtcdConfig) -> Result<Self> {
        let Address { members, name } = Address::parse(&config.address)?;
        let etcd = Arc::new(Etcd {
            members: Members::new(members.clone(), config),
            prefix: format!("/{name}/"),
            lease: Mutex::default(),
            receipts: Default::default(),
            jumps: Mutex::default(),
            last_change: Mutex::default(),
            cluster: OnceLock::new(),
            highest: AtomicI64::new(0),
            replaced: OnceLock::new(),
            warnings: Mutex::default(),
        });
        etcd.last_change(&etcd.read_jumps().await?).await?;
        let mut upkeep = JoinSet::new();
        upkeep.spawn(upkeep::keep_lease(etcd.clone()));
        upkeep.spawn(upkeep::keep_compact(etcd.clone(), config.history));
        upkeep.spawn(upkeep::keep_watch(etcd.clone(), members, config.clone()));
        Ok(Self { etcd, _upkeep: upkeep })
    }
}

fn nonsense() -> Error {
    Error::Unavailable("an answer of etcd makes no sense".to_owned())
}

fn replaced() -> Error {
    let cause = "etcd was emptied or restored, or its addresses are not those of one cluster";
    Error::Failed(cause.to_owned())
}

impl Etcd {
    fn key(&self, space: &str, rest: &[u8]) -> Vec<u8> {
        [self.prefix.as_bytes(), space.as_bytes(), rest].concat()
    }

    fn row(&self, key: &[u8]) -> Vec<u8> {
        self.key("rows/", key)
    }

    /// The lowest revision that the answer to a call made now can have.
    fn floor(&self) -> i64 {
        self.highest.load(Ordering::Relaxed)
    }

    /// Checks that an answer follows from those before, and returns etcd's revision at the time.
    fn accept(&self, floor: i64, header: Option<&ResponseHeader>) -> Result<i64> {
        let header = header.ok_or_else(nonsense)?;
        let cluster = header.cluster_id();
        let revision = header.revision();
        if revision < floor || *self.cluster.get_or_init(|| cluster) != cluster {
            self.replaced.set(()).ok();
        }
        if self.replaced.get().is_some() {
            return Err(replaced());
        }
        self.highest.fetch_max(revision, Ordering::Relaxed);
        Ok(revision)
    }

    /// Never a transaction, since an etcd at its quota refuses even those that only read.
    async fn range(
        &self,
        limit: Duration,
        key: Vec<u8>,
        options: GetOptions,
    ) -> Result<(GetResponse, i64)> {
        let get = |client: &Client| {
            let mut store = client.kv_client().max_decoding_message_size(REPLY_BYTES);
            let key = key.clone();
            let options = options.clone();
            async move { store.get(key, Some(options)).await }
        };
        let floor = self.floor();
        let found = self.members.call(limit, get).await?;
        let revision = self.accept(floor, found.header())?;
        Ok((found, revision))
    }

    async fn read_jumps(&self) -> Result<Jumps> {
        let all = GetOptions::new().with_prefix();
        let (found, revision) = self.range(BRIEF, self.key("jumps/", b""), all).await?;
        self.learn(&found, revision)
    }

    fn learn(&self, found: &GetResponse, revision: i64) -> Result<Jumps> {
        let jumps = Jumps::read(found.kvs(), revision)?;
        let mut known = self.jumps.lock();
        if revision >= known.through && jumps.changed < known.changed {
            self.replaced.set(()).ok();
            return Err(replaced());
        }
        if revision > known.through {
            *known = jumps.clone();
        }
        Ok(jumps)
    }

    /// A page of the rows as they were at etcd's revision `at`, or for 0 as they are.
    async fn page(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
        at: i64,
    ) -> Result<Vec<Entry>> {
        let mut end = self.row(prefix);
        while end.pop_if(|last| *last == u8::MAX).is_some() {}
        *end.last_mut().expect("every key starts with a slash") += 1;
        let start = match after.filter(|after| *after >= prefix) {
            Some(after) => [self.row(after), vec![0]].concat(),
            None => self.row(prefix),
        };
        // To etcd, a limit of 0 is none.
        if start >= end || limit == 0 {
            return Ok(Vec::new());
        }
        let options = GetOptions::new().with_range(end).with_limit(limit as i64).with_revision(at);
        self.entries(self.range(LENGTHY, start, options).await?.0).await
    }

    async fn entries(&self, mut found: GetResponse) -> Result<Vec<Entry>> {
        let start = self.row(b"").len();
        let mut jumps = self.jumps.lock().clone();
        if found.kvs().iter().any(|row| row.mod_revision() > jumps.through) {
            jumps = self.read_jumps().await?;
        }
        let entry = |found: KeyValue| {
            let revision = jumps.apply(found.mod_revision());
            let (mut key, value) = found.into_key_value();
            Entry { key: key.split_off(start), value, revision }
        };
        Ok(found.take_kvs().into_iter().map(entry).collect())
    }

    async fn read_snapshot(&self, visit: Visit<'_>) -> Result<Revision> {
        // An etcd at its quota takes no hold, and must be readable all the same.
        self.hold_history().await.ok();
        let jumps = self.read_jumps().await?;
        let revision = jumps.apply(self.last_change(&jumps).await?);
        let mut after = None;
        loop {
            let page = self.page(b"", after.as_deref(), SNAPSHOT_PAGE, jumps.through).await?;
            let Some(last) = page.last() else { return Ok(revision) };
            after = Some(last.key.clone());
            page.into_iter().try_for_each(&mut *visit)?;
            self.hold_history().await.ok();
        }
    }
}

#[async_trait]
impl Store for EtcdStore {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>> {
        let (found, _) = self.etcd.range(BRIEF, self.etcd.row(key), GetOptions::new()).await?;
        Ok(self.etcd.entries(found).await?.pop())
    }

    async fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Result<Vec<Entry>> {
        self.etcd.page(prefix, after, limit, 0).await
    }

    async fn count(&self, space: &[u8]) -> Result<u64> {
        let options = GetOptions::new().with_prefix().with_count_only();
        Ok(self.etcd.range(LENGTHY, self.etcd.row(space), options).await?.0.count() as u64)
    }

    async fn commit(&self, transaction: Transaction) -> Result<Option<Revision>> {
        transaction.check_size()?;
        self.etcd.commit(&transaction).await
    }

    async fn revision(&self) -> Result<Revision> {
        let jumps = self.etcd.read_jumps().await?;
        Ok(jumps.apply(self.etcd.last_change(&jumps).await?))
    }

    async fn advance_past(&self, revision: Revision) -> Result<()> {
        if self.revision().await? < revision {
            let jump = self.etcd.touch(&revision.to_be_bytes());
            self.etcd.write_own(vec![jump, self.etcd.touch(MARKER)]).await?;
        }
        Ok(())
    }

    async fn snapshot(&self, visit: Visit<'_>) -> Result<Revision> {
        let outcome = self.etcd.read_snapshot(visit).await;
        self.etcd.release_history().await.ok();
        outcome
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn counts_only_changes(&self) -> bool {
        self.etcd.jumps.lock().stamped.is_some()
    }

    fn warnings(&self) -> Vec<String> {
        self.etcd.warnings.lock().values().cloned().collect()
    }
}
