//! The third step of a recovery: carries the plan into the catalog.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use regrow_catalog::model::{Entry, PoolSettings, Slot, Value};
use regrow_catalog::rows::Kept;
use regrow_catalog::{Awaited, Catalog, Change, Commit, Condition, Outcome, Right};
use regrow_cluster::Result;
use regrow_cluster::placement::Zones;
use regrow_objects::records::copies_for;
use regrow_types::{DiskId, RecordId};
use tokio::time::Instant;

use super::afresh::Survivors;
use super::known;
use super::plan::{Plan, plan, recovered_name, recovered_protection};
use super::scan::Scan;
use super::sources::Recovery;

const AT_ONCE: usize = 64;
const ADMISSION_TIME: Duration = Duration::from_secs(20);

async fn for_each<F: Future<Output = Result<()>>>(
    count: usize,
    step: impl Fn(usize) -> F,
) -> Result<()> {
    stream::iter(0..count).map(Ok).try_for_each_concurrent(AT_ONCE, step).await
}

fn is_part(entry: &Entry) -> bool {
    matches!(entry.slot, Slot::Part(..))
}

impl Recovery<'_> {
    pub async fn restore_afresh(
        &self,
        survivors: &Survivors,
        scan: &mut Scan,
        from_strays: bool,
    ) -> Result<Plan> {
        let cluster = self.cluster;
        scan.fill_in_codes();
        let plan = plan(scan, &known::nothing(scan, from_strays));
        let codes = plan.blobs.values().map(|(blob, _)| &blob.code).chain(plan.nameless.values());
        let mut codes = codes.chain(scan.pool_entries().map(|(_, pool)| &pool.code));
        codes.try_for_each(|code| cluster.codecs.get(code).map(drop))?;

        let catalog = survivors.adopt(cluster).await?;
        let awaited =
            plan.members.clone().unwrap_or(Awaited { is_incomplete: true, ..Awaited::default() });
        self.carry_out(&catalog, scan, &plan, awaited).await?;
        // Each stays so until an inventory finds nothing on it that the catalog cannot explain.
        for peer in &self.peers {
            catalog.set_unexplained(peer.disk).await?;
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

    pub async fn restore_missing(&self, scan: &mut Scan, from_strays: bool) -> Result<Plan> {
        let catalog = &self.cluster.catalog;
        let known = self.known(scan, from_strays).await?;
        let plan = plan(scan, &known);
        let mut awaited = catalog.awaited().await?;
        if awaited.is_incomplete
            && let Some(members) = scan.complete_members()
        {
            awaited.disks.extend(members.disks.clone());
            awaited.is_incomplete = false;
            // At once: the record with this list is superseded, and may go before another recovery reads it.
            catalog.set_awaited(&awaited).await?;
        }
        self.carry_out(catalog, scan, &plan, awaited).await?;
        self.cluster.refresh().await?;
        Ok(plan)
    }

    /// `awaited` are the disks that no earlier recovery has read.
    async fn carry_out(
        &self,
        catalog: &Catalog,
        scan: &Scan,
        plan: &Plan,
        mut awaited: Awaited,
    ) -> Result<()> {
        let cluster = self.cluster;
        for (&id, code) in &plan.nameless {
            let first_code = scan.first_code(id).unwrap_or(code).clone();
            let settings = PoolSettings {
                id,
                code: code.clone(),
                first_code,
                created_unix_ms: 0,
                protection: recovered_protection(scan, id),
                ..PoolSettings::default()
            };
            let entry = Entry::new(Slot::Pool(recovered_name(id)), Value::Pool(settings));
            self.commit(catalog, Change::new(entry, Condition::Absent), copies_for(cluster, code)?)
                .await?;
        }
        let can_be_explained = awaited.is_incomplete && scan.predates_sharing();
        self.restore_blobs(
            catalog,
            scan,
            plan,
            if can_be_explained { Kept::UntilExplained } else { Kept::ForAwaitedDisks },
        )
        .await?;
        // A part counts only once its upload does.
        for of_parts in [false, true] {
            self.restore_entries(catalog, scan, plan, of_parts).await?;
        }

        catalog.sum_usage().await?;
        catalog.restart_sweeps().await?;

        self.read_disks().iter().for_each(|disk| drop(awaited.disks.remove(disk)));
        catalog.set_awaited(&awaited).await?;
        // With fewer disks away than a record has copies, every acknowledged one has been seen.
        let has_seen_all =
            !awaited.is_incomplete && awaited.disks.len() < scan.fewest_copies().into();
        // But a record may have lost copies, so bytes that nothing explains wait for the last file.
        let has_read_all = awaited.disks.is_empty() && scan.damaged_files == 0;
        let explained = scan.explained_blobs();
        let may_go = |blob, reason| match reason {
            Kept::ForAwaitedDisks => has_seen_all && (has_read_all || explained.contains(&blob)),
            Kept::UntilExplained => explained.contains(&blob),
        };
        Ok(catalog.release_kept(may_go).await?)
    }

    async fn restore_blobs(
        &self,
        catalog: &Catalog,
        scan: &Scan,
        plan: &Plan,
        reason: Kept,
    ) -> Result<()> {
        let roster = &self.cluster.view().roster;
        let blobs = &Vec::from_iter(plan.blobs.values());
        let restore = |position: usize| async move {
            let (blob, segments) = blobs[position];
            catalog.keep_blob(blob, reason).await?;
            for &id in segments {
                let mut segment = scan.segment(blob, id, &self.cluster.codecs)?;
                segment.crowded = Zones::of_segment(roster, &segment).is_crowded();
                catalog.restore_segment(&segment).await?;
            }
            Ok(())
        };
        for_each(blobs.len(), restore).await
    }

    /// Merged entries come first, since those that they were made of are then handed to the collector.
    async fn restore_entries(
        &self,
        catalog: &Catalog,
        scan: &Scan,
        plan: &Plan,
        of_parts: bool,
    ) -> Result<()> {
        let merge = |position: usize| async move {
            let (change, copies) = &plan.merges[position];
            let is_due = is_part(&change.entries[0]) == of_parts;
            if is_due && self.commit(catalog, change.clone(), *copies).await? == Outcome::Outdated {
                return Err(regrow_catalog::Error::Contended.into());
            }
            Ok(())
        };
        for_each(plan.merges.len(), merge).await?;
        let restore = |position: usize| async move {
            let (id, chosen) = &plan.records[position];
            let found = &scan.records[id];
            if found.record.entries.iter().any(is_part) == of_parts {
                catalog.restore(&found.record, &found.state(), chosen).await?;
            }
            Ok(())
        };
        for_each(plan.records.len(), restore).await
    }

    /// The record gets its holders when the records are replicated.
    async fn commit(&self, catalog: &Catalog, change: Change, copies: u8) -> Result<Outcome> {
        let record = RecordId(self.cluster.new_id());
        let changes = [change.by(Right::Restore)];
        let commit = Commit::without_holders(record, copies, &changes);
        Ok(catalog.commit(&commit).await?.outcomes.remove(0)?)
    }

    /// A pool whose own name has been found no longer needs the one that a recovery gave it.
    pub async fn drop_second_names(&self) -> Result<()> {
        let cluster = self.cluster;
        let pools = cluster.catalog.pools().await?;
        for pool in &pools {
            let has_other_name =
                pools.iter().any(|other| other.id == pool.id && other.name != pool.name);
            if has_other_name && pool.name == recovered_name(pool.id) {
                let change =
                    Change::new(Entry::tombstone(Slot::Pool(pool.name.clone())), Condition::Exists);
                self.commit(&cluster.catalog, change, copies_for(cluster, &pool.code)?).await?;
            }
        }
        cluster.refresh().await
    }
}
