//! Moves what is no longer needed to the trash, and has the trash emptied.

use std::sync::Arc;
use std::time::Duration;

use futures::future::ready;
use futures::{StreamExt, TryStreamExt, stream};
use regrow_catalog::rows::Duty;
use regrow_catalog::{Revision, Trouble};
use regrow_cluster::listing;
use regrow_cluster::{Ages, Result};
use regrow_objects::Pins;
use tokio::time::Instant;

use super::rules::{Disposal, disposal, is_unread};
use super::trash::Trash;
use crate::leader::Leader;
use crate::rounds::{DiskTasks, LONGEST_REST, Rounds};
use crate::survey::{self, Survey};

const AT_ONCE: usize = 16;

pub async fn collect(
    leader: Leader,
    trash: Arc<Trash>,
    survey: Arc<Survey>,
    pins: Pins,
    delete_grace: Duration,
) {
    let mut rounds = Rounds::new("collecting garbage");
    let mut ages = Ages::new(delete_grace);
    let mut passes = DiskTasks::new();
    let started = Instant::now();
    loop {
        let round = async {
            let ripe = ages.ripe(leader.catalog.revision().await?, started.elapsed());
            collect_versions(&leader, &survey, &pins, ripe).await?;
            empty_trash(&leader, &trash, &mut passes).await
        };
        rounds.rest(round.await).await;
    }
}

async fn collect_versions(
    leader: &Leader,
    survey: &Survey,
    pins: &Pins,
    ripe: Revision,
) -> Result<()> {
    let catalog = &leader.catalog;
    for (version, upload) in catalog.uploads().await? {
        if !catalog.is_open(upload.session).await? {
            catalog.abandon_upload(version).await?;
        }
    }
    for upload in catalog.ended_multiparts().await? {
        catalog.release_parts(upload).await?;
    }
    let pinned_elsewhere = catalog.pins().await?;
    let due = listing::retired(catalog).try_filter(|(id, retired)| {
        let pinned = pinned_elsewhere.contains(id) || pins.contains(*id);
        ready(is_unread(retired, ripe, pinned))
    });
    let mut due = std::pin::pin!(due.peekable());
    if due.as_mut().peek().await.is_none() {
        return Ok(());
    }
    let trouble = &trouble(leader, survey).await?;
    due.try_for_each_concurrent(AT_ONCE, |(id, retired)| async move {
        Ok(catalog.collect(id, &retired.row, trouble).await.map(drop)?)
    })
    .await
}

async fn trouble(leader: &Leader, survey: &Survey) -> Result<Trouble> {
    let cluster = &leader.cluster;
    let mut trouble = Trouble::default();
    if survey.summary().await?.has_unavailable() {
        trouble.lost = survey::lost_versions(cluster).await?;
    }
    let view = cluster.view();
    let (roomy, full): (Vec<_>, Vec<_>) =
        view.roster.open().partition(|node| node.space.has_room_for_repair(1));
    trouble.is_full = !full.is_empty() && roomy.len() <= cluster.metadata().most_parity();
    Ok(trouble)
}

async fn empty_trash(
    leader: &Leader,
    trash: &Arc<Trash>,
    passes: &mut DiskTasks<()>,
) -> Result<()> {
    passes.reap();
    let view = leader.cluster.view();
    let idle: Vec<_> = view
        .rows
        .values()
        .filter(|row| !passes.is_busy(row.disk))
        .map(|row| (row.disk, row.duty, view.roster.state(row.disk)))
        .collect();
    let catalog = &leader.catalog;
    let dispose = |(disk, duty, state)| async move {
        match disposal(state) {
            Disposal::Examine => {
                return Ok((!catalog.trash(disk, None).await?.is_empty()).then_some(disk));
            }
            Disposal::Drop => catalog.drop_trash(disk).await?,
            Disposal::Release if catalog.holds_nothing(disk).await? => {
                catalog.set_duty(disk, &[duty], Duty::Released).await?
            }
            Disposal::Release | Disposal::Wait => {}
        }
        Ok::<_, regrow_catalog::Error>(None)
    };
    let with_trash: Vec<_> =
        stream::iter(idle).map(dispose).buffer_unordered(AT_ONCE).try_collect().await?;
    for disk in with_trash.into_iter().flatten() {
        let trash = trash.clone();
        passes.start(disk, async move {
            let started = Instant::now();
            let mut round = Rounds::new("emptying the trash");
            match trash.examine(disk).await {
                // Trash that has to stay must not keep the catalog busy.
                Ok(()) => tokio::time::sleep(started.elapsed().min(LONGEST_REST)).await,
                failure => round.rest(failure).await,
            }
        });
    }
    Ok(())
}
