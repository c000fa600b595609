//! Compares what a node has with what the catalog places on it.

use std::collections::HashMap;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use regrow_catalog::rows::Duty;
use regrow_catalog::{File, PAGE, Revision};
use regrow_segment::Peer;
use regrow_types::{ColumnId, DiskId};

use crate::collector;
use crate::error::Result;
use crate::leader::{Leader, Rounds};
use crate::listing::{self, Cursor};

/// Takes a node's inventory whenever it has restarted or has found damage.
pub async fn keep_current(leader: Leader) {
    let (mut rounds, mut taken) = (Rounds::new("taking inventory"), HashMap::new());
    loop {
        let view = leader.context.members.view();
        // A disk can be released just as it returns, and must then be emptied all the same.
        let stamp = |disk: DiskId| (view.stamps[&disk], view.rows[&disk].duty == Duty::Released);
        let due: Vec<DiskId> = view
            .stamps
            .keys()
            .copied()
            .filter(|&disk| taken.get(&disk) != Some(&stamp(disk)))
            .collect();
        let (leader, view) = (&leader, &view);
        let inventories = stream::iter(due).map(|disk| async move {
            let peer = &view.peers[&disk];
            (
                disk,
                if view.rows[&disk].duty == Duty::Released {
                    purge(leader, peer).await
                } else {
                    take(leader, peer).await.map(drop)
                },
            )
        });
        let mut outcome = Ok(());
        for (disk, result) in inventories.buffer_unordered(4).collect::<Vec<_>>().await {
            match result {
                Ok(()) => drop(taken.insert(disk, stamp(disk))),
                Err(error) => outcome = Err(error),
            }
        }
        rounds.rest(outcome).await;
    }
}

/// Marks what the node lacks as lost, and returns how many files that is.
pub async fn take(leader: &Leader, peer: &Arc<Peer>) -> Result<u64> {
    // What was committed later may have reached the node after its listing passed that place.
    let started = leader.catalog.revision().await?;
    Ok(check_columns(leader, peer, started).await? + check_records(leader, peer, started).await?)
}

async fn check_columns(leader: &Leader, peer: &Arc<Peer>, started: Revision) -> Result<u64> {
    let (catalog, disk) = (&leader.catalog, peer.disk);
    let mut present =
        Cursor::new(listing::columns_on(leader.context.links.clone(), peer.clone(), false)).await?;
    let (mut placed, mut losses) = (listing::held(catalog, disk), 0);
    loop {
        let next = placed.try_next().await?;
        let next = next.map(|(segment, held)| {
            (
                ColumnId {
                    segment,
                    index: held.row.index,
                    generation: held.row.placement.generation,
                },
                held,
            )
        });
        while let Some(extra) =
            present.take_if(|found| next.as_ref().is_none_or(|(id, _)| found.id < *id)).await?
        {
            if !extra.damaged {
                catalog.account_for(extra.id, disk).await?;
            }
        }
        let Some((column, held)) = next else { return Ok(losses) };
        let found = present.take_if(|found| found.id == column).await?;
        let intact = found.as_ref().is_some_and(|found| !found.damaged);
        if !intact && held.row.sealed && (held.row.placement.lost || held.revision <= started) {
            // It counts even if another inventory or a read has just marked it.
            losses += 1;
            if !held.row.placement.lost && catalog.set_lost(column, disk, true).await? {
                let cause =
                    if found.is_some() { "the file is damaged" } else { "the file is gone" };
                tracing::error!(node = %peer.name, %column, %cause, "a column is lost");
            }
        } else if intact && held.row.placement.lost && is_beyond_repair(leader, column).await? {
            // The file has been put back. A node that sends wrong bytes also calls its file intact,
            // so its word is taken only where there is nothing else.
            catalog.set_lost(column, disk, false).await?;
        }
    }
}

async fn is_beyond_repair(leader: &Leader, column: ColumnId) -> Result<bool> {
    let Some(segment) = leader.catalog.segment(column.segment).await? else { return Ok(false) };
    let roster = &leader.context.members.view().roster;
    Ok(segment.columns.iter().filter(|&&placement| roster.is_gone(placement)).count()
        > segment.parity_columns())
}

async fn check_records(leader: &Leader, peer: &Arc<Peer>, started: Revision) -> Result<u64> {
    let mut present =
        Cursor::new(listing::records_on(leader.context.links.clone(), peer.clone(), false)).await?;
    let (mut placed, mut losses) = (listing::copies(&leader.catalog, peer.disk), 0);
    while let Some((id, synced)) = placed.try_next().await? {
        while present.take_if(|found| found.id < id).await?.is_some() {}
        if synced.row
            && synced.revision <= started
            && !present.peek().is_some_and(|found| found.id == id && !found.damaged)
        {
            tracing::error!(node = %peer.name, record = %id, "a record is lost");
            leader.catalog.mark_copy_lost(id, peer.disk).await?;
            losses += 1;
        }
    }
    Ok(losses)
}

/// Empties a disk that has returned after all it held was rebuilt elsewhere, and opens it again.
async fn purge(leader: &Leader, peer: &Arc<Peer>) -> Result<()> {
    let links = &leader.context.links;
    let columns = listing::columns_on(links.clone(), peer.clone(), false)
        .map_ok(|found| File::Column(found.id));
    let records = listing::records_on(links.clone(), peer.clone(), false)
        .map_ok(|found| File::Record(found.id));
    let mut pages = columns.chain(records).try_chunks(PAGE);
    while let Some(page) = pages.try_next().await.map_err(|error| error.1)? {
        // The view may be old. While the catalog says "released", nothing new is placed there.
        if !leader
            .catalog
            .nodes()
            .await?
            .iter()
            .any(|node| (node.row.disk, node.row.duty) == (peer.disk, Duty::Released))
        {
            return Ok(());
        }
        collector::delete(leader, peer, page, leader.catalog.revision().await?).await?;
    }
    Ok(leader.catalog.set_duty(peer.disk, &[Duty::Released], Duty::Active).await?)
}
