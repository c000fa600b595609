//! Rebuilds the catalog from the records and column files on the nodes.
//!
//! It reads the nodes, plans, commits, and then reports what the catalog and the nodes show. It only
//! ever adds to the catalog, so it can be run again when more nodes are there. A catalog that cannot
//! be trusted is emptied, but not before the plan stands.

mod afresh;
mod finds;
mod plan;
mod report;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use afresh::Survivors;
use finds::Finds;
use futures::{StreamExt, TryStreamExt, stream};
use plan::{Known, Plan, plan, recovered_name};
use regrow_catalog::rows::{Change, Record, RecordEntry, Subject};
use regrow_catalog::{Catalog, File, Rank};
use regrow_proto::RecoverResponse;
use regrow_segment::Peer;
use regrow_types::{DiskId, RecordId};

use crate::context::Context;
use crate::decide::placement::Zones;
use crate::error::{Error, Result};
use crate::files::inventory;
use crate::files::remote::Remote;
use crate::listing;
use crate::records::{self, Settler};

const AT_ONCE: usize = 64;
const INVENTORIES_AT_ONCE: usize = 16;
const ADMISSION_TIME: Duration = Duration::from_secs(20);

struct Recovery<'a> {
    context: &'a Context,
    peers: Vec<Arc<Peer>>,
    /// The disks that could not be read to their end, and why.
    failures: BTreeMap<DiskId, String>,
}

/// `from_strays` also restores what a trusted catalog has set aside.
pub async fn recover(context: &Context, from_strays: bool) -> Result<RecoverResponse> {
    context.warm_up().await;
    context.refresh().await?;
    let survivors = match context.recovery_reason() {
        Some(_) => Some(Survivors::gather(context).await?),
        None => None,
    };
    let view = context.members.view();
    let peers = match &survivors {
        Some(survivors) => survivors.nodes.iter().map(|(_, heartbeat)| heartbeat.peer()).collect(),
        None => view.peers.values().cloned().collect(),
    };
    let mut recovery = Recovery { context, peers, failures: BTreeMap::new() };
    let unreadable: Vec<_> = match &survivors {
        Some(survivors) => survivors.unreadable().collect(),
        None => view
            .roster
            .nodes()
            .filter(|node| node.state.answers() && !node.state.serves())
            .map(|node| (node.disk, view.absence(node)))
            .collect(),
    };
    recovery.failures.extend(unreadable);
    if survivors.is_none() {
        recovery.take_inventories().await;
    }
    let mut readable = recovery.peers.clone();
    readable.retain(|peer| !recovery.failures.contains_key(&peer.disk));
    let mut finds = Finds::gather(&context.links, &readable).await?;
    recovery.failures.append(&mut finds.failures);
    if recovery.read_disks().is_empty() {
        return Err(recovery
            .failures
            .into_values()
            .next()
            .map_or_else(no_nodes, Error::Unavailable));
    }

    let plan = match survivors {
        Some(survivors) => recovery.restore_afresh(&survivors, &finds, from_strays).await?,
        None => recovery.restore_missing(&finds, from_strays).await?,
    };
    let damaged_files = finds.damaged_files;
    drop(finds);
    recovery.take_inventories().await;
    recovery.drop_second_names().await?;
    let settler = Settler { context, catalog: &context.catalog, written_off: &BTreeSet::new() };
    settler.settle_all(context.catalog.revision().await?).await?;

    let report = RecoverResponse { damaged_files, ..recovery.report(&plan).await? };
    tracing::info!(
        pools = report.pools,
        objects = report.objects,
        lost = report.objects_lost,
        "recovered"
    );
    Ok(report)
}

fn no_nodes() -> Error {
    Error::Unavailable("no node is in touch with this coordinator. Start the nodes, and run `regrow recover` again".to_owned())
}

impl Recovery<'_> {
    fn read_disks(&self) -> Vec<DiskId> {
        self.peers
            .iter()
            .map(|peer| peer.disk)
            .filter(|disk| !self.failures.contains_key(disk))
            .collect()
    }

    async fn take_inventories(&mut self) {
        let context = self.context;
        let nodes = &Remote { context, epoch: context.standing().term.epoch };
        let take =
            |disk| async move { (disk, inventory::take(&context.catalog, nodes, disk).await) };
        let mut outcomes =
            stream::iter(self.read_disks()).map(take).buffer_unordered(INVENTORIES_AT_ONCE);
        while let Some((disk, outcome)) = outcomes.next().await {
            self.failures.extend(outcome.err().map(|error| (disk, error.to_string())));
        }
    }

    async fn restore_afresh(
        &self,
        survivors: &Survivors,
        finds: &Finds,
        from_strays: bool,
    ) -> Result<Plan> {
        let context = self.context;
        let credible = finds.records.keys().copied().filter(|_| from_strays).collect();
        let plan = plan(finds, &Known { credible, from_strays, ..Known::default() });
        plan.codes.values().try_for_each(|code| context.codecs.get(code).map(drop))?;

        let catalog = survivors.adopt(context).await?;
        self.commit(&catalog, finds, &plan).await?;
        // Each stays so until an inventory finds nothing on it that the catalog cannot explain.
        for peer in &self.peers {
            catalog.set_unread(peer.disk, true).await?;
        }
        catalog.finish_recovery().await?;
        context.refresh().await?;
        context.members.clear_visitors();
        // The nodes are admitted at their next heartbeat.
        let deadline = Instant::now() + ADMISSION_TIME;
        let is_admitted = |disk: &DiskId| {
            let view = context.members.view();
            view.peers.contains_key(disk) || view.rows.get(disk).is_some_and(|row| row.replaced)
        };
        while !self.read_disks().iter().all(is_admitted) && Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Ok(plan)
    }

    async fn restore_missing(&self, finds: &Finds, from_strays: bool) -> Result<Plan> {
        let catalog = &self.context.catalog;
        let mut known = Known {
            trusted: true,
            from_strays,
            credible: self.credible_strays(from_strays).await?,
            lost: self.lost_versions().await?.into_iter().collect(),
            pools: catalog.pools().await?,
            ..Known::default()
        };
        let look_up = |record: Record| async move {
            let is_known = catalog.record(record.id).await?.is_some();
            let current =
                if is_known { None } else { catalog.current_record(&record.subject).await? };
            Ok::<_, Error>((is_known.then_some(record.id), current))
        };
        let ids: Vec<RecordId> = finds.records.keys().copied().collect();
        let mut lookups = stream::iter(ids)
            .map(|id| look_up(finds.records[&id].record.clone()))
            .buffer_unordered(AT_ONCE);
        while let Some((id, current)) = lookups.try_next().await? {
            known.records.extend(id);
            known.current.extend(current.map(|entry| (entry.record.subject.clone(), entry.record)));
        }
        let plan = plan(finds, &known);
        self.commit(catalog, finds, &plan).await?;

        self.context.refresh().await?;
        Ok(plan)
    }

    /// The versions that have a stray file on a disk that is marked unread, or on `any` disk.
    /// A record that was deleted while the nodes were read has none, and so stays deleted.
    async fn credible_strays(&self, any: bool) -> Result<HashSet<RecordId>> {
        let catalog = &self.context.catalog;
        let mut credible = HashSet::new();
        for peer in &self.peers {
            if any || catalog.is_unread(peer.disk).await? {
                let mut strays = listing::strays(catalog, peer.disk);
                while let Some((file, _)) = strays.try_next().await? {
                    credible.insert(match file {
                        File::Column(column) => column.segment.version(),
                        File::Record(id) => id,
                    });
                }
            }
        }
        Ok(credible)
    }

    async fn commit(&self, catalog: &Catalog, finds: &Finds, plan: &Plan) -> Result<()> {
        let context = self.context;
        for pool in &plan.nameless {
            let record = Record {
                id: RecordId::random(),
                revision: catalog.revision().await?,
                copies: context.codecs.get(&pool.code)?.code.r() as u8 + 1,
                subject: Subject::Pool(recovered_name(pool.id)),
                change: Change::Pool { id: pool.id, code: pool.code.clone() },
            };
            let entry = RecordEntry { record, holders: BTreeMap::new(), durable: false };
            catalog.restore_record(&entry, Rank::Latest { partial: false }).await?;
        }
        let roster = &context.members.view().roster;

        let restore = |position: usize| async move {
            for (id, rank) in &plan.histories[position] {
                let found = &finds.records[id];
                for mut segment in plan.segments(finds, &found.record, &context.codecs)? {
                    segment.crowded = Zones::of_segment(roster, &segment).is_crowded();
                    catalog.restore_segment(&segment).await?;
                }
                catalog.restore_record(&found.entry(), *rank).await?;
            }
            Ok(())
        };
        stream::iter(0..plan.histories.len())
            .map(Ok)
            .try_for_each_concurrent(AT_ONCE, restore)
            .await
    }

    /// A pool whose own name has been found no longer needs the one that a recovery gave it.
    async fn drop_second_names(&self) -> Result<()> {
        let context = self.context;
        let pools = context.catalog.pools().await?;
        for pool in &pools {
            let has_other_name =
                pools.iter().any(|other| other.id == pool.id && other.name != pool.name);
            if has_other_name && pool.name == recovered_name(pool.id) {
                let tombstone = records::new_record(
                    context,
                    pool,
                    Subject::Pool(pool.name.clone()),
                    Change::Tombstone,
                )?;
                // It gets its holders when the records are settled.
                context
                    .catalog
                    .delete_object(&regrow_catalog::Commit {
                        record: tombstone,
                        holders: Vec::new(),
                    })
                    .await?;
            }
        }
        context.refresh().await
    }
}
