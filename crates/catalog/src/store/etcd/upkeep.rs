//! What a handle does in the background: it renews its lease, drops etcd's old revisions, and
//! watches for what would stop etcd.

use std::sync::Arc;
use std::time::Duration;

use etcd_client::{Client, GetOptions, LeaseGrantOptions};
use tonic::Code;

use super::answer::{if_kept, if_leased};
use super::handle::{Etcd, WarningKind};
use super::members::{CALL_TIMEOUT, RANGE_TIMEOUT};
use super::quota;
use crate::Result;
use crate::store::EtcdConfig;

/// A leader that dies is replaced this much later.
const LEASE_SECONDS: i64 = 5;
const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
/// While this lease exists, nobody compacts. It has no key, whose removal would be a new revision
/// and so make an export old the moment it ends.
const HOLD: i64 = i64::from_be_bytes(*b"regrow\0\x01");
/// How long a snapshot whose reader has died holds compaction back.
const HOLD_SECONDS: i64 = 120;
/// Has etcd choose the id of a lease.
const ANY: i64 = 0;
/// For how many rounds an etcd that has compacted before gets to do so again by itself.
const ROUNDS_OF_GRACE: u32 = 15;
const WATCH_INTERVAL: Duration = Duration::from_secs(10);

/// How a round of compaction ended.
enum Compaction {
    Done,
    Held,
    Forbidden,
}

impl Etcd {
    /// Sets or clears a warning, and logs one that is new.
    fn warn(&self, kind: WarningKind, warning: Option<String>) {
        let mut warnings = self.warnings.lock();
        let is_new = warnings.remove(&kind).is_none();
        if let Some(warning) = warning {
            if is_new {
                tracing::warn!("{warning}");
            }
            warnings.insert(kind, warning);
        }
    }

    /// The lease of this handle's sessions and receipts. One that has run out is replaced.
    pub(super) async fn lease(&self) -> Result<i64> {
        let current = *self.lease.lock();
        match current {
            Some(lease) => Ok(lease),
            None => {
                // If two calls race, the spare lease runs out by itself.
                let granted = self.grant(ANY, LEASE_SECONDS).await?;
                Ok(*self.lease.lock().get_or_insert(granted))
            }
        }
    }

    pub(super) fn forget_lease(&self, ended: i64) {
        if self.lease.lock().take_if(|lease| *lease == ended).is_some() {
            tracing::warn!("the lease in etcd has run out");
        }
    }

    async fn grant(&self, id: i64, seconds: i64) -> Result<i64> {
        let grant = |client: &Client| {
            let mut leases = client.lease_client();
            async move {
                match leases.grant(seconds, Some(LeaseGrantOptions::new().with_id(id))).await {
                    Err(error) if id != ANY && error.to_string().contains("exists") => Ok(id),
                    other => other.map(|granted| granted.id()),
                }
            }
        };
        self.members.call(CALL_TIMEOUT, grant).await
    }

    /// Returns whether the lease still existed.
    async fn renew(&self, lease: i64) -> Result<bool> {
        let renew = |client: &Client| {
            let mut leases = client.lease_client();
            async move { if_leased(leases.keep_alive(lease).await) }
        };
        Ok(self.members.call(CALL_TIMEOUT, renew).await?.is_some())
    }

    /// Must be repeated, since another snapshot that ends releases it too.
    pub(super) async fn hold_history(&self) -> Result<()> {
        if !self.renew(HOLD).await? {
            self.grant(HOLD, HOLD_SECONDS).await?;
        }
        Ok(())
    }

    pub(super) async fn release_history(&self) -> Result<()> {
        let revoke = |client: &Client| {
            let mut leases = client.lease_client();
            async move { if_leased(leases.revoke(HOLD).await) }
        };
        self.members.call(CALL_TIMEOUT, revoke).await.map(drop)
    }

    /// Drops the revisions before `ripe`, unless a snapshot is being read.
    async fn compact(&self, ripe: i64) -> Result<Compaction> {
        let hold = |client: &Client| {
            let mut leases = client.lease_client();
            async move { if_leased(leases.time_to_live(HOLD, None).await) }
        };
        let hold = self.members.call(CALL_TIMEOUT, hold).await?;
        let is_held = hold.is_some_and(|hold| hold.ttl() > 0);
        if is_held {
            return Ok(Compaction::Held);
        }
        let compact = |client: &Client| {
            let mut store = client.kv_client();
            async move {
                // If it is gone, another coordinator was first, or nothing has changed.
                match if_kept(store.compact(ripe, None).await) {
                    Err(etcd_client::Error::GRpcStatus(status))
                        if status.code() == Code::PermissionDenied =>
                    {
                        Ok(Compaction::Forbidden)
                    }
                    other => other.map(|_| Compaction::Done),
                }
            }
        };
        self.members.call(RANGE_TIMEOUT, compact).await
    }

    /// Whether etcd still has any history from before `revision`.
    async fn remembers_before(&self, revision: i64) -> Result<bool> {
        let read = |client: &Client| {
            let mut store = client.kv_client();
            let key = self.key("jumps/", b"");
            let then = GetOptions::new().with_revision(revision - 1);
            async move { if_kept(store.get(key, Some(then)).await) }
        };
        Ok(self.members.call(CALL_TIMEOUT, read).await?.is_some())
    }
}

pub async fn keep_lease(etcd: Arc<Etcd>) {
    loop {
        tokio::time::sleep(RENEWAL_INTERVAL).await;
        let Some(lease) = *etcd.lease.lock() else { continue };
        if matches!(etcd.renew(lease).await, Ok(false)) {
            etcd.forget_lease(lease);
        }
    }
}

/// etcd keeps every revision until it is told otherwise, and stops at its quota.
pub async fn keep_compact(etcd: Arc<Etcd>, history: Duration) {
    let mut compactor = Compactor { ripe: None, due: 2, rounds_left: 0 };
    loop {
        if let Err(error) = compactor.round(&etcd).await {
            tracing::warn!(%error, "cannot compact etcd");
        }
        tokio::time::sleep(history).await;
    }
}

struct Compactor {
    /// The latest revision as of the last round.
    ripe: Option<i64>,
    /// An etcd that compacts by itself drops what is before this revision within `rounds_left`.
    due: i64,
    rounds_left: u32,
}

impl Compactor {
    async fn round(&mut self, etcd: &Etcd) -> Result<()> {
        let latest = etcd.read_jumps().await?.through;
        let Some(ripe) = self.ripe.replace(latest) else { return Ok(()) };
        if ripe < self.due {
            return Ok(());
        }
        let is_growing = match etcd.compact(ripe).await? {
            Compaction::Held => return Ok(()),
            Compaction::Done => false,
            Compaction::Forbidden => etcd.remembers_before(self.due).await?,
        };
        if is_growing {
            self.rounds_left = self.rounds_left.saturating_sub(1);
        } else {
            self.due = ripe;
            self.rounds_left = ROUNDS_OF_GRACE;
        }
        let warning = "etcd lets only root compact it, so its history grows towards its quota. Start it with --auto-compaction-retention=5m, or give --etcd-user the role root";
        etcd.warn(WarningKind::History, (self.rounds_left == 0).then(|| warning.to_owned()));
        Ok(())
    }
}

pub async fn keep_watch(etcd: Arc<Etcd>, members: Vec<String>, config: EtcdConfig) {
    loop {
        let warning =
            "etcd asks for no password, so --etcd-user protects nothing. Run `etcdctl auth enable`";
        let is_ignored = etcd.members.is_user_ignored().await;
        etcd.warn(WarningKind::Login, is_ignored.then(|| warning.to_owned()));
        etcd.warn(WarningKind::Quota, quota::warning(&members, &config).await);
        tokio::time::sleep(WATCH_INTERVAL.min(config.history)).await;
    }
}
