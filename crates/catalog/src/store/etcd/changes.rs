//! Keeps the catalog's revision still while nothing changes it.
//!
//! Nodes expose an old copy by having seen a later revision. But etcd's own revision also rises with
//! every session, with other programs' keys, and at will in a restore. So each change rewrites a
//! marker, and the catalog's revision is the marker's.
//!
//! Earlier releases know no marker, and tell the nodes etcd's revision. So a stamp vouches for the
//! marker. It is removed while such a release runs, and is void once one has taken the lead.

use etcd_client::{Client, Compare, CompareOp, GetOptions, Txn, TxnOp};

use super::handle::Etcd;
use super::jumps::{Jumps, MARKER, STAMP};
use super::members::CALL_TIMEOUT;
use crate::store::Transaction;
use crate::{Result, keys};

/// Where earlier releases keep their receipts, from their first commit until their lease ends.
const EARLIER_RECEIPTS: &str = "receipts/";

/// Whether a coordinator writes the row just by running.
fn is_housekeeping(key: &[u8]) -> bool {
    let is_of_session = key.starts_with(keys::SESSIONS) || key.starts_with(keys::PINS);
    is_of_session || key == keys::LEADER || key == keys::GAPS
}

impl Etcd {
    pub(super) fn touch(&self, jump: &[u8]) -> TxnOp {
        TxnOp::put(self.key("jumps/", jump), "", None)
    }

    /// What must be written along with `transaction`.
    pub(super) fn marks(&self, transaction: &Transaction, jumps: &Jumps) -> Vec<TxnOp> {
        let mut marks = Vec::new();
        if !transaction.writes.keys().all(|key| is_housekeeping(key)) {
            marks.push(self.touch(MARKER));
        }
        if transaction.writes.contains_key(keys::LEADER) && jumps.stamped.is_some() {
            marks.push(self.touch(STAMP));
        }
        marks
    }

    /// Fails on an etcd that lacks a change which this handle has seen.
    pub(super) fn has_kept_changes(&self, jumps: &Jumps) -> Compare {
        Compare::mod_revision(self.key("jumps/", MARKER), CompareOp::Greater, jumps.changed - 1)
    }

    /// Writes the store's own keys, for which a second time does no harm.
    pub(super) async fn write_own(&self, writes: Vec<TxnOp>) -> Result<()> {
        let request = Txn::new().and_then(writes);
        let write = |client: &Client| {
            let mut store = client.kv_client();
            let request = request.clone();
            async move { store.txn(request).await }
        };
        let floor = self.floor();
        let done = self.members.call(CALL_TIMEOUT, write).await?;
        self.accept(floor, done.header())?;
        self.read_jumps().await.map(drop)
    }

    /// etcd's revision at the last change, as of `jumps`. If that is in doubt, its latest.
    pub(super) async fn last_change(&self, jumps: &Jumps) -> Result<i64> {
        let (checked_at, last_change) = *self.last_change.lock();
        if jumps.through == jumps.changed {
            return Ok(jumps.changed);
        }
        if jumps.through == checked_at {
            return Ok(last_change);
        }
        let last_change = self.trusted_marker().await?.unwrap_or(i64::MAX).min(jumps.through);
        *self.last_change.lock() = (jumps.through, last_change);
        Ok(last_change)
    }

    /// The marker's revision, if no node has been told of a later one. It keeps the stamp true.
    async fn trusted_marker(&self) -> Result<Option<i64>> {
        let count = GetOptions::new().with_prefix().with_count_only();
        let (earlier, _) = self.range(CALL_TIMEOUT, self.key(EARLIER_RECEIPTS, b""), count).await?;
        let (leader, _) =
            self.range(CALL_TIMEOUT, self.row(keys::LEADER), GetOptions::new()).await?;
        let led = leader.kvs().first().map_or(0, |row| row.mod_revision());
        let jumps = self.read_jumps().await?;

        let correction = match jumps.stamped {
            None if earlier.count() > 0 => return Ok(None),
            Some(_) if earlier.count() > 0 => vec![TxnOp::delete(self.key("jumps/", STAMP), None)],
            Some(stamped) if stamped >= led => return Ok(Some(jumps.changed)),
            _ => vec![self.touch(MARKER), self.touch(STAMP)],
        };
        // An etcd at its quota takes no write, and must be readable all the same.
        self.write_own(correction).await.ok();
        Ok(None)
    }
}
