//! The third step of a recovery: carries the plan into the catalog.

use std::time::Duration;

use futures::TryStreamExt;
use futures::stream::FuturesUnordered;
use regrow_catalog::model::{Blob, Entry, PoolSettings, Slot, Value};
use regrow_catalog::rows::Kept;
use regrow_catalog::{Awaited, Catalog, Change, Commit, Condition, Outcome, Right};
use regrow_cluster::Result;
use regrow_cluster::placement::Zones;
use regrow_objects::records::copies_for;
use regrow_segment::slowly;
use regrow_types::{DiskId, RecordId, SegmentId};
use tokio::time::Instant;

use super::afresh::Survivors;
use super::known::claims_of_nodes;
use super::plan::{Plan, Remarks, Restoration, plan, recovered_name};
use super::scan::Scan;
use super::sources::Recovery;
use super::table::Rows;

const AT_ONCE: usize = 64;
const ADMISSION_TIME: Duration = Duration::from_secs(20);

async fn for_each<T, F: Future<Output = Result<()>>>(
    items: Rows<'_, T>,
    step: impl Fn(T) -> F,
) -> Result<()> {
    let mut running = FuturesUnordered::new();
    for item in items {
        if running.len() == AT_ONCE {
            running.try_next().await?;
        }
        running.push(step(item?));
    }
    running.try_collect().await
}

fn is_part(entry: &Entry) -> bool {
    matches!(entry.slot, Slot::Part(..))
}

impl Recovery<'_> {
    pub async fn restore_afresh(
        &self,
        survivors: &Survivors,
        scan: &Scan,
        from_strays: bool,
    ) -> Result<Remarks> {
        let cluster = self.cluster;
        let claims = claims_of_nodes(scan, from_strays)?;
        let plan = slowly(|| plan(scan, claims))?;
        let codes = plan.codes.iter().chain(plan.remarks.nameless.values());
        let mut codes = codes.chain(scan.overview.pools().map(|(_, pool)| &pool.code));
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
        Ok(plan.remarks)
    }

    pub async fn restore_missing(&self, scan: &mut Scan, from_strays: bool) -> Result<Remarks> {
        let catalog = &self.cluster.catalog;
        let mut claims = self.claims(scan, from_strays).await?;
        let mut listed = std::mem::take(&mut claims.unexpected_members).disks;
        let plan = slowly(|| plan(scan, claims))?;
        let mut awaited = catalog.awaited().await?;
        // A disk that the first recovery knew nothing of may name further ones.
        let view = self.cluster.view();
        listed.retain(|disk, _| !view.rows.contains_key(disk));
        awaited.disks.append(&mut listed);
        if awaited.is_incomplete
            && let Some(members) = scan.overview.complete_members()
        {
            awaited.disks.extend(members.disks.clone());
            awaited.is_incomplete = false;
            // At once: the record with this list is superseded, and may go before another recovery reads it.
            catalog.set_awaited(&awaited).await?;
        }
        self.carry_out(catalog, scan, &plan, awaited).await?;
        self.cluster.refresh().await?;
        Ok(plan.remarks)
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
        for (&id, code) in &plan.remarks.nameless {
            let first_code = scan.overview.first_code(id).unwrap_or(code).clone();
            let settings = PoolSettings {
                id,
                code: code.clone(),
                first_code,
                created_unix_ms: 0,
                protection: scan.overview.recovered_protection(id),
                ..PoolSettings::default()
            };
            let entry = Entry::new(Slot::Pool(recovered_name(id)), Value::Pool(settings));
            self.commit(catalog, Change::new(entry, Condition::Absent), copies_for(cluster, code)?)
                .await?;
        }
        let can_be_explained = awaited.is_incomplete && !scan.overview.may_share;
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
        let has_seen_all = catalog.hidden_copies().await? < scan.overview.fewest_copies().into();
        // But a record may have lost copies, so bytes that nothing explains wait for the last file.
        let has_read_all = awaited.disks.is_empty() && scan.damaged_files == 0;
        // A blob that cannot be looked up stays, and the next recovery looks again.
        let is_explained = |blob| scan.explains(blob).unwrap_or(false);
        let may_go = |blob, reason| match reason {
            Kept::ForAwaitedDisks => has_seen_all && (has_read_all || is_explained(blob)),
            Kept::UntilExplained => is_explained(blob),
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
        let restore = |segments: Vec<(SegmentId, Blob)>| async move {
            let blob = &segments[0].1;
            catalog.keep_blob(blob, reason).await?;
            for &(id, _) in &segments {
                let mut segment = scan.segment(blob, id, &self.cluster.codecs)?;
                segment.crowded = Zones::of_segment(roster, &segment).is_crowded();
                catalog.restore_segment(&segment).await?;
            }
            Ok(())
        };
        for_each(plan.segments.groups(), restore).await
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
        for_each(Box::new((0..plan.merges.len()).map(Ok)), merge).await?;
        let restore = |rows: Vec<Restoration>| async move {
            let Restoration { record, chosen, has_parts } = &rows[0];
            if *has_parts == of_parts
                && let Some(found) = scan.record(*record)?
            {
                catalog.restore(&found.record, &found.state(), chosen).await?;
            }
            Ok(())
        };
        for_each(plan.records.groups(), restore).await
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
