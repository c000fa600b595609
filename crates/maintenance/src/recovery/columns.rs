//! Makes the row of a segment from the column files that were found of it.

use std::cmp::Reverse;

use regrow_catalog::model::Blob;
use regrow_catalog::rows::{Placement, Segment};
use regrow_cluster::Result;
use regrow_segment::Codecs;
use regrow_types::{ColumnId, DiskId, SegmentDescription, SegmentId, limits};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct FoundColumn {
    pub disk: DiskId,
    pub id: ColumnId,
    pub damaged: bool,
}

#[derive(Debug, Default)]
pub struct FoundSegment {
    /// If an intact column has told it.
    pub description: Option<SegmentDescription>,
    pub columns: Vec<FoundColumn>,
}

impl FoundSegment {
    pub fn is_readable(&self) -> bool {
        self.description.as_ref().is_some_and(|description| {
            let columns = place(&self.columns, description.checksums.len());
            columns.iter().filter(|it| !it.lost).count() >= description.geometry.data_columns()
        })
    }

    /// A segment of which nothing intact was found has no checksums yet.
    pub fn into_row(self, blob: &Blob, id: SegmentId, codecs: &Codecs) -> Result<Segment> {
        let (geometry, checksums, files) = match self.description {
            Some(description) => (description.geometry, description.checksums, &self.columns[..]),
            None => {
                let codec = codecs.get(&blob.code)?;
                let range = blob.range_of(id);
                let geometry = codec
                    .full_geometry(limits::SEGMENT_BYTES)
                    .shortened_to(range.end - range.start);
                (geometry, vec![0; codec.code.n()], &[][..])
            }
        };
        let generation = self.columns.iter().map(|column| column.id.generation).max().unwrap_or(0);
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
}

/// Chooses a file for each column, and at most one of each disk. The gate decides about the rest.
fn place(found: &[FoundColumn], width: usize) -> Vec<Placement> {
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
