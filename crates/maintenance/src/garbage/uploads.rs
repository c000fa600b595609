//! Aborts the uploads in parts that have been abandoned, that a rule ends, or whose pool is gone.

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
use crate::settings::Settings;

pub async fn end_uploads(leader: Leader, committer: Committer, settings: Settings) {
    let shortest = (settings.upload_expiry / 4).min(settings.lifecycle_day / 8);
    loop {
        // Made anew, or the sleep below would count as work and lengthen the next rest.
        let mut round = Rounds::new("ending abandoned uploads");
        let end = |(name, head)| end_if_due(&leader, &committer, settings, name, head);
        round.rest(listing::uploads(&leader.catalog).try_for_each(end).await).await;
        tokio::time::sleep(shortest.min(LONGEST_REST)).await;
    }
}

async fn end_if_due(
    leader: &Leader,
    committer: &Committer,
    settings: Settings,
    name: UploadName,
    head: Current,
) -> Result<()> {
    let Leader { cluster, catalog, .. } = leader;
    // Days must be counted across restarts, and so by the time of day. No object depends on it.
    let now = cluster.now().earliest_unix_ms;
    let time_of = |entry: &Current| entry.head().map_or(0, |head| head.summary.stored_unix_ms);
    let is_old = |entry: &Current| {
        Duration::from_millis(now.saturating_sub(time_of(entry))) >= settings.upload_expiry
    };
    let must_end = match cluster.pool_by_id(name.pool).await? {
        None => true,
        Some(pool) if pool.protection.rules_edition.is_none() => false,
        Some(pool) => {
            let day_ms = settings.lifecycle_day.as_millis() as u64;
            let rules = &cluster.settings_of(&pool).await?.rules;
            let mut ends = rules
                .iter()
                .filter_map(|rule| rule.aborts(name.key.as_str(), time_of(&head), day_ms));
            ends.any(|time| time <= now)
        }
    };
    if !must_end && !is_old(&head) {
        return Ok(());
    }
    let revision = match catalog.parts_revision(name.id).await {
        Err(NoSuchUpload) => return Ok(()),
        revision => revision?,
    };
    let is_due = must_end
        || listing::parts(catalog, name.id).try_all(|(_, part)| ready(is_old(&part))).await?;
    // A record that is missing may have its pool, other rules or a newer part.
    if is_due
        && let Some(state) = catalog.record_state(head.place.record).await?
        && !catalog.may_lack_records(state.copies).await?
    {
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
