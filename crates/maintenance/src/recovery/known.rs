//! Works out how far each record that was found is believed, and what the catalog has against it.

use std::collections::BTreeSet;

use futures::TryStreamExt;
use futures::future::try_join_all;
use regrow_catalog::model::{Entry, Ranges, Record, Slot, Value};
use regrow_catalog::{Awaited, File, Placed, Revision};
use regrow_cluster::{Result, listing};
use regrow_segment::slowly;

use super::claims::{Claims, Hearing, Known, Standing};
use super::scan::{FoundRecord, Scan};
use super::sources::Recovery;
use super::table::{Sorter, Table};
use crate::{lost, survey};

const AT_ONCE: usize = 64;

/// For a catalog that cannot be trusted.
pub fn claims_of_nodes(scan: &Scan, from_strays: bool) -> Result<Claims> {
    let set_aside = if from_strays { Standing::Doubtful } else { Standing::SetAside };
    let mut hearing = Hearing::new(scan);
    slowly(|| {
        scan.records().try_for_each(|found| {
            let found = found?;
            let standing = if found.is_plain() { Standing::Believed } else { set_aside };
            hearing.add_record(found, Known::only(standing))
        })
    })?;
    hearing.close()
}

impl Recovery<'_> {
    pub async fn claims(&self, scan: &mut Scan, from_strays: bool) -> Result<Claims> {
        let catalog = &self.cluster.catalog;
        let pools = catalog.pools().await?;
        for pool in &pools {
            if let Some(Value::Pool(settings)) =
                catalog.entry_at(pool.place).await?.map(|it| it.value)
            {
                scan.overview.assume_first_code(pool.id, settings.first_code);
            }
        }
        let mut hearing = Hearing::new(scan);
        hearing.pools = pools;
        hearing.lost = survey::lost_segments(self.cluster).await?;
        hearing.superseded.extend(catalog.superseded().await?.into_iter().map(|(place, _)| place));

        let awaited = catalog.awaited().await?;
        let hidden_copies = catalog.hidden_copies().await?;
        let strays = self.stray_records(scan, &awaited, from_strays).await?;
        let mut records = scan.records();
        loop {
            let page: Vec<_> = records.by_ref().take(AT_ONCE).collect::<Result<_>>()?;
            if page.is_empty() {
                break;
            }
            let reads = Vec::from_iter(
                page.iter().map(|it| self.known(it, &strays, hidden_copies, from_strays)),
            );
            let known = try_join_all(reads).await?;
            page.into_iter()
                .zip(known)
                .try_for_each(|(it, known)| hearing.add_record(it, known))?;
        }

        // An older place of a lost object may still be there.
        let mut slots = BTreeSet::new();
        lost::visit(catalog, &hearing.lost, |placed| {
            if placed.entry.slot.version().is_some() {
                slots.insert(placed.entry.slot);
            }
            true
        })
        .await?;
        for page in Vec::from_iter(slots).chunks(AT_ONCE) {
            for (placed, revision) in self.current(page).await? {
                hearing.add_current(placed, revision)?;
            }
        }
        hearing.close()
    }

    async fn known(
        &self,
        found: &FoundRecord,
        strays: &Table<bool>,
        hidden_copies: usize,
        from_strays: bool,
    ) -> Result<Known> {
        let record = &found.record;
        let state = self.cluster.catalog.record_state(record.id).await?;
        let is_awaited = if state.is_none() { strays.get(&record.id.0)?.pop() } else { None };
        let standing = match state {
            Some(state) if state.unweighed > 0 => Standing::Believed,
            Some(_) => Standing::InCatalog,
            None => match is_awaited {
                // No tombstone has been dropped while the disk was awaited, so whatever was deleted
                // meanwhile still has one. But if the earlier recoveries must have seen every live
                // record, this one is more likely from a backup of the disk.
                Some(true) if found.is_plain() && hidden_copies >= record.copies.into() => {
                    Standing::Believed
                }
                Some(_) if found.is_plain() || from_strays => Standing::Doubtful,
                _ => Standing::Collected,
            },
        };
        let mut known = Known::only(standing);
        known.is_unexpected = is_awaited == Some(false) && found.is_plain();
        if matches!(standing, Standing::Believed | Standing::Doubtful) {
            let mut slots = BTreeSet::new();
            for entry in &record.entries {
                slots.insert(entry.slot.clone());
                if let Slot::Part(upload, _) = &entry.slot {
                    slots.insert(Slot::Upload(upload.clone()));
                }
            }
            for current in self.current(&Vec::from_iter(slots)).await? {
                known.current.insert(current.0.entry.slot.clone(), current);
            }
        }
        known.uses_live_blob =
            standing == Standing::Doubtful && !from_strays && self.uses_live_blob(record).await?;
        Ok(known)
    }

    /// What holds for those of `slots` that the catalog has, with the revision of each one's record.
    async fn current(&self, slots: &[Slot]) -> Result<Vec<(Placed, Revision)>> {
        let catalog = &self.cluster.catalog;
        let look_up = |slot| async move {
            let Some(current) = catalog.current(slot).await? else { return Ok(None) };
            let Some((entry, revision)) = catalog.dated_entry_at(current.place).await? else {
                return Err(regrow_catalog::Error::Contended);
            };
            Ok(Some((Placed { place: current.place, entry }, revision)))
        };
        let found = try_join_all(Vec::from_iter(slots.iter().map(look_up))).await?;
        Ok(found.into_iter().flatten().collect())
    }

    /// A blob that is kept waits for such a record, unless other entries use the very same bytes.
    async fn uses_live_blob(&self, record: &Record) -> Result<bool> {
        let catalog = &self.cluster.catalog;
        for blob in record.blobs().into_keys() {
            let references = catalog.references(blob).await?;
            let used: Ranges = references.iter().flat_map(|(_, it)| it.ranges.iter()).collect();
            let mut extents = record.entries.iter().flat_map(Entry::extents);
            let is_shared = extents.any(|it| it.blob.id == blob && used.overlaps(it.range()));
            if is_shared || (!used.is_empty() && !catalog.is_kept(blob).await?) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The records that the catalog may lack only because it never heard of them. One that was
    /// deleted while the nodes were read is no stray, and so stays deleted. The last row of each
    /// says whether it is on an awaited disk.
    async fn stray_records(
        &self,
        scan: &Scan,
        awaited: &Awaited,
        from_strays: bool,
    ) -> Result<Table<bool>> {
        let catalog = &self.cluster.catalog;
        let mut records = Sorter::new(&scan.scratch);
        for disk in self.peers.iter().map(|peer| peer.disk).collect::<Vec<_>>() {
            let is_unexplained = catalog.is_unexplained(disk).await?;
            let is_awaited = awaited.disks.contains_key(&disk);
            let mut strays = listing::strays(catalog, disk);
            while (is_unexplained || from_strays)
                && let Some((file, _)) = strays.try_next().await?
            {
                if let File::Record(id) = file {
                    records.add(&id.0, &[is_awaited.into()], &is_awaited)?;
                }
            }
        }
        records.sort()
    }
}
