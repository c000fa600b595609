//! The third step of a recovery: carries the plan into the catalog.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use regrow_catalog::rows::{Change, Record, RecordEntry, Subject};
use regrow_catalog::{Catalog, File, Rank};
use regrow_cluster::placement::Zones;
use regrow_cluster::{Error, Result, listing};
use regrow_objects::records;
use regrow_types::{DiskId, RecordId};
use tokio::time::Instant;

use super::afresh::Survivors;
use super::plan::{Known, Plan, plan, recovered_name};
use super::scan::Scan;
use super::sources::Recovery;

const AT_ONCE: usize = 64;
const ADMISSION_TIME: Duration = Duration::from_secs(20);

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
            strays: self.stray_versions(true).await?,
            credible: self.stray_versions(from_strays).await?,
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
        let ids: Vec<RecordId> = scan.records.keys().copied().collect();
        let mut lookups = stream::iter(ids)
            .map(|id| look_up(scan.records[&id].record.clone()))
            .buffer_unordered(AT_ONCE);
        while let Some((id, current)) = lookups.try_next().await? {
            known.records.extend(id);
            known.current.extend(current.map(|entry| (entry.record.subject.clone(), entry.record)));
        }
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
                copies: cluster.codecs.get(code)?.code.r() as u8 + 1,
                subject: Subject::Pool(recovered_name(id)),
                change: Change::Pool { id, code: code.clone() },
            };
            let entry = RecordEntry { record, holders: BTreeMap::new(), durable: false };
            catalog.restore_record(&entry, Rank::Latest { partial: false }).await?;
        }
        let roster = &cluster.view().roster;

        let restore = |position: usize| async move {
            for (id, rank) in &plan.histories[position] {
                let found = &scan.records[id];
                for mut segment in plan.segments(scan, &found.record, &cluster.codecs)? {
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
