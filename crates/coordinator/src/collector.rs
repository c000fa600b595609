//! Gives space back. It deletes only what the catalog lists as trash.

use std::time::{Duration, Instant};

use futures::future::ready;
use futures::{StreamExt, TryStreamExt, stream};
use regrow_catalog::rows::Duty;
use regrow_catalog::{File, Revision};
use regrow_proto::DeleteFilesRequest;
use regrow_segment::Peer;
use regrow_types::DiskId;

use crate::decide::garbage::{Ages, Disposal, disposal, is_due, is_unread};
use crate::error::{Error, Result};
use crate::leader::{Leader, Rounds};
use crate::listing::{self, node_failed, paged};

const DELETE_TIMEOUT: Duration = Duration::from_secs(120);
const AT_ONCE: usize = 16;

pub async fn collect(leader: Leader) {
    let (mut rounds, mut ages) =
        (Rounds::new("collecting garbage"), Ages::new(leader.context.config.delete_grace));
    let started = Instant::now();
    loop {
        rounds.rest(round(&leader, &mut ages, started).await).await;
    }
}

async fn round(leader: &Leader, ages: &mut Ages, started: Instant) -> Result<()> {
    let catalog = &leader.catalog;
    let ripe = ages.ripe(catalog.revision().await?, started.elapsed());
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
    .await?;

    let view = leader.context.members.view();
    let disks: Vec<_> =
        view.roster.nodes().map(|node| (node.disk, node.duty, disposal(node))).collect();
    let emptying = stream::iter(disks).map(|(disk, duty, disposal)| {
        let peer = view.peers.get(&disk);
        async move {
            match disposal {
                Disposal::Drop => empty_trash(leader, disk, None).await,
                Disposal::Delete if peer.is_some() => empty_trash(leader, disk, peer).await,
                Disposal::Release if catalog.holds_nothing(disk).await? => {
                    Ok(catalog.set_duty(disk, &[duty], Duty::Released).await?)
                }
                _ => Ok(()),
            }
        }
    });
    // One node's failure must not hold up the others.
    let outcomes: Vec<Result<()>> = emptying.buffer_unordered(AT_ONCE).collect().await;

    let tombstones = paged(
        |after: Option<_>| async move { catalog.tombstones(after.as_ref()).await },
        Clone::clone,
    );
    tombstones
        .try_for_each_concurrent(AT_ONCE, |subject| async move {
            Ok(catalog.collect_tombstone(&subject).await?)
        })
        .await?;
    outcomes.into_iter().collect()
}

async fn empty_trash(
    leader: &Leader,
    disk: DiskId,
    peer: Option<&std::sync::Arc<Peer>>,
) -> Result<()> {
    let mut after = None;
    loop {
        // Read first: an entry above it might yet be undone by a power cut.
        let synced = leader.catalog.revision().await?;
        let mut page = leader.catalog.trash(disk, after).await?;
        let Some(last) = page.last() else { return Ok(()) };
        after = Some(last.file);
        page.retain(|entry| is_due(&entry.trash, synced, leader.term.epoch));
        if let Some(peer) = peer.filter(|_| !page.is_empty()) {
            delete(leader, peer, page.iter().map(|entry| entry.file), synced).await?;
        }
        leader.catalog.clear_trash(disk, &page).await?;
    }
}

pub async fn delete(
    leader: &Leader,
    peer: &Peer,
    files: impl IntoIterator<Item = File>,
    revision: Revision,
) -> std::result::Result<(), Error> {
    let mut request = DeleteFilesRequest {
        disk: peer.disk.0.to_vec(),
        fence: Some(leader.fence(revision).into()),
        ..Default::default()
    };
    for file in files {
        match file {
            File::Column(id) => request.columns.push(id.into()),
            File::Record(id) => request.records.push(id.0.to_vec()),
        }
    }
    let call = async { leader.context.links.client(peer)?.delete_files(request).await };
    peer.wait(DELETE_TIMEOUT, call).await.map(drop).map_err(|failure| node_failed(peer, failure))
}
