//! An operator who asks for jobs at any moment, and the two flaws that act beside the leader.

use std::sync::Arc;

use regrow_catalog::File;
use regrow_catalog::rows::{Task, Trash};
use regrow_cluster::Result;
use regrow_coordinator::Parts;
use regrow_types::{DiskId, NodeName};

use crate::clients::expect_passing;
use crate::flaw::Flaw;
use crate::host::Process;
use crate::world::{World, at_once};

pub async fn make_a_request(world: Arc<World>, parts: Arc<Parts>) {
    if let Err(error) = request(&world, &parts).await {
        expect_passing(&error);
    }
}

async fn request(world: &World, parts: &Parts) -> Result<()> {
    let time = &world.time;
    let maintenance = &parts.maintenance;
    let disk = time.pick(&world.mounted());
    let node = world.disk(disk).row.name.clone();
    let decode = time.below(2) == 0;
    let task = match time.below(14) {
        0 => {
            let report = maintenance.recover(false).await?;
            world.note("recovery of a sound catalog", report);
            return Ok(());
        }
        1 => return cancel_a_job(world, parts).await,
        2 => Task::Scrub,
        3 | 4 => Task::Rebalance,
        9 => return change_the_code(world, parts).await,
        7 | 8 => return maintenance.compact(false).await.map(drop),
        5 => Task::Repair { node: None, pool: None, decode },
        6 => Task::Repair { node: Some(node), pool: None, decode },
        _ => {
            Task::Drill { node, pool: None, decode, revision: at_once(world.catalog().revision()) }
        }
    };
    let id = maintenance.queue_job(&task).await?;
    world.note("job asked for", (id, task));
    Ok(())
}

/// The parity stays, since that bounds the faults.
async fn change_the_code(world: &World, parts: &Parts) -> Result<()> {
    let codes: &[&str] =
        if world.parity_columns == 2 { &["2+2", "3+2", "rs:2+2"] } else { &["2+3", "rs:2+3"] };
    let code = world.time.pick(codes).parse().unwrap();
    let pool = parts.objects.clone().set_code(world.pool.name.clone(), code).await?;
    let id = parts.maintenance.queue_job(&Task::Recode { pool }).await?;
    world.note("code changed", (id, code));
    Ok(())
}

/// Not one that started by itself, since the next of those would then wait for ten minutes.
async fn cancel_a_job(world: &World, parts: &Parts) -> Result<()> {
    let queue = at_once(world.catalog().queue());
    if let Some((job, _)) = queue.iter().find(|(job, _)| !job.automatic) {
        parts.maintenance.cancel_job(job.id).await?;
        world.note("job cancelled", job.id);
    }
    Ok(())
}

pub async fn drain(parts: Arc<Parts>, name: NodeName) {
    if let Err(error) = parts.maintenance.drain(&name).await {
        expect_passing(&error);
    }
}

/// Does to the trash what only a leader with the schedule's flaw would.
pub async fn misuse_trash(process: Arc<Process>, parts: Arc<Parts>, disk: DiskId) -> Result<()> {
    let cluster = &parts.cluster;
    let Some(term) = cluster.metadata().leading() else { return Ok(()) };
    let catalog = cluster.catalog.fenced(term);
    let serves = cluster.view().roster.state(disk).serves();
    let fence = cluster.fence_at(term.epoch, catalog.revision().await?);
    let mut page = catalog.trash(disk, None).await?;
    page.retain(|entry| !matches!(entry.trash.row, Trash::Pending { .. }));
    page.retain(|entry| entry.trash.revision <= fence.revision);
    let is_gone = match process.world.flaw {
        Some(Flaw::TrashDroppedUnseen) => !serves,
        Some(Flaw::NoGate) if serves => {
            let files: Vec<File> = page.iter().map(|entry| entry.file).collect();
            process.wire.call(disk, move |disk| disk.delete(files, fence)).await.is_ok()
        }
        _ => false,
    };
    if is_gone {
        catalog.clear_trash(disk, &page).await?;
    }
    Ok(())
}
