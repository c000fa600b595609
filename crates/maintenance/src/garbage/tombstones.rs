//! Drops each tombstone once no node can hold an older record of its key.

use regrow_catalog::Catalog;
use regrow_cluster::Result;
use tokio::time::Instant;

use crate::leader::Leader;
use crate::rounds::Rounds;

/// Tombstones wait until their packs are compacted, and so may be many. A round that drops none is
/// followed by a rest of this many times its length.
const REST_FACTOR: u32 = 10;

pub async fn collect_tombstones(leader: Leader) {
    let mut rounds = Rounds::new("collecting tombstones");
    loop {
        let started = Instant::now();
        let outcome = round(&leader.catalog).await;
        if let Ok(Round { tombstones: MANY.., has_dropped: false }) = outcome {
            tokio::time::sleep(REST_FACTOR * started.elapsed()).await;
        }
        rounds.rest(outcome.map(drop)).await;
    }
}

/// Fewer are looked at often, however slow the catalog is.
const MANY: usize = 1000;

#[derive(Default)]
struct Round {
    tombstones: usize,
    has_dropped: bool,
}

async fn round(catalog: &Catalog) -> Result<Round> {
    let mut after = None;
    while let Some(pack) = catalog.release_keys(after).await? {
        after = Some(pack);
    }
    let mut round = Round::default();
    let mut page = catalog.tombstones(None).await?;
    while let Some(last) = page.last() {
        round.tombstones += page.len();
        round.has_dropped |= catalog.collect_tombstones(&page).await?;
        page = catalog.tombstones(Some(last)).await?;
    }
    Ok(round)
}
