//! Aborts the uploads in parts that have been abandoned, or whose pool is gone.

use std::future::ready;
use std::time::Duration;

use futures::TryStreamExt;
use regrow_catalog::Error::NoSuchUpload;
use regrow_catalog::model::{Entry, Slot, UploadName};
use regrow_catalog::rows::Current;
use regrow_catalog::{Basis, Change, Condition};
use regrow_cluster::{Result, listing};
use regrow_objects::records::{Committer, Scope};

use crate::leader::Leader;
use crate::rounds::{LONGEST_REST, Rounds};

pub async fn end_uploads(leader: Leader, committer: Committer, expiry: Duration) {
    loop {
        // Made anew, or the sleep below would count as work and lengthen the next rest.
        let mut round = Rounds::new("ending abandoned uploads");
        let end = |(name, head)| end_if_due(&leader, &committer, expiry, name, head);
        round.rest(listing::uploads(&leader.catalog).try_for_each(end).await).await;
        tokio::time::sleep((expiry / 4).min(LONGEST_REST)).await;
    }
}

async fn end_if_due(
    leader: &Leader,
    committer: &Committer,
    expiry: Duration,
    name: UploadName,
    head: Current,
) -> Result<()> {
    let Leader { cluster, catalog, .. } = leader;
    // Days must be counted across restarts, and so by the time of day. No object depends on it.
    let is_old = |entry: &Current| {
        let stored_unix_ms = entry.head().map_or(0, |head| head.summary.stored_unix_ms);
        Duration::from_millis(cluster.unix_ms().saturating_sub(stored_unix_ms)) >= expiry
    };
    let has_pool = cluster.pool_by_id(name.pool).await?.is_some();
    if has_pool && !is_old(&head) {
        return Ok(());
    }
    let revision = match catalog.parts_revision(name.id).await {
        Err(NoSuchUpload) => return Ok(()),
        revision => revision?,
    };
    let is_due = !has_pool
        || listing::parts(catalog, name.id).try_all(|(_, part)| ready(is_old(&part))).await?;
    if is_due && let Some(state) = catalog.record_state(head.place.record).await? {
        tracing::info!(key = %name.key, upload = %name.id, "ending an abandoned upload");
        let basis = Some(Basis::Parts(name.id, revision));
        let change = Change {
            basis,
            ..Change::new(Entry::tombstone(Slot::Upload(name)), Condition::Exists)
        };
        committer.commit_one(Scope::without_pool(state.copies), change).await?;
    }
    Ok(())
}
