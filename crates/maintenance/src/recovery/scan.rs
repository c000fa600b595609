//! The first step of a recovery: reads what the nodes hold. It changes nothing.

use std::collections::BTreeMap;
use std::collections::hash_map::{self, HashMap};
use std::sync::Arc;

use futures::{StreamExt, stream};
use regrow_catalog::model::{Blob, Entry, Extent, Ranges, Record};
use regrow_catalog::rows::{RecordState, Segment};
use regrow_cluster::Result;
use regrow_cluster::listing::paged;
use regrow_segment::{Codecs, Listed, Nodes, Peer, slowly};
use regrow_types::{BlobId, ColumnId, DiskId, RecordId, SegmentDescription, SegmentId};
use serde::{Deserialize, Serialize};

use super::columns::{FoundColumn, FoundSegment};
use super::overview::Overview;
use super::table::{Rows, Scratch, Sorter, Table};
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

/// Grouped by record.
#[derive(Serialize, Deserialize)]
enum RecordRow {
    Body(Vec<u8>),
    Copy { disk: DiskId, is_plain: bool, predates_sharing: bool },
}

/// Grouped by segment.
#[derive(Serialize, Deserialize)]
enum SegmentRow {
    Description(SegmentDescription),
    Column(FoundColumn),
}

/// The bytes of a blob that one record lists. Grouped by blob.
#[derive(Serialize, Deserialize)]
struct UseRow {
    blob_bytes: u64,
    ranges: Ranges,
}

/// A scan that is under way.
pub struct Scanner {
    scratch: Scratch,
    records: Sorter<RecordRow>,
    segments: Sorter<SegmentRow>,
    damaged_files: u64,
    failures: BTreeMap<DiskId, String>,
}

pub struct Scan {
    pub scratch: Scratch,
    records: Table<RecordRow>,
    segments: Table<SegmentRow>,
    uses: Table<UseRow>,
    pub overview: Overview,
    pub damaged_files: u64,
    /// The disks that could not be read to their end, and why.
    pub failures: BTreeMap<DiskId, String>,
}

impl Scanner {
    pub fn new(scratch: &Scratch) -> Self {
        Self {
            scratch: scratch.clone(),
            records: Sorter::new(scratch),
            segments: Sorter::new(scratch),
            damaged_files: 0,
            failures: BTreeMap::new(),
        }
    }

    /// A node that fails does not fail it, but a record that a later release has written does.
    pub async fn read(&mut self, nodes: &dyn Nodes, peers: &[Arc<Peer>]) -> Result<()> {
        let listings = peers.iter().map(|peer| {
            let records =
                paged(move |after| record_page(nodes, peer, after, true), |found| found.id);
            records.map(|found| (peer.disk, found)).boxed()
        });
        let mut records =
            stream::iter(listings.collect::<Vec<_>>()).flatten_unordered(NODES_AT_ONCE);
        while let Some((disk, found)) = records.next().await {
            match found {
                Ok(found) => self.add_record(disk, found)?,
                Err(error) => drop(self.failures.insert(disk, error.to_string())),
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
                Ok(found) => self.add_column(disk, found)?,
                Err(error) => drop(self.failures.insert(disk, error.to_string())),
            }
        }
        Ok(())
    }

    pub fn add_record(&mut self, disk: DiskId, found: Listed<RecordId, Vec<u8>>) -> Result<()> {
        let body = found.contents.unwrap_or_default();
        let (is_set_aside, body) = split_record(&body);
        match Record::decode(body) {
            Ok(record) if record.id == found.id => {
                let predates_sharing = Record::predates_sharing(body);
                let copy = RecordRow::Copy { disk, is_plain: !is_set_aside, predates_sharing };
                self.records.add(&found.id.0, &[], &RecordRow::Body(body.to_vec()))?;
                self.records.add(&found.id.0, &disk.0, &copy)?;
            }
            Err(newer @ regrow_catalog::Error::Newer(_)) => return Err(newer.into()),
            _ => self.damaged_files += 1,
        }
        Ok(())
    }

    fn add_column(
        &mut self,
        disk: DiskId,
        Listed { id, damaged, contents }: Listed<ColumnId, SegmentDescription>,
    ) -> Result<()> {
        self.damaged_files += u64::from(damaged);
        if let Some(description) = contents {
            self.segments.add(&id.segment.0, &[], &SegmentRow::Description(description))?;
        }
        let member = [&disk.0[..], &[id.index], &id.generation.to_be_bytes()].concat();
        let column = SegmentRow::Column(FoundColumn { disk, id, damaged });
        self.segments.add(&id.segment.0, &member, &column)
    }

    pub fn finish(self) -> Result<Scan> {
        let Self { scratch, records, segments, damaged_files, failures } = self;
        let (records, segments) = (records.sort()?, segments.sort()?);
        let mut overview = Overview::default();
        let mut uses = Sorter::new(&scratch);
        let code_in_columns = |blob: BlobId| {
            Ok(segments.get(&blob.0)?.into_iter().find_map(|row| match row {
                SegmentRow::Description(description) => Some(description.code),
                SegmentRow::Column(_) => None,
            }))
        };
        slowly(|| {
            records.groups().try_for_each(|rows| {
                let FoundRecord { record, predates_sharing, .. } = assemble(rows?)?;
                let mut extents = Vec::from_iter(record.entries.iter().flat_map(Entry::extents));
                extents.sort_unstable_by_key(|extent| extent.blob.id);
                for all in extents.chunk_by(|a, b| a.blob.id == b.blob.id) {
                    let ranges = all.iter().map(|it| it.range()).collect();
                    let row = UseRow { blob_bytes: all[0].blob.bytes, ranges };
                    uses.add(&all[0].blob.id.0, &record.id.0, &row)?;
                }
                overview.add(&record, predates_sharing, code_in_columns)
            })
        })?;
        let uses = uses.sort()?;
        Ok(Scan { scratch, records, segments, uses, overview, damaged_files, failures })
    }
}

fn assemble(rows: Vec<RecordRow>) -> Result<FoundRecord> {
    let (mut bytes, mut copies, mut is_old) = (Vec::new(), BTreeMap::new(), false);
    for row in rows {
        match row {
            RecordRow::Body(body) => bytes = body,
            RecordRow::Copy { disk, is_plain, predates_sharing } => {
                copies.insert(disk, is_plain);
                is_old |= predates_sharing;
            }
        }
    }
    Ok(FoundRecord { record: Record::decode(&bytes)?, copies, predates_sharing: is_old })
}

impl Scan {
    fn with_codes(&self, rows: Vec<RecordRow>) -> Result<FoundRecord> {
        let mut found = assemble(rows)?;
        if let Some(code) = found.record.pool().and_then(|pool| self.overview.first_code(pool)) {
            found.record.assume_code(code);
        }
        Ok(found)
    }

    /// In the order of their ids.
    pub fn records(&self) -> Rows<'_, FoundRecord> {
        Box::new(self.records.groups().map(|rows| self.with_codes(rows?)))
    }

    pub fn record(&self, id: RecordId) -> Result<Option<FoundRecord>> {
        let rows = self.records.get(&id.0)?;
        (!rows.is_empty()).then(|| self.with_codes(rows)).transpose()
    }

    /// Whether every byte of the blob belongs to an entry that was found.
    pub fn explains(&self, blob: BlobId) -> Result<bool> {
        let uses = self.uses.get(&blob.0)?;
        let ranges = Ranges::from_iter(uses.iter().flat_map(|it| it.ranges.iter()));
        Ok(uses.first().is_some_and(|it| it.blob_bytes == ranges.bytes()))
    }

    fn found_segment(&self, id: SegmentId) -> Result<FoundSegment> {
        let mut found = FoundSegment::default();
        for row in self.segments.get(&id.0)? {
            match row {
                SegmentRow::Description(description) => found.description = Some(description),
                SegmentRow::Column(column) => found.columns.push(column),
            }
        }
        Ok(found)
    }

    /// Whether an intact column of it was found.
    pub fn is_described(&self, segment: SegmentId) -> Result<bool> {
        Ok(self.found_segment(segment)?.description.is_some())
    }

    pub fn segment(&self, blob: &Blob, id: SegmentId, codecs: &Codecs) -> Result<Segment> {
        self.found_segment(id)?.into_row(blob, id, codecs)
    }

    /// For each entry, whether enough columns were found of each of its segments, if it has any.
    pub fn are_readable(&self, entries: &[Entry]) -> Result<Vec<bool>> {
        let mut known = HashMap::new();
        let mut is_readable = |entry: &Entry| {
            for (id, _) in entry.extents().iter().flat_map(Extent::segments) {
                let is_readable = match known.entry(id) {
                    hash_map::Entry::Occupied(known) => *known.get(),
                    hash_map::Entry::Vacant(new) => {
                        *new.insert(self.found_segment(id)?.is_readable())
                    }
                };
                if !is_readable {
                    return Ok(false);
                }
            }
            Ok(true)
        };
        entries.iter().map(&mut is_readable).collect()
    }
}
