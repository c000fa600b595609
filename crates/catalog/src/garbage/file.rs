//! Names a file on a node, and gives its key in the rows about that node's disk.

use regrow_types::{ColumnId, DiskId, RecordId};

use crate::{Result, keys};

/// A file on a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum File {
    Column(ColumnId),
    Record(RecordId),
}

impl File {
    pub(crate) fn rest(self) -> Vec<u8> {
        match self {
            Self::Column(id) => keys::join(b"c", id.to_key()),
            Self::Record(id) => keys::join(b"r", id.0),
        }
    }

    pub(crate) fn from_rest(rest: &[u8]) -> Result<Self> {
        let file = match rest.split_first() {
            Some((b'c', id)) => ColumnId::from_key(id).map(Self::Column),
            Some((b'r', id)) => RecordId::from_slice(id).ok().map(Self::Record),
            _ => None,
        };
        file.ok_or_else(keys::malformed)
    }

    /// Its key in the trash of `disk`.
    pub(crate) fn key(self, disk: DiskId) -> Vec<u8> {
        keys::join(&keys::trash(disk), self.rest())
    }
}
