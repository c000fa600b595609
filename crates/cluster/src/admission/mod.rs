//! Admits nodes, or says why not.

mod verdict;

use std::sync::Arc;

use futures::TryStreamExt;
use regrow_catalog::rows::{self, Duty};
use regrow_segment::{Level, Network};
use regrow_types::{Fence, NodeName, tidy};
use tokio::time::Instant;
use verdict::{Verdict, judge};

use crate::cluster::Cluster;
use crate::error::{Error, Result, to_completion};
use crate::heartbeat::Heartbeat;
use crate::metadata::Metadata;
use crate::view::View;
use crate::{listing, probe};

/// Takes a heartbeat. Returns the fence for the node to note, or `None` if it is not admitted.
/// `lacks_data` says whether a segment cannot be read now. It is awaited only for a forgotten node.
pub async fn hear(
    cluster: &Arc<Cluster>,
    network: &Arc<dyn Network>,
    heartbeat: Heartbeat,
    lacks_data: impl Future<Output = Result<bool>> + Send + 'static,
) -> Result<Option<Fence>> {
    let metadata = cluster.metadata();
    // A later epoch is either news from the catalog, or the work of a coordinator on another.
    let is_ahead = heartbeat.seen.is_some_and(|seen| {
        seen.cluster == metadata.cluster.id && seen.epoch > metadata.fence.epoch
    });
    let is_known =
        metadata.cluster.needs_recovery.is_none() && cluster.tracker.hear_again(&heartbeat);
    let mut is_admitted = is_known && !is_ahead;
    if is_admitted {
        // It may have waited here for a recovery that another coordinator has made.
        cluster.tracker.drop_applicant(heartbeat.disk);
    } else if !heartbeat.leaving {
        let cluster = cluster.clone();
        let network = network.clone();
        let admission = async move { apply(&cluster, &*network, heartbeat, lacks_data).await };
        is_admitted = to_completion(admission).await?;
    }
    Ok(is_admitted.then(|| cluster.metadata().fence))
}

/// A name may have been stored with a carriage return or quotes, which a node no longer sends. A new
/// disk must take the place of the old all the same.
fn stored_name(view: &View, heartbeat: &Heartbeat) -> NodeName {
    let is_alike = |row: &&rows::Node| {
        row.duty != Duty::Forgotten && tidy(row.name.as_str()) == tidy(heartbeat.name.as_str())
    };
    let alike = view.rows.values().filter(is_alike);
    let closest = alike.max_by_key(|row| (row.disk == heartbeat.disk, row.name == heartbeat.name));
    closest.map_or(&heartbeat.name, |row| &row.name).clone()
}

/// Deals with a node that is not yet admitted. Returns whether it now is.
async fn apply(
    cluster: &Cluster,
    network: &dyn Network,
    mut heartbeat: Heartbeat,
    lacks_data: impl Future<Output = Result<bool>>,
) -> Result<bool> {
    let applied = Instant::now();
    heartbeat.name = stored_name(&cluster.view(), &heartbeat);
    let outcome = Application { cluster, network, heartbeat: &heartbeat }.examine(lacks_data).await;
    let tracker = &cluster.tracker;
    match &outcome {
        Ok(true) if !tracker.admit(&heartbeat, applied) => {
            return Err(regrow_catalog::Error::Contended.into());
        }
        Ok(true) => {}
        Ok(false) => {
            let is_news = tracker.note_applicant(&heartbeat, None);
            if is_news {
                tracing::warn!(node = %heartbeat.name, "a node waits for `regrow recover`");
            }
        }
        Err(error @ (Error::Precondition(_) | Error::Unavailable(_))) => {
            let is_news = tracker.note_applicant(&heartbeat, Some(error.to_string()));
            if is_news {
                tracing::warn!(node = %heartbeat.name, cause = %error, "refused a node");
            }
        }
        Err(_) => {}
    }
    outcome
}

struct Application<'a> {
    cluster: &'a Cluster,
    network: &'a dyn Network,
    heartbeat: &'a Heartbeat,
}

impl Application<'_> {
    async fn examine(&self, lacks_data: impl Future<Output = Result<bool>>) -> Result<bool> {
        let Self { cluster, heartbeat, .. } = *self;
        let catalog = &cluster.catalog;
        let metadata = cluster.metadata();
        let view = cluster.view();
        if !self.fits_catalog(&metadata, &view).await? {
            return Ok(false);
        }

        let known = view.rows.get(&heartbeat.disk);
        let is_forgotten = known.is_some_and(|row| row.duty == Duty::Forgotten);
        if is_forgotten {
            self.check_forgotten(&metadata, lacks_data).await?;
        }
        if known.is_some_and(|row| Level(row.level) >= Level::WIDE) && heartbeat.level < Level::WIDE
        {
            self.check_downgrade().await?;
        }
        self.check_name(&view).await?;
        self.check_address().await?;

        catalog.release_baseline().await?;
        // It has been in the cluster, and the catalog has no row of it: a recovery went on without it.
        // The catalog itself is asked, since another coordinator may have admitted it a moment ago.
        let missed_recovery = known.is_none()
            && heartbeat.seen.is_some()
            && catalog.node(heartbeat.disk).await?.is_none();
        if missed_recovery {
            catalog.set_unexplained(heartbeat.disk).await?;
        }
        if is_forgotten {
            catalog.set_duty(heartbeat.disk, &[Duty::Forgotten], Duty::Draining).await?;
        }
        let mut row = heartbeat.row();
        // Some file systems report another size every time, and each would move groups.
        let is_near =
            |old: &u64| row.capacity_bytes == 0 || old.abs_diff(row.capacity_bytes) <= old / 10;
        let old_bytes = known.map(|old| old.capacity_bytes).filter(is_near);
        row.capacity_bytes = old_bytes.unwrap_or(row.capacity_bytes);
        let is_unchanged = known.is_some_and(|old| {
            old.is_current() && *old == rows::Node { dead: old.dead, duty: old.duty, ..row.clone() }
        });
        if !is_unchanged {
            catalog.admit_node(&row).await?;
            cluster.refresh().await?;
        }
        Ok(true)
    }

    /// Compares what the node has seen with the catalog. False if it must wait for a recovery.
    async fn fits_catalog(&self, metadata: &Metadata, view: &View) -> Result<bool> {
        let Self { cluster, heartbeat, .. } = *self;
        let catalog = &cluster.catalog;
        let baseline = match cluster.fixed_baseline() {
            // It is for nodes that this process has not yet told of anything later.
            Some(fixed) if !cluster.tracker.was_admitted(heartbeat.disk) => fixed,
            _ => catalog.progress().await?,
        };
        let unused = view.roster.disks.len() < metadata.widest() && catalog.is_blank().await?;
        // Read last, since a recovery on another coordinator changes the id before it adds anything.
        let row = catalog.cluster().await?.unwrap_or_else(|| metadata.cluster.clone());
        match judge(heartbeat.seen, &row, baseline, &catalog.gaps().await?, unused) {
            Verdict::Welcome => Ok(true),
            Verdict::AwaitRecovery => Ok(false),
            // The baseline may be from the middle of a recovery that has just finished.
            Verdict::CatalogIsBehind if metadata.cluster.needs_recovery.is_some() => Ok(false),
            Verdict::CatalogIsBehind => {
                let reason = format!(
                    "it is an old copy, since node {} has seen later changes",
                    heartbeat.name
                );
                // Fenced, since the verdict is void after a recovery. The node will ask again.
                catalog.fenced(metadata.term).demand_recovery(&reason).await?;
                cluster.refresh().await?;
                Ok(false)
            }
            Verdict::Foreign => {
                let theirs = heartbeat.seen.unwrap_or_default().cluster;
                Err(Error::Precondition(format!(
                    "it belongs to another cluster, {theirs}, and this is cluster {}. Check --coordinator, or start it on an empty directory",
                    row.id
                )))
            }
        }
    }

    /// A forgotten disk may return only if it may be all that can bring an object back. It returns
    /// closed, and must not take its name from a disk that is only late.
    async fn check_forgotten(
        &self,
        metadata: &Metadata,
        lacks_data: impl Future<Output = Result<bool>>,
    ) -> Result<()> {
        self.cluster.warm_up().await;
        let view = self.cluster.view();
        let is_name_free = view.roster.named(&self.heartbeat.name).all(|node| node.state.given_up);
        let may_be_needed = is_name_free && lacks_data.await?;
        if !may_be_needed {
            return Err(Error::Precondition(
                "it was removed with `regrow forget`. To use it again, start it on an empty directory".to_owned(),
            ));
        }
        // A leader of 0.1.0 would delete its files.
        if metadata.leading().is_none() {
            return Err(Error::Unavailable(
                "it was forgotten, and only the leader can let it in again".to_owned(),
            ));
        }
        Ok(())
    }

    /// A node that was put back on an earlier release must not count for columns that it cannot read.
    async fn check_downgrade(&self) -> Result<()> {
        let (catalog, disk) = (&self.cluster.catalog, self.heartbeat.disk);
        let mut held = listing::held(catalog, disk);
        while let Some((id, _)) = held.try_next().await? {
            if catalog.segment(id).await?.is_some_and(|segment| segment.geometry.is_wide()) {
                return Err(Error::Precondition(
                    "it runs an earlier release, which cannot read its wide columns. Upgrade it again".to_owned(),
                ));
            }
        }
        Ok(())
    }

    /// Refuses a name that a live node at another address has.
    async fn check_name(&self, view: &View) -> Result<()> {
        let heartbeat = self.heartbeat;
        let url = heartbeat.url.to_string();
        let is_rival =
            |row: &&rows::Node| row.name == heartbeat.name && row.is_current() && row.url != url;
        let Some(rival) = view.rows.values().find(is_rival) else { return Ok(()) };
        let answer = probe::identify(self.network, &rival.url.parse()?).await;
        let is_alive = answer
            .is_ok_and(|answer| answer.disk == rival.disk && answer.session != heartbeat.session);
        if is_alive {
            return Err(Error::Precondition(format!(
                "a live node at {} is already named {}. Stop that one, or choose another --name",
                rival.url, rival.name
            )));
        }
        Ok(())
    }

    /// Calls the node back at the address that it has given.
    async fn check_address(&self) -> Result<()> {
        let heartbeat = self.heartbeat;
        let cause = match probe::identify(self.network, &heartbeat.url).await {
            Ok(answer) if answer.disk == heartbeat.disk && answer.session == heartbeat.session => {
                return Ok(());
            }
            Ok(_) => "another node answers there".to_owned(),
            Err(cause) => cause,
        };
        let problem = probe::unreachable(&heartbeat.url, &cause);
        Err(Error::Unavailable(format!("{problem}. Check --listen and --advertise")))
    }
}
