//! Takes the steps by which garbage reaches the trash, and has the trash emptied.
//! `garbage/mod.rs` in `regrow-catalog` has the rule that they follow.

use std::sync::Arc;
use std::time::Duration;

use regrow_catalog::model::Entry;
use regrow_catalog::rows::Duty;
use regrow_catalog::{Catalog, Revision, Trouble};
use regrow_cluster::{Ages, Cluster, Result};
use regrow_objects::Pins;
use regrow_types::DiskId;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::rules::{Disposal, disposal};
use super::trash::Trash;
use crate::leader::Leader;
use crate::rounds::{DiskTasks, LONGEST_REST, Rounds};
use crate::survey::{self, Survey};

/// While this many records wait for a disk that is away, they are looked at rarely.
const MANY_RECORDS: usize = 1000;
const REST_FACTOR: u32 = 10;

pub struct Collector {
    cluster: Arc<Cluster>,
    catalog: Catalog,
    survey: Arc<Survey>,
    /// Held for each pass. It has the latest revision that is older than the grace time.
    ripe: Mutex<Revision>,
}

impl Collector {
    pub fn new(cluster: Arc<Cluster>, catalog: Catalog, survey: Arc<Survey>) -> Self {
        Self { cluster, catalog, survey, ripe: Mutex::default() }
    }

    /// Releases the entries that can be, and finds the segments and records that this leaves unused.
    pub async fn settle(&self) -> Result<()> {
        let ripe = self.ripe.lock().await;
        let catalog = &self.catalog;
        catalog.end_parts().await?;
        let revision = catalog.revision().await?;
        if catalog.has_superseded(revision).await? {
            catalog.release_entries(revision, *ripe, &self.trouble().await?).await?;
        }
        catalog.check_blobs().await?;
        Ok(catalog.trash_records().await?)
    }

    async fn trouble(&self) -> Result<Trouble> {
        let cluster = &self.cluster;
        let mut trouble = Trouble::default();
        if self.survey.has_unavailable().await? {
            trouble.lost = survey::lost_segments(cluster).await?;
        }
        let view = cluster.view();
        let (roomy, full): (Vec<_>, Vec<_>) =
            view.roster.open().partition(|node| node.space.has_room_for_repair(1));
        trouble.is_full = !full.is_empty() && roomy.len() <= cluster.metadata().most_parity();
        Ok(trouble)
    }

    async fn round(&self, pins: &Pins, ripe: Revision) -> Result<()> {
        let catalog = &self.catalog;
        for (blob, writing) in catalog.blobs_being_written().await? {
            if !catalog.is_open(writing.session).await? {
                catalog.abandon_blob(blob).await?;
            }
        }
        *self.ripe.lock().await = ripe;
        self.settle().await?;
        let mut pinned = catalog.pins().await?;
        // An old place that is still listed by now is that of a version whose new one is lost.
        if self.survey.has_unavailable().await? {
            for (place, _) in
                catalog.superseded().await?.into_iter().filter(|(_, mark)| mark.is_moved)
            {
                pinned.extend(
                    catalog
                        .entry_at(place)
                        .await?
                        .iter()
                        .flat_map(Entry::extents)
                        .map(|it| it.blob.id),
                );
            }
        }
        Ok(catalog
            .trash_segments(ripe, |blob| pinned.contains(&blob) || pins.contains(blob))
            .await?)
    }
}

pub async fn collect(
    leader: Leader,
    collector: Arc<Collector>,
    trash: Arc<Trash>,
    pins: Pins,
    delete_grace: Duration,
) {
    let mut rounds = Rounds::polling("collecting garbage", &leader.cluster);
    let mut ages = Ages::new(delete_grace);
    let mut passes = DiskTasks::new();
    let started = Instant::now();
    loop {
        let round = async {
            let ripe = ages.ripe(leader.catalog.revision().await?, started.elapsed());
            // A full catalog may refuse one step, and still take those that give room back.
            let collected = collector.round(&pins, ripe).await;
            let summed = leader.catalog.sum_usage().await.map_err(Into::into);
            empty_trash(&leader, &trash, &mut passes).await.and(collected).and(summed)
        };
        rounds.rest(round.await).await;
    }
}

pub async fn collect_tombstones(leader: Leader) {
    let mut rounds = Rounds::polling("collecting tombstones", &leader.cluster);
    loop {
        let started = Instant::now();
        let outcome = leader.catalog.release_tombstones().await;
        if let Ok(MANY_RECORDS..) = outcome {
            tokio::time::sleep((REST_FACTOR * started.elapsed()).min(LONGEST_REST)).await;
        }
        rounds.rest(outcome.map(drop).map_err(Into::into)).await;
    }
}

async fn empty_trash(
    leader: &Leader,
    trash: &Arc<Trash>,
    passes: &mut DiskTasks<()>,
) -> Result<()> {
    passes.reap();
    let view = leader.cluster.view();
    let catalog = &leader.catalog;
    let with_trash = catalog.disks_with_trash().await?;
    for row in Vec::from_iter(view.rows.values().filter(|row| !passes.is_busy(row.disk))) {
        let (disk, has_trash) = (row.disk, with_trash.contains(&row.disk));
        match disposal(view.roster.state(disk)) {
            Disposal::Examine if has_trash => passes.start(disk, examine(trash.clone(), disk)),
            Disposal::Drop if has_trash => catalog.drop_trash(disk).await?,
            Disposal::Release if catalog.holds_nothing(disk).await? => {
                catalog.set_duty(disk, &[row.duty], Duty::Released).await?
            }
            _ => {}
        }
    }
    Ok(())
}

async fn examine(trash: Arc<Trash>, disk: DiskId) {
    let started = Instant::now();
    let mut round = Rounds::new("emptying the trash");
    match trash.examine(disk).await {
        // Trash that has to stay must not keep the catalog busy.
        Ok(()) => tokio::time::sleep(started.elapsed().min(LONGEST_REST)).await,
        failure => round.rest(failure).await,
    }
}
