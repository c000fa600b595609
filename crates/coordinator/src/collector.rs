//! Gives space back: moves what is no longer needed to the trash, and puts that through the gate.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::ready;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use regrow_catalog::rows::Duty;
use regrow_types::DiskId;

use crate::decide::garbage::{Ages, Disposal, disposal, is_unread};
use crate::error::Result;
use crate::files::gate::{Gate, Stuck};
use crate::leader::{Errands, Leader, Rounds};
use crate::listing::{self, paged};

const AT_ONCE: usize = 16;
/// How long a file on which the gate has failed is left alone, unless a disk changes its state.
const STUCK_TIME: Duration = Duration::from_secs(15);

/// What the last passes over one disk's trash have left.
struct Leftovers {
    stuck: Stuck,
    since: Instant,
    /// That of the view.
    generation: u64,
}

/// Lets one pass at a time run on each disk.
#[derive(Default)]
pub struct Gates(Mutex<HashMap<DiskId, Arc<tokio::sync::Mutex<Option<Leftovers>>>>>);

impl Leader {
    /// Puts the trash of `disk` through the gate. `anew` tries the files again that failed lately.
    pub async fn examine_trash(&self, disk: DiskId, anew: bool) -> Result<()> {
        let turn = self.gates.0.lock().entry(disk).or_default().clone();
        let mut turn = turn.lock().await;
        let view = self.context.members.view();
        if disposal(view.roster.state(disk)) != Disposal::Examine {
            return Ok(());
        }
        let generation = view.generation;
        turn.take_if(|left| {
            anew || left.generation != generation || left.since.elapsed() >= STUCK_TIME
        });
        let left = turn.get_or_insert_with(|| Leftovers {
            stuck: Stuck::new(),
            since: Instant::now(),
            generation,
        });
        let gate =
            Gate { catalog: &self.catalog, nodes: &self.nodes(), epoch: self.term.epoch, disk };
        gate.pass(&mut left.stuck).await
    }
}

pub async fn collect(leader: Leader) {
    let mut rounds = Rounds::new("collecting garbage");
    let mut ages = Ages::new(leader.context.config.delete_grace);
    let mut passes = Errands::new();
    let started = Instant::now();
    loop {
        let round = async {
            let ripe = ages.ripe(leader.catalog.revision().await?, started.elapsed());
            collect_versions(&leader, ripe).await?;
            tend_disks(&leader, &mut passes).await?;
            collect_tombstones(&leader).await
        };
        rounds.rest(round.await).await;
    }
}

async fn collect_versions(leader: &Leader, ripe: regrow_catalog::Revision) -> Result<()> {
    let catalog = &leader.catalog;
    for (version, upload) in catalog.uploads().await? {
        if !catalog.is_open(upload.session).await? {
            catalog.abandon_upload(version).await?;
        }
    }
    let pinned_elsewhere = catalog.pins().await?;
    let due = listing::retired(catalog).try_filter(|(id, retired)| {
        let pinned = pinned_elsewhere.contains(id) || leader.context.pins.contains(*id);
        ready(is_unread(retired, ripe, pinned))
    });
    due.try_for_each_concurrent(AT_ONCE, |(id, retired)| async move {
        Ok(catalog.collect(id, &retired.row).await.map(drop)?)
    })
    .await
}

async fn tend_disks(leader: &Leader, passes: &mut Errands<()>) -> Result<()> {
    passes.reap();
    let view = leader.context.members.view();
    let idle: Vec<_> = view
        .rows
        .values()
        .filter(|row| !passes.is_busy(row.disk))
        .map(|row| (row.disk, row.duty, view.roster.state(row.disk)))
        .collect();
    let catalog = &leader.catalog;
    let tend = |(disk, duty, state)| async move {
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
        stream::iter(idle).map(tend).buffer_unordered(AT_ONCE).try_collect().await?;
    for disk in with_trash.into_iter().flatten() {
        let leader = leader.clone();
        passes.start(disk, async move {
            let started = Instant::now();
            let mut round = Rounds::new("emptying the trash");
            match leader.examine_trash(disk, false).await {
                // Trash that has to stay must not keep the catalog busy.
                Ok(()) => tokio::time::sleep(started.elapsed().min(Duration::from_secs(10))).await,
                failure => round.rest(failure).await,
            }
        });
    }
    Ok(())
}

async fn collect_tombstones(leader: &Leader) -> Result<()> {
    let catalog = &leader.catalog;
    let tombstones = paged(
        |after: Option<_>| async move { catalog.tombstones(after.as_ref()).await },
        Clone::clone,
    );
    tombstones
        .try_for_each_concurrent(AT_ONCE, |subject| async move {
            Ok(catalog.collect_tombstone(&subject).await?)
        })
        .await
}
