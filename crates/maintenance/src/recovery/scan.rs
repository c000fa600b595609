//! The first step of a recovery: reads what the nodes hold. It changes nothing.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{StreamExt, stream};
use regrow_catalog::rows::{self, Placement, Record};
use regrow_cluster::Result;
use regrow_cluster::listing::paged;
use regrow_segment::{Listed, Nodes, Peer};
use regrow_types::{ColumnId, DiskId, Geometry, PoolId, RecordId, SegmentDescription, SegmentId};

use crate::files::{column_page, record_page, split_record};

const NODES_AT_ONCE: usize = 16;

#[derive(Debug)]
pub struct FoundRecord {
    pub record: Record,
    /// Each disk that has it, and whether that copy is plain rather than set aside.
    pub copies: BTreeMap<DiskId, bool>,
}

impl FoundRecord {
    pub fn is_plain(&self) -> bool {
        self.copies.values().any(|&plain| plain)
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
    /// The code of each pool, as its columns tell it.
    pub codes: BTreeMap<PoolId, Vec<u8>>,
    /// The pool of each version, part and pack.
    pools: BTreeMap<RecordId, PoolId>,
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

    /// Whether files are missing, which nodes that are away may have.
    pub fn is_partial(&self) -> bool {
        let is_whole = |segment: &FoundSegment| {
            segment
                .description
                .as_ref()
                .is_some_and(|(_, checksums)| segment.columns.len() >= checksums.len())
        };
        let mut plain = self.records.values().filter(|found| found.is_plain());
        !plain.all(FoundRecord::has_all_copies) || !self.segments.values().all(is_whole)
    }

    /// Whether enough columns were found of each of its segments, if it has any.
    pub fn is_readable(&self, record: &Record) -> bool {
        record.segments().iter().all(|(id, _)| {
            let Some(found) = self.segments.get(id) else { return false };
            let Some((geometry, checksums)) = &found.description else { return false };
            let columns = place(&found.columns, checksums.len());
            columns.iter().filter(|placement| !placement.lost).count() >= geometry.data_columns()
        })
    }

    fn add_record(&mut self, disk: DiskId, found: Listed<RecordId, Vec<u8>>) -> Result<()> {
        let body = found.contents.unwrap_or_default();
        let (is_set_aside, body) = split_record(&body);
        match rows::decode::<Record>(body) {
            Ok(record) if record.id == found.id && record.is_sound() => {
                if let Some(pool) = record.pool() {
                    self.pools.insert(record.owner(), pool);
                    self.pools.extend(record.parts().into_iter().map(|part| (part, pool)));
                }
                let new = FoundRecord { record, copies: BTreeMap::new() };
                self.records.entry(found.id).or_insert(new).copies.insert(disk, !is_set_aside);
            }
            Err(newer @ regrow_catalog::Error::Newer(_)) => return Err(newer.into()),
            _ => self.damaged_files += 1,
        }
        Ok(())
    }

    fn add_column(&mut self, disk: DiskId, found: Listed<ColumnId, SegmentDescription>) {
        let Listed { id, damaged, contents } = found;
        self.damaged_files += u64::from(damaged);
        let Some(&pool) = self.pools.get(&id.segment.version()) else { return };
        let segment = self.segments.entry(id.segment).or_default();
        segment.columns.push(FoundColumn { disk, id, damaged });
        if let Some(SegmentDescription { code, geometry, checksums }) = contents {
            self.codes.entry(pool).or_insert(code);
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
