//! Moves entries to the blob that a rewrite has made, and out of records that list deleted objects.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use futures::future::try_join_all;
use regrow_catalog::Error::Contended;
use regrow_catalog::model::{Blob, Entry, Extent, join};
use regrow_catalog::rows::Relocation;
use regrow_catalog::{Catalog, Change, Placed};
use regrow_cluster::{Cluster, Result};
use regrow_objects::records::{Committer, Scope, copies_for};
use regrow_types::{BlobId, RecordId, VersionId};

/// How often it looks again for entries that were copied or changed while it moved the others.
const ROUNDS: usize = 20;
const RECORDS_AT_ONCE: usize = 32;

/// Where each byte of the sources is in the new blob.
struct Mapping {
    blob: Arc<Blob>,
    /// By the blob and the end of an old range: its start, and its new offset.
    ranges: BTreeMap<(BlobId, u64), (u64, u64)>,
}

impl Mapping {
    fn new(relocation: &Relocation) -> Self {
        let mut offset = 0;
        let mut ranges = BTreeMap::new();
        for (blob, range) in &relocation.sources {
            ranges.insert((*blob, range.end), (range.start, offset));
            offset += range.end - range.start;
        }
        Self { blob: Arc::new(relocation.blob.clone()), ranges }
    }

    /// What has moved of `range`, each with its new offset.
    fn moved(&self, blob: BlobId, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, u64)> {
        let following = self.ranges.range((blob, range.start + 1)..=(blob, u64::MAX));
        following.map_while(move |(&(_, end), &(start, offset))| {
            let share = start.max(range.start)..end.min(range.end);
            (!share.is_empty()).then(|| (share.clone(), offset + (share.start - start)))
        })
    }

    fn affects(&self, entry: &Entry) -> bool {
        entry
            .extents()
            .iter()
            .any(|extent| self.moved(extent.blob.id, extent.range()).next().is_some())
    }

    fn apply(&self, extents: &[Extent]) -> Vec<Extent> {
        let mut new = Vec::new();
        for extent in extents {
            let mut rest = extent.range();
            for (share, offset) in self.moved(extent.blob.id, extent.range()) {
                new.push(Extent::new(&extent.blob, rest.start..share.start));
                new.push(Extent {
                    blob: self.blob.clone(),
                    offset,
                    length: share.end - share.start,
                });
                rest.start = share.end;
            }
            new.push(Extent::new(&extent.blob, rest));
        }
        join(new)
    }
}

pub struct Mover<'a> {
    pub cluster: &'a Cluster,
    pub catalog: &'a Catalog,
    pub committer: &'a Committer,
}

impl Mover<'_> {
    /// Moves every entry that uses the sources of `relocation`, and ends it. Returns the objects
    /// that have moved.
    pub async fn relocate(&self, relocation: &Relocation) -> Result<Vec<VersionId>> {
        let mapping = &Mapping::new(relocation);
        let sources: BTreeSet<BlobId> = relocation.sources.iter().map(|(blob, _)| *blob).collect();
        let copies = copies_for(self.cluster, &relocation.blob.code)?;
        let mut moved = Vec::new();
        for _ in 0..ROUNDS {
            let is_linked = self.catalog.link_all().await?;
            let records = self.referrers(&sources).await?;
            let mut users = self
                .entries(&Vec::from_iter(records.clone()), |entry| mapping.affects(entry))
                .await?;
            // A change of tags may have taken an entry to a new record while these were read.
            if users.is_empty() && is_linked && self.referrers(&sources).await?.is_subset(&records)
            {
                return Ok(self
                    .catalog
                    .end_relocation(relocation.blob.id)
                    .await
                    .map(|()| moved)?);
            }
            for Placed { entry, .. } in &mut users {
                *entry = entry.clone().with_extents(mapping.apply(entry.extents()));
            }
            moved.extend(self.commit(users, copies).await?);
        }
        Err(Contended.into())
    }

    async fn referrers(&self, blobs: &BTreeSet<BlobId>) -> Result<BTreeSet<RecordId>> {
        let mut records = BTreeSet::new();
        for blobs in Vec::from_iter(blobs).chunks(RECORDS_AT_ONCE) {
            let references =
                try_join_all(blobs.iter().map(|&&blob| self.catalog.references(blob))).await?;
            records.extend(references.concat().into_iter().map(|(record, _)| record));
        }
        Ok(records)
    }

    /// Commits the entries that hold in `records` anew, so that those can go.
    pub async fn vacate(&self, records: &[RecordId], copies: u8) -> Result<Vec<VersionId>> {
        self.commit(self.entries(records, |_| true).await?, copies).await
    }

    async fn entries(
        &self,
        records: &[RecordId],
        wanted: impl Fn(&Entry) -> bool,
    ) -> Result<Vec<Placed>> {
        let mut entries = Vec::new();
        for records in records.chunks(RECORDS_AT_ONCE) {
            let reads =
                records.iter().map(|&record| self.catalog.entries_in_force(record, &wanted));
            entries.extend(try_join_all(reads.collect::<Vec<_>>()).await?.concat());
        }
        entries.sort_by(|a, b| a.entry.slot.cmp(&b.entry.slot));
        Ok(entries)
    }

    async fn commit(&self, entries: Vec<Placed>, copies: u8) -> Result<Vec<VersionId>> {
        let changes: Vec<_> =
            entries.into_iter().map(|it| Change::revision_of(it.place, it.entry)).collect();
        let mut objects = Vec::new();
        for (change, outcome) in
            changes.iter().zip(self.committer.commit(Scope::without_pool(copies), &changes).await)
        {
            let entry = &change.entries[0];
            if outcome?.is_made() && entry.slot.version().is_some() {
                objects
                    .extend(entry.version().filter(|it| !it.is_marker).map(|version| version.id));
            }
        }
        Ok(objects)
    }
}

#[cfg(test)]
mod tests {
    use regrow_types::PoolId;

    use super::*;

    #[test]
    fn moved_extents_name_the_same_bytes_in_the_same_order() {
        let mut random = fastrand::Rng::with_seed(21);
        let blob = |number| Blob {
            id: BlobId([number; 12]),
            pool: PoolId::default(),
            code: Vec::new(),
            bytes: 30,
            segment_bytes: 7,
        };
        let bytes = |extents: &[Extent]| {
            Vec::from_iter(extents.iter().flat_map(|it| it.range().map(|at| (it.blob.id, at))))
        };
        for _ in 0..2000 {
            let mut sources = Vec::new();
            for number in 0..2 {
                let mut cuts = [(); 4].map(|()| random.u64(..=30));
                cuts.sort();
                sources.extend(
                    [cuts[0]..cuts[1], cuts[2]..cuts[3]]
                        .map(|range| Extent::new(&blob(number).into(), range)),
                );
            }
            sources.retain(|source| source.length > 0);
            random.shuffle(&mut sources);
            let listed = sources.iter().map(|it| (it.blob.id, it.range())).collect();
            let mapping = Mapping::new(&Relocation { blob: blob(9), sources: listed });
            let mut draw = || {
                let start = random.u64(..30);
                Extent::new(&blob(random.u8(..3)).into(), start..random.u64(start + 1..=30))
            };
            let old = [draw(), draw(), draw()];
            let (copied, new) = (bytes(&sources), bytes(&mapping.apply(&old)));
            assert!(new.iter().all(|byte| !copied.contains(byte)), "a byte was left behind");
            let resolve = |(id, at): (BlobId, u64)| {
                if id == blob(9).id { copied[at as usize] } else { (id, at) }
            };
            assert!(new.into_iter().map(resolve).eq(bytes(&old)));
        }
    }
}
