//! The store of several coordinators, on etcd. docs/formats.md has the layout of its keys.

mod address;
mod commit;
mod jumps;
mod members;
mod upkeep;

use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use address::Address;
use async_trait::async_trait;
use etcd_client::{
    Client, GetOptions, GetResponse, KeyValue, PutOptions, Txn, TxnOp, TxnOpResponse, TxnResponse,
};
use jumps::Jumps;
use members::{Answer, BRIEF, LENGTHY, Members};
use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::{Entry, EtcdConfig, Revision, Store, Transaction, Visit};
use crate::{Error, Result};

/// Large, because etcd's time for a page follows the keys that are left and not those in the page.
const SNAPSHOT_PAGE: usize = 10_000;
/// How long a snapshot whose reader has died holds compaction back.
const HOLD_SECONDS: i64 = 120;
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
    /// etcd's own id, and the highest of its revisions that it has shown.
    cluster: OnceLock<u64>,
    highest: AtomicI64,
    /// It has shown a state that does not follow from an earlier one.
    replaced: OnceLock<()>,
}

/// The answer to a transaction that reads at most one range, and then the jumps.
struct Reply {
    succeeded: bool,
    /// etcd's own.
    revision: i64,
    range: GetResponse,
    jumps: Jumps,
}

impl Reply {
    fn first(&self) -> Option<&KeyValue> {
        self.range.kvs().first()
    }
}

impl EtcdStore {
    /// Returns once a member has answered.
    pub async fn open(config: &EtcdConfig) -> Result<Self> {
        let Address { members, name } = Address::parse(&config.address)?;
        let etcd = Arc::new(Etcd {
            members: Members::new(members, config),
            prefix: format!("/{name}/"),
            lease: Mutex::default(),
            receipts: Default::default(),
            jumps: Mutex::default(),
            cluster: OnceLock::new(),
            highest: AtomicI64::new(0),
            replaced: OnceLock::new(),
        });
        etcd.read(BRIEF, etcd.read_jumps()).await?;
        let mut upkeep = JoinSet::new();
        upkeep.spawn(upkeep::keep_lease(etcd.clone()));
        upkeep.spawn(upkeep::keep_compact(etcd.clone(), config.history));
        Ok(Self { etcd, _upkeep: upkeep })
    }
}

fn send(client: &Client, request: Txn) -> impl Future<Output = Answer<TxnResponse>> + use<> {
    let mut store = client.kv_client().max_decoding_message_size(REPLY_BYTES);
    async move { store.txn(request).await }
}

impl Etcd {
    fn key(&self, space: &str, rest: &[u8]) -> Vec<u8> {
        [self.prefix.as_bytes(), space.as_bytes(), rest].concat()
    }

    fn row(&self, key: &[u8]) -> Vec<u8> {
        self.key("rows/", key)
    }

    fn read_jumps(&self) -> TxnOp {
        TxnOp::get(self.key("jumps/", b""), Some(GetOptions::new().with_prefix()))
    }

    /// The lowest revision that the answer to a call made now can have.
    fn floor(&self) -> i64 {
        self.highest.load(Ordering::Relaxed)
    }

    fn accept(&self, floor: i64, response: TxnResponse) -> Result<Reply> {
        let nonsense = || Error::Unavailable("an answer of etcd makes no sense".to_owned());
        let header = response.header().ok_or_else(nonsense)?;
        let (cluster, revision) = (header.cluster_id(), header.revision());
        if revision < floor || *self.cluster.get_or_init(|| cluster) != cluster {
            self.replaced.set(()).ok();
        }
        if self.replaced.get().is_some() {
            return Err(Error::Failed(
                "etcd was emptied or restored, or its addresses are not those of one cluster"
                    .to_owned(),
            ));
        }
        self.highest.fetch_max(revision, Ordering::Relaxed);

        let mut ranges = response.op_responses().into_iter().filter_map(|part| match part {
            TxnOpResponse::Get(range) => Some(range),
            _ => None,
        });
        let last = ranges.next_back().ok_or_else(nonsense)?;
        let (jumps, mut known) = (Jumps::read(last.kvs())?, self.jumps.lock());
        if jumps.count() > known.count() {
            *known = jumps.clone();
        }
        let range = ranges.next().unwrap_or(last);
        Ok(Reply { succeeded: response.succeeded(), revision, range, jumps })
    }

    /// Runs an operation that may be repeated.
    async fn read(&self, limit: Duration, operation: TxnOp) -> Result<Reply> {
        let (request, floor) = (Txn::new().and_then([operation, self.read_jumps()]), self.floor());
        self.accept(floor, self.members.call(limit, |client| send(client, request.clone())).await?)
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
        Ok(self.entries(self.read(LENGTHY, TxnOp::get(start, Some(options))).await?))
    }

    fn entries(&self, mut reply: Reply) -> Vec<Entry> {
        let start = self.row(b"").len();
        let entry = |found: KeyValue| {
            let revision = reply.jumps.apply(found.mod_revision());
            let (mut key, value) = found.into_key_value();
            Entry { key: key.split_off(start), value, revision }
        };
        reply.range.take_kvs().into_iter().map(entry).collect()
    }

    /// `lease` keeps the snapshot's revision from being compacted.
    async fn read_snapshot(&self, lease: i64, visit: Visit<'_>) -> Result<Revision> {
        let hold = self.key(&format!("holds/{lease:x}"), b"");
        let options = PutOptions::new().with_lease(lease);
        let held = self.read(BRIEF, TxnOp::put(hold, "", Some(options))).await?;
        let mut after = None;
        loop {
            let page = self.page(b"", after.as_deref(), SNAPSHOT_PAGE, held.revision).await?;
            let Some(last) = page.last() else { return Ok(held.jumps.apply(held.revision)) };
            after = Some(last.key.clone());
            page.into_iter().try_for_each(&mut *visit)?;
            self.renew(lease).await?;
        }
    }
}

#[async_trait]
impl Store for EtcdStore {
    async fn get(&self, key: &[u8]) -> Result<Option<Entry>> {
        let reply = self.etcd.read(BRIEF, TxnOp::get(self.etcd.row(key), None)).await?;
        Ok(self.etcd.entries(reply).pop())
    }

    async fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Result<Vec<Entry>> {
        self.etcd.page(prefix, after, limit, 0).await
    }

    async fn count(&self, space: &[u8]) -> Result<u64> {
        let options = GetOptions::new().with_prefix().with_count_only();
        let reply =
            self.etcd.read(LENGTHY, TxnOp::get(self.etcd.row(space), Some(options))).await?;
        Ok(reply.range.count() as u64)
    }

    async fn commit(&self, transaction: Transaction) -> Result<Option<Revision>> {
        transaction.check_size()?;
        self.etcd.commit(&transaction).await
    }

    async fn revision(&self) -> Result<Revision> {
        let reply = self.etcd.read(BRIEF, self.etcd.read_jumps()).await?;
        Ok(reply.jumps.apply(reply.revision))
    }

    async fn advance_past(&self, revision: Revision) -> Result<()> {
        if self.revision().await? < revision {
            let jump = self.etcd.key("jumps/", &revision.to_be_bytes());
            self.etcd.read(BRIEF, TxnOp::put(jump, "", None)).await?;
        }
        Ok(())
    }

    async fn snapshot(&self, visit: Visit<'_>) -> Result<Revision> {
        let lease = self.etcd.grant(HOLD_SECONDS).await?;
        let outcome = self.etcd.read_snapshot(lease, visit).await;
        let revoke = |client: &Client| {
            let mut leases = client.lease_client();
            async move { members::if_leased(leases.revoke(lease).await) }
        };
        self.etcd.members.call(BRIEF, revoke).await.ok();
        outcome
    }

    fn is_shared(&self) -> bool {
        true
    }
}
