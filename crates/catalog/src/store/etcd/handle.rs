//! What a handle knows of etcd, and its reads, each of which must follow from those before.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use etcd_client::{Client, GetOptions, GetResponse, KeyValue, ResponseHeader};
use parking_lot::Mutex;

use super::jumps::Jumps;
use super::members::{CALL_TIMEOUT, Members, RANGE_TIMEOUT};
use super::receipts::Receipts;
use crate::store::Entry;
use crate::{Error, Result};

const REPLY_BYTES: usize = 256 << 20;

/// What a warning is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum WarningKind {
    Quota,
    History,
    Login,
}

pub struct Etcd {
    pub members: Members,
    /// `/NAME/`.
    prefix: String,
    pub lease: Mutex<Option<i64>>,
    pub receipts: Receipts,
    /// Enough to undo every revision that this handle has returned.
    pub jumps: Mutex<Jumps>,
    /// One of etcd's revisions, and that of the last change before it.
    pub last_change: Mutex<(i64, i64)>,
    /// etcd's own id, and the highest of its revisions that it has shown.
    cluster: OnceLock<u64>,
    highest: AtomicI64,
    /// It has shown a state that does not follow from an earlier one.
    replaced: OnceLock<()>,
    pub warnings: Mutex<BTreeMap<WarningKind, String>>,
}

pub fn malformed_answer() -> Error {
    Error::Unavailable("an answer of etcd makes no sense".to_owned())
}

fn replaced() -> Error {
    let cause = "etcd was emptied or restored, or its addresses are not those of one cluster";
    Error::Failed(cause.to_owned())
}

impl Etcd {
    pub fn new(members: Members, name: &str) -> Self {
        Self {
            members,
            prefix: format!("/{name}/"),
            lease: Mutex::default(),
            receipts: Receipts::default(),
            jumps: Mutex::default(),
            last_change: Mutex::default(),
            cluster: OnceLock::new(),
            highest: AtomicI64::new(0),
            replaced: OnceLock::new(),
            warnings: Mutex::default(),
        }
    }

    pub fn key(&self, space: &str, rest: &[u8]) -> Vec<u8> {
        [self.prefix.as_bytes(), space.as_bytes(), rest].concat()
    }

    pub fn row(&self, key: &[u8]) -> Vec<u8> {
        self.key("rows/", key)
    }

    /// The lowest revision that the answer to a call made now can have.
    pub fn floor(&self) -> i64 {
        self.highest.load(Ordering::Relaxed)
    }

    /// Checks that an answer follows from those before, and returns etcd's revision at the time.
    pub fn accept(&self, floor: i64, header: Option<&ResponseHeader>) -> Result<i64> {
        let header = header.ok_or_else(malformed_answer)?;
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
    pub async fn range(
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

    pub async fn read_jumps(&self) -> Result<Jumps> {
        let all = GetOptions::new().with_prefix();
        let (found, revision) = self.range(CALL_TIMEOUT, self.key("jumps/", b""), all).await?;
        self.learn(&found, revision)
    }

    pub fn learn(&self, found: &GetResponse, revision: i64) -> Result<Jumps> {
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
    pub async fn page(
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
        self.entries(self.range(RANGE_TIMEOUT, start, options).await?.0).await
    }

    pub async fn entries(&self, mut found: GetResponse) -> Result<Vec<Entry>> {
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
}
