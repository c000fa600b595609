//! What a handle does in the background: it renews its lease, and drops etcd's old revisions.

use std::sync::Arc;
use std::time::Duration;

use etcd_client::{Client, GetOptions};

use super::Etcd;
use super::members::{BRIEF, LENGTHY, if_leased};
use crate::Result;

/// A leader that dies is replaced this much later.
const LEASE_SECONDS: i64 = 5;
const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);

impl Etcd {
    /// The lease of this handle's sessions and receipts. One that has run out is replaced.
    pub(super) async fn lease(&self) -> Result<i64> {
        let current = *self.lease.lock();
        match current {
            Some(lease) => Ok(lease),
            None => {
                // If two calls race, the spare lease runs out by itself.
                let granted = self.grant(LEASE_SECONDS).await?;
                Ok(*self.lease.lock().get_or_insert(granted))
            }
        }
    }

    pub(super) fn forget_lease(&self, ended: i64) {
        if self.lease.lock().take_if(|lease| *lease == ended).is_some() {
            tracing::warn!("the lease in etcd has run out");
        }
    }

    pub(super) async fn grant(&self, seconds: i64) -> Result<i64> {
        let grant = |client: &Client| {
            let mut leases = client.lease_client();
            async move { leases.grant(seconds, None).await }
        };
        Ok(self.members.call(BRIEF, grant).await?.id())
    }

    /// Returns whether the lease still existed.
    pub(super) async fn renew(&self, lease: i64) -> Result<bool> {
        let renew = |client: &Client| {
            let mut leases = client.lease_client();
            async move { if_leased(leases.keep_alive(lease).await) }
        };
        Ok(self.members.call(BRIEF, renew).await?.is_some())
    }

    pub(super) async fn revoke(&self, lease: i64) -> Result<()> {
        let revoke = |client: &Client| {
            let mut leases = client.lease_client();
            async move { if_leased(leases.revoke(lease).await) }
        };
        self.members.call(BRIEF, revoke).await.map(drop)
    }

    /// Drops the revisions before `ripe`, unless a snapshot is being read. Returns the latest.
    async fn compact(&self, ripe: Option<i64>) -> Result<i64> {
        let holds = GetOptions::new().with_prefix().with_count_only();
        let (holds, latest) = self.range(BRIEF, self.key("holds/", b""), holds).await?;
        if let Some(ripe) = ripe.filter(|_| holds.count() == 0) {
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
