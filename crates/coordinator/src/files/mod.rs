//! Keeps the files on the nodes and the catalog in agreement, by looking at the files.
//!
//! An [`inventory`] finds what is missing and what is extra. The [`gate`] is the only way in which
//! a file is deleted. [`recheck`] reads a column again that was thought lost.

pub mod gate;
pub mod inventory;
pub mod recheck;
pub(crate) mod remote;

use std::sync::Arc;

use regrow_catalog::rows::Segment;
use regrow_catalog::{File, Revision};
use regrow_types::{ColumnId, DiskId, RecordId, SegmentDescription};

use crate::decide::Roster;
use crate::error::Result;

/// The first byte of a record's body after it has been set aside. No format has it as its version.
pub const SET_ASIDE: u8 = 0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Listed {
    pub file: File,
    pub damaged: bool,
}

/// What reading a whole file has shown.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Finding<T> {
    Intact(T),
    /// It is missing or damaged.
    Bad,
    /// The node or its disk failed, which says nothing about the file.
    Unknown,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rigor {
    /// A file that its node has once found damaged is bad.
    Remembered,
    /// It is read whatever was found before.
    Again,
    /// And it is verified here, since a node that sends wrong bytes calls its files intact.
    Independent,
}

/// The calls to nodes that this module makes. Orders carry the revision that justifies them.
#[async_trait::async_trait]
pub trait Nodes: Send + Sync {
    fn roster(&self) -> Arc<Roster>;

    /// A page of a disk's files, in their order. It is empty only after the last.
    async fn files(&self, disk: DiskId, after: Option<File>) -> Result<Vec<Listed>>;

    async fn check_column(
        &self,
        disk: DiskId,
        column: ColumnId,
        segment: &Segment,
        rigor: Rigor,
    ) -> Finding<SegmentDescription>;

    async fn read_record(&self, disk: DiskId, id: RecordId) -> Finding<Vec<u8>>;

    async fn put_record(
        &self,
        disk: DiskId,
        id: RecordId,
        body: Vec<u8>,
        revision: Revision,
    ) -> Result<()>;

    /// Succeeds if the disk has the column, and voids all earlier orders to delete it.
    async fn keep(&self, disk: DiskId, column: ColumnId, revision: Revision) -> Result<()>;

    async fn delete(&self, disk: DiskId, files: &[File], revision: Revision) -> Result<()>;
}

/// Reads a column, and compares it with the checksums that were taken when `segment` was written.
async fn verify(
    nodes: &dyn Nodes,
    disk: DiskId,
    column: ColumnId,
    segment: &Segment,
    rigor: Rigor,
) -> Finding<SegmentDescription> {
    let fits = |found: &SegmentDescription| {
        if segment.is_described() {
            found.checksums == segment.checksums && found.geometry == segment.geometry
        } else {
            found.checksums.len() == segment.columns.len()
        }
    };
    match nodes.check_column(disk, column, segment, rigor).await {
        Finding::Intact(found) if !fits(&found) => Finding::Bad,
        finding => finding,
    }
}
