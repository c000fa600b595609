//! Works out how far each record that was found is believed, and what the catalog has against it.

use std::collections::{BTreeSet, HashMap};

use futures::{StreamExt, TryStreamExt, stream};
use regrow_catalog::model::{Entry, Ranges, Record, Slot, Value};
use regrow_catalog::{File, Placed};
use regrow_cluster::{Error, Result, listing};
use regrow_types::RecordId;

use super::claims::{Known, Standing};
use super::scan::Scan;
use super::sources::Recovery;
use crate::{lost, survey};

const AT_ONCE: usize = 64;

/// For a catalog that cannot be trusted.
pub fn nothing(scan: &Scan, from_strays: bool) -> Known {
    let set_aside = if from_strays { Standing::Doubtful } else { Standing::SetAside };
    let standing = |is_plain| if is_plain { Standing::Believed } else { set_aside };
    let standings = scan.records.iter().map(|(id, found)| (*id, standing(found.is_plain())));
    Known { standings: standings.collect(), ..Known::default() }
}

impl Recovery<'_> {
    pub async fn known(&self, scan: &mut Scan, from_strays: bool) -> Result<Known> {
        let catalog = &self.cluster.catalog;
        let mut known = Known {
            lost: survey::lost_segments(self.cluster).await?,
            pools: catalog.pools().await?,
            ..Known::default()
        };
        known.superseded.extend(catalog.superseded().await?.into_iter().map(|(place, _)| place));
        for pool in &known.pools {
            if let Some(Value::Pool(settings)) =
                catalog.entry_at(pool.place).await?.map(|it| it.value)
            {
                scan.assume_first_code(pool.id, settings.first_code);
            }
        }
        scan.fill_in_codes();

        let mut strays = self.stray_records(scan, from_strays).await?;
        let reads = scan
            .records
            .keys()
            .map(|&id| async move { catalog.record_state(id).await.map(|state| (id, state)) });
        let mut states = stream::iter(reads.collect::<Vec<_>>()).buffered(AT_ONCE);
        let mut slots = BTreeSet::new();
        while let Some((id, state)) = states.try_next().await? {
            let standing = match state {
                Some(state) if state.unweighed > 0 => Standing::Believed,
                Some(_) => Standing::InCatalog,
                None => strays.remove(&id).unwrap_or(Standing::Collected),
            };
            if matches!(standing, Standing::Believed | Standing::Doubtful) {
                for entry in &scan.records[&id].record.entries {
                    slots.insert(entry.slot.clone());
                    if let Slot::Part(upload, _) = &entry.slot {
                        slots.insert(Slot::Upload(upload.clone()));
                    }
                }
            }
            if standing == Standing::Doubtful
                && !from_strays
                && self.uses_live_blob(&scan.records[&id].record).await?
            {
                known.of_live_blobs.insert(id);
            }
            known.standings.insert(id, standing);
        }
        // An older place of a lost object may still be there.
        lost::visit(catalog, &known.lost, |placed| {
            if placed.entry.slot.version().is_some() {
                slots.insert(placed.entry.slot);
            }
            true
        })
        .await?;

        let look_up = |slot: Slot| async move {
            let Some(current) = catalog.current(&slot).await? else { return Ok(None) };
            let Some((entry, revision)) = catalog.dated_entry_at(current.place).await? else {
                return Err(Error::from(regrow_catalog::Error::Contended));
            };
            Ok(Some((slot, (Placed { place: current.place, entry }, revision))))
        };
        let mut lookups = stream::iter(slots).map(look_up).buffered(AT_ONCE);
        while let Some(current) = lookups.try_next().await? {
            known.current.extend(current);
        }
        Ok(known)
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
    /// deleted while the nodes were read is no stray, and so stays deleted.
    async fn stray_records(
        &self,
        scan: &Scan,
        from_strays: bool,
    ) -> Result<HashMap<RecordId, Standing>> {
        let catalog = &self.cluster.catalog;
        let awaited = catalog.awaited().await?;
        let mut standings = HashMap::new();
        for disk in self.peers.iter().map(|peer| peer.disk).collect::<Vec<_>>() {
            let is_unexplained = catalog.is_unexplained(disk).await?;
            let mut strays = listing::strays(catalog, disk);
            while (is_unexplained || from_strays)
                && let Some((file, _)) = strays.try_next().await?
            {
                let File::Record(id) = file else { continue };
                let is_plain = scan.records.get(&id).is_some_and(|found| found.is_plain());
                // No tombstone has been dropped while the disk was awaited, so whatever was deleted still has one.
                if is_plain && awaited.disks.contains_key(&disk) {
                    standings.insert(id, Standing::Believed);
                } else if is_plain || from_strays {
                    standings.entry(id).or_insert(Standing::Doubtful);
                }
            }
        }
        Ok(standings)
    }
}
