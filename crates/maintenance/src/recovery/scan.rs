//! The first step of a recovery: reads what the nodes hold. It changes nothing.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::{StreamExt, stream};
use regrow_catalog::model::{Blob, Entry, Extent, Members, PoolSettings, Ranges, Record, Value};
use regrow_catalog::rows::{Placement, RecordState, Segment};
use regrow_cluster::Result;
use regrow_cluster::listing::paged;
use regrow_segment::{Codecs, Listed, Nodes, Peer};
use regrow_types::{
    BlobId, ColumnId, DiskId, Geometry, PoolId, RecordId, SegmentDescription, SegmentId, limits,
};

use crate::files::{column_page, record_page, split_record};

const NODES_AT_ONCE: usize = 16;

#[derive(Debug)]
pub struct FoundRecord {
    pub record: Record,
    /// Each disk that has it, and whether that copy is plain rather than set aside.
    pub copies: BTreeMap<DiskId, bool>,
    /// Whether a copy is of a format in which no two objects shared bytes.
    pub predates_sharing: bool,
}

impl FoundRecord {
    pub fn is_plain(&self) -> bool {
        self.copies.values().any(|&plain| plain)
    }

    /// A copy that was set aside has to be written again.
    pub fn state(&self) -> RecordState {
        let durable =
            self.copies.values().filter(|&&plain| plain).count() >= self.record.copies.into();
        RecordState { holders: self.copies.clone(), durable, ..RecordState::new(&self.record, &[]) }
    }

    pub fn has_all_copies(&self) -> bool {
        self.copies.len() >= self.record.copies.into()
    }
}

#[derive(Debug, Clone, Copy)]
pub struct FoundColumn {
    pub disk: DiskId,
    pub id: ColumnId,
    pub damaged: bool,
}

#[derive(Debug, Default)]
pub struct FoundSegment {
    /// Its geometry and checksums, if an intact column told them.
    pub description: Option<(Geometry, Vec<u64>)>,
    pub columns: Vec<FoundColumn>,
}

#[derive(Debug, Default)]
pub struct Scan {
    pub records: BTreeMap<RecordId, FoundRecord>,
    /// Only those of the records that were found.
    pub segments: BTreeMap<SegmentId, FoundSegment>,
    /// A code of each pool, as its blobs or their columns tell it.
    pub codes: BTreeMap<PoolId, Vec<u8>>,
    /// The code that each pool was made with, for the blobs whose records leave it unsaid.
    first_codes: BTreeMap<PoolId, Vec<u8>>,
    /// Those that the records name.
    blobs: BTreeMap<BlobId, Arc<Blob>>,
    pub damaged_files: u64,
    /// The disks that could not be read to their end, and why.
    pub failures: BTreeMap<DiskId, String>,
}

impl Scan {
    /// Fails only on a record that a later release has written.
    pub async fn gather(nodes: &dyn Nodes, peers: &[Arc<Peer>]) -> Result<Self> {
        let mut scan = Self::default();
        let listings = peers.iter().map(|peer| {
            let records =
                paged(move |after| record_page(nodes, peer, after, true), |found| found.id);
            records.map(|found| (peer.disk, found)).boxed()
        });
        let mut records =
            stream::iter(listings.collect::<Vec<_>>()).flatten_unordered(NODES_AT_ONCE);
        while let Some((disk, found)) = records.next().await {
            match found {
                Ok(found) => scan.add_record(disk, found)?,
                Err(error) => drop(scan.failures.insert(disk, error.to_string())),
            }
        }
        let listings = peers.iter().map(|peer| {
            let columns =
                paged(move |after| column_page(nodes, peer, after, true), |found| found.id);
            columns.map(|found| (peer.disk, found)).boxed()
        });
        let mut columns =
            stream::iter(listings.collect::<Vec<_>>()).flatten_unordered(NODES_AT_ONCE);
        while let Some((disk, found)) = columns.next().await {
            match found {
                Ok(found) => scan.add_column(disk, found),
                Err(error) => drop(scan.failures.insert(disk, error.to_string())),
            }
        }
        Ok(scan)
    }

    pub fn pool_entries(&self) -> impl Iterator<Item = (&Entry, &PoolSettings)> {
        self.entries().filter_map(|entry| match &entry.value {
            Value::Pool(settings) => Some((entry, settings)),
            _ => None,
        })
    }

    fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.records.values().flat_map(|found| &found.record.entries)
    }

    /// The latest list of disks that leaves none out.
    pub fn complete_members(&self) -> Option<&Members> {
        let lists = self.entries().filter_map(|entry| match &entry.value {
            Value::Members(members) if !members.is_incomplete => Some((entry.stamp, members)),
            _ => None,
        });
        lists.max_by_key(|(stamp, _)| *stamp).map(|(_, members)| members)
    }

    pub fn predates_sharing(&self) -> bool {
        self.records.values().all(|found| found.predates_sharing)
    }

    pub fn fewest_copies(&self) -> u8 {
        self.records.values().map(|found| found.record.copies).min().unwrap_or(1)
    }

    pub fn most_copies(&self) -> u8 {
        self.records.values().map(|found| found.record.copies).max().unwrap_or(1)
    }

    /// The blobs of which every byte belongs to an entry that was found.
    pub fn explained_blobs(&self) -> BTreeSet<BlobId> {
        let mut extents: Vec<&Extent> = self.entries().flat_map(Entry::extents).collect();
        extents.sort_unstable_by_key(|extent| extent.blob.id);
        let blobs = extents.chunk_by(|a, b| a.blob.id == b.blob.id);
        let is_explained = |all: &&[&Extent]| {
            Ranges::from_iter(all.iter().map(|it| it.range())).bytes() == all[0].blob.bytes
        };
        blobs.filter(is_explained).map(|all| all[0].blob.id).collect()
    }

    pub fn first_code(&self, pool: PoolId) -> Option<&Vec<u8>> {
        self.first_codes.get(&pool)
    }

    /// What a column says counts for more.
    pub fn assume_first_code(&mut self, pool: PoolId, code: Vec<u8>) {
        self.first_codes.entry(pool).or_insert(code);
    }

    pub fn fill_in_codes(&mut self) {
        let settings: Vec<_> =
            self.pool_entries().map(|(_, pool)| (pool.id, pool.first_code.clone())).collect();
        settings.into_iter().for_each(|(pool, code)| self.assume_first_code(pool, code));
        for FoundRecord { record, .. } in self.records.values_mut() {
            record
                .pool()
                .and_then(|pool| self.first_codes.get(&pool))
                .inspect(|code| record.assume_code(code));
        }
    }

    /// Whether an intact column of it was found.
    pub fn is_described(&self, segment: SegmentId) -> bool {
        self.segments.get(&segment).is_some_and(|found| found.description.is_some())
    }

    /// The row of a segment. One of which nothing was found has no checksums yet.
    pub fn segment(&self, blob: &Blob, id: SegmentId, codecs: &Codecs) -> Result<Segment> {
        let nothing = FoundSegment::default();
        let found = self.segments.get(&id).unwrap_or(&nothing);
        let (geometry, checksums, files) = match found.description.clone() {
            Some((geometry, checksums)) => (geometry, checksums, &found.columns[..]),
            None => {
                let codec = codecs.get(&blob.code)?;
                let range = blob.range_of(id);
                let geometry = codec
                    .full_geometry(limits::SEGMENT_BYTES)
                    .shortened_to(range.end - range.start);
                (geometry, vec![0; codec.code.n()], &[][..])
            }
        };
        let generation = found.columns.iter().map(|column| column.id.generation).max().unwrap_or(0);
        let columns = place(files, checksums.len());
        Ok(Segment {
            id,
            pool: blob.pool,
            geometry,
            columns,
            checksums,
            generation,
            crowded: false,
        })
    }

    /// Whether enough columns were found of each of its segments, if it has any.
    pub fn is_readable(&self, entry: &Entry) -> bool {
        entry.extents().iter().flat_map(Extent::segments).all(|(id, _)| {
            let Some(found) = self.segments.get(&id) else { return false };
            let Some((geometry, checksums)) = &found.description else { return false };
            let columns = place(&found.columns, checksums.len());
            columns.iter().filter(|placement| !placement.lost).count() >= geometry.data_columns()
        })
    }

    fn add_record(&mut self, disk: DiskId, found: Listed<RecordId, Vec<u8>>) -> Result<()> {
        let body = found.contents.unwrap_or_default();
        let (is_set_aside, body) = split_record(&body);
        match Record::decode(body) {
            Ok(record) if record.id == found.id => {
                for (id, blob) in record.blobs() {
                    self.blobs.insert(id, blob.clone());
                    if !blob.code.is_empty() {
                        self.codes.entry(blob.pool).or_insert_with(|| blob.code.clone());
                    }
                }
                let new = FoundRecord { record, copies: BTreeMap::new(), predates_sharing: false };
                let found = self.records.entry(found.id).or_insert(new);
                found.copies.insert(disk, !is_set_aside);
                found.predates_sharing |= Record::predates_sharing(body);
            }
            Err(newer @ regrow_catalog::Error::Newer(_)) => return Err(newer.into()),
            _ => self.damaged_files += 1,
        }
        Ok(())
    }

    fn add_column(&mut self, disk: DiskId, found: Listed<ColumnId, SegmentDescription>) {
        let Listed { id, damaged, contents } = found;
        self.damaged_files += u64::from(damaged);
        let Some(blob) = self.blobs.get(&id.segment.blob()) else { return };
        let segment = self.segments.entry(id.segment).or_default();
        segment.columns.push(FoundColumn { disk, id, damaged });
        if let Some(SegmentDescription { code, geometry, checksums }) = contents {
            if blob.code.is_empty() {
                self.first_codes.entry(blob.pool).or_insert_with(|| code.clone());
            }
            self.codes.entry(blob.pool).or_insert(code);
            segment.description.get_or_insert((geometry, checksums));
        }
    }
}

/// Chooses a file for each column, and at most one of each disk. The gate decides about the rest.
pub fn place(found: &[FoundColumn], width: usize) -> Vec<Placement> {
    let copies = |index: u8| found.iter().filter(|other| other.id.index == index).count();
    let holdings = |disk: DiskId| found.iter().filter(|other| other.disk == disk).count();
    let mut ranked = found.to_vec();
    // Those with the fewest alternatives choose first, and of two equal files the later counts.
    ranked.sort_by_cached_key(|column| {
        (
            column.damaged,
            holdings(column.disk),
            copies(column.id.index),
            Reverse(column.id.generation),
        )
    });
    let mut columns = vec![Placement::NOWHERE; width];
    for FoundColumn { disk, id, damaged } in ranked {
        let is_free = columns.iter().all(|other| other.disk != disk);
        if let Some(slot) = columns
            .get_mut(usize::from(id.index))
            .filter(|slot| is_free && **slot == Placement::NOWHERE)
        {
            *slot = Placement { disk, generation: id.generation, lost: damaged };
        }
    }
    columns
}
