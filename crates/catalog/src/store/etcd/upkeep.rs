//! What a handle does in the background: it renews its lease, and drops etcd's old revisions.

use std::sync::Arc;
use std::time::Duration;

use etcd_client::{Client, LeaseGrantOptions};

use super::Etcd;
use super::members::{BRIEF, LENGTHY, if_leased};
use crate::Result;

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

impl Etcd {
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
        self.members.call(BRIEF, grant).await
    }

    /// Returns whether the lease still existed.
    async fn renew(&self, lease: i64) -> Result<bool> {
        let renew = |client: &Client| {
            let mut leases = client.lease_client();
            async move { if_leased(leases.keep_alive(lease).await) }
        };
        Ok(self.members.call(BRIEF, renew).await?.is_some())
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
        self.members.call(BRIEF, revoke).await.map(drop)
    }

    /// Drops the revisions before `ripe`, unless a snapshot is being read. Returns the latest.
    async fn compact(&self, ripe: Option<i64>) -> Result<i64> {
        let latest = self.read_jumps().await?.through;
        let hold = |client: &Client| {
            let mut leases = client.lease_client();
            async move { if_leased(leases.time_to_live(HOLD, None).await) }
        };
        let held = self.members.call(BRIEF, hold).await?.is_some_and(|hold| hold.ttl() > 0);
        if let Some(ripe) = ripe.filter(|_| !held) {
            let compact = |client: &Client| {
                let mut store = client.kv_client();
                async move {
                    match store.compact(ripe, None).await {
                        // Another coordinator was first, or nothing has changed.
                        Err(error) if error.to_string().contains("has been compacted") => Ok(()),
                        other => other.map(drop),
                    }
                }
            };
            self.members.call(LENGTHY, compact).await?;
        }
        Ok(latest)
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
    let mut ripe = None;
    loop {
        match etcd.compact(ripe).await {
            Ok(latest) => ripe = Some(latest),
            Err(error) => tracing::warn!(%error, "cannot compact etcd"),
        }
        tokio::time::sleep(history).await;
    }
}
