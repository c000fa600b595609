//! The third step of a recovery: carries the plan into the catalog.

use std::collections::{BTreeMap, HashSet};
use std::future::ready;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use regrow_catalog::rows::{Change, Pack, PackState, Record, RecordEntry, Subject};
use regrow_catalog::{Catalog, File, Rank};
use regrow_cluster::placement::Zones;
use regrow_cluster::{Error, Result, listing};
use regrow_objects::records;
use regrow_types::{DiskId, RecordId};
use tokio::time::Instant;

use super::afresh::Survivors;
use super::claims::{Current, Known};
use super::plan::{PackPlan, Plan, plan, recovered_name};
use super::scan::Scan;
use super::sources::Recovery;
use crate::survey;

const AT_ONCE: usize = 64;
const ADMISSION_TIME: Duration = Duration::from_secs(20);

async fn for_each<F: Future<Output = Result<()>>>(
    count: usize,
    step: impl Fn(usize) -> F,
) -> Result<()> {
    stream::iter(0..count).map(Ok).try_for_each_concurrent(AT_ONCE, step).await
}

impl Recovery<'_> {
    pub async fn restore_afresh(
        &self,
        survivors: &Survivors,
        scan: &Scan,
        from_strays: bool,
    ) -> Result<Plan> {
        let cluster = self.cluster;
        let credible = scan.records.keys().copied().filter(|_| from_strays).collect();
        let plan = plan(scan, &Known { credible, from_strays, ..Known::default() });
        plan.codes.values().try_for_each(|code| cluster.codecs.get(code).map(drop))?;

        let catalog = survivors.adopt(cluster).await?;
        self.commit(&catalog, scan, &plan).await?;
        // Each stays so until an inventory finds nothing on it that the catalog cannot explain.
        for peer in &self.peers {
            catalog.set_unread(peer.disk, true).await?;
        }
        catalog.finish_recovery().await?;
        cluster.refresh().await?;
        cluster.tracker.clear_applicants();
        // The nodes are admitted at their next heartbeat.
        let deadline = Instant::now() + ADMISSION_TIME;
        let is_admitted = |disk: &DiskId| {
            let view = cluster.view();
            view.peers.contains_key(disk) || view.rows.get(disk).is_some_and(|row| row.replaced)
        };
        while !self.read_disks().iter().all(is_admitted) && Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Ok(plan)
    }

    pub async fn restore_missing(&self, scan: &Scan, from_strays: bool) -> Result<Plan> {
        let catalog = &self.cluster.catalog;
        let mut known = Known {
            trusted: true,
            from_strays,
            credible: self.stray_versions(from_strays).await?,
            lost: survey::lost_versions(self.cluster).await?.into_iter().collect(),
            pools: catalog.pools().await?,
            ..Known::default()
        };
        let is_held =
            |(id, pack): (RecordId, Pack)| ready(Ok((pack.state == PackState::Held).then_some(id)));
        known.held = listing::packs(catalog).try_filter_map(is_held).try_collect().await?;
        let held = &known.held;
        let look_up = |id: RecordId| async move {
            let record = &scan.records[&id].record;
            let is_known = match record.listing() {
                Some(_) if held.contains(&record.owner()) => false,
                Some(_) if catalog.is_retired(record.owner()).await? => true,
                _ => catalog.record(id).await?.is_some(),
            };
            let mut currents = Vec::new();
            for subject in if is_known { Vec::new() } else { record.subjects() } {
                let Some(entry) = catalog.current_record(&subject).await? else { continue };
                let mut changes =
                    entry.record.subjects().into_iter().zip(Current::all_of(&entry.record));
                currents.extend(changes.find(|(other, _)| *other == subject));
            }
            Ok::<_, Error>((is_known.then_some(id), currents))
        };
        let ids: Vec<RecordId> = scan.records.keys().copied().collect();
        let mut lookups = stream::iter(ids).map(look_up).buffer_unordered(AT_ONCE);
        while let Some((id, currents)) = lookups.try_next().await? {
            known.records.extend(id);
            known.current.extend(currents);
        }
        drop(lookups);
        let plan = plan(scan, &known);
        self.commit(catalog, scan, &plan).await?;

        self.cluster.refresh().await?;
        Ok(plan)
    }

    /// The versions that have a stray file on a disk that is marked unread, or on `any` disk.
    /// A record that was deleted while the nodes were read has none, and so stays deleted.
    async fn stray_versions(&self, any: bool) -> Result<HashSet<RecordId>> {
        let catalog = &self.cluster.catalog;
        let mut versions = HashSet::new();
        for peer in &self.peers {
            if any || catalog.is_unread(peer.disk).await? {
                let mut strays = listing::strays(catalog, peer.disk);
                while let Some((file, _)) = strays.try_next().await? {
                    versions.insert(match file {
                        File::Column(column) => column.segment.version(),
                        File::Record(id) => id,
                    });
                }
            }
        }
        Ok(versions)
    }

    async fn commit(&self, catalog: &Catalog, scan: &Scan, plan: &Plan) -> Result<()> {
        let cluster = self.cluster;
        for &id in &plan.nameless {
            let code = &plan.codes[&id];
            let record = Record {
                id: RecordId(cluster.new_id()),
                revision: catalog.revision().await?,
                copies: records::copies_for(cluster.codecs.get(code)?.code.r()),
                subject: Subject::Pool(recovered_name(id)),
                change: Change::Pool { id, code: code.clone() },
            };
            let entry = RecordEntry { record, holders: BTreeMap::new(), durable: false };
            catalog.restore_record(&entry, Rank::Latest { partial: false }).await?;
        }
        if !plan.packs.is_empty() {
            catalog.allow_packs().await?;
        }
        let roster = &cluster.view().roster;
        let restore_segments = |id: RecordId| async move {
            for mut segment in plan.segments(scan, &scan.records[&id].record, &cluster.codecs)? {
                segment.crowded = Zones::of_segment(roster, &segment).is_crowded();
                catalog.restore_segment(&segment).await?;
            }
            Ok::<_, Error>(())
        };
        let restore_pack = |position: usize| async move {
            for (id, ranks) in &plan.packs[position].records {
                restore_segments(*id).await?;
                catalog.restore_listing(&scan.records[id].entry(), ranks).await?;
            }
            Ok(())
        };
        let restore_history = |position: usize| async move {
            for (id, rank) in &plan.histories[position] {
                restore_segments(*id).await?;
                catalog.restore_record(&scan.records[id].entry(), *rank).await?;
            }
            Ok(())
        };
        let close_pack = |position: usize| async move {
            let PackPlan { id, may_close, .. } = plan.packs[position];
            if may_close {
                catalog.close_pack(id).await?;
            }
            Ok(())
        };
        for_each(plan.packs.len(), restore_pack).await?;
        for_each(plan.histories.len(), restore_history).await?;
        let restore_tags = |position: usize| async move {
            Ok(catalog.restore_tags(&scan.records[&plan.tags[position]].entry()).await?)
        };
        for_each(plan.tags.len(), restore_tags).await?;
        // Last, since a pack may be collected once it is closed.
        for_each(plan.packs.len(), close_pack).await
    }

    /// A pool whose own name has been found no longer needs the one that a recovery gave it.
    pub async fn drop_second_names(&self) -> Result<()> {
        let cluster = self.cluster;
        let pools = cluster.catalog.pools().await?;
        for pool in &pools {
            let has_other_name =
                pools.iter().any(|other| other.id == pool.id && other.name != pool.name);
            if has_other_name && pool.name == recovered_name(pool.id) {
                let tombstone = records::new_record(
                    cluster,
                    pool,
                    Subject::Pool(pool.name.clone()),
                    Change::Tombstone,
                )?;
                // It gets its holders when the records are replicated.
                cluster
                    .catalog
                    .delete_object(&regrow_catalog::Commit {
                        record: tombstone,
                        holders: Vec::new(),
                    })
                    .await?;
            }
        }
        cluster.refresh().await
    }
}
