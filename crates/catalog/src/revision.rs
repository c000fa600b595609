//! Revisions, which put all changes of the catalog in one order.

/// Rises with each commit.
pub type Revision = u64;

/// A row, and the revision at which it was last written.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stored<T> {
    pub row: T,
    pub revision: Revision,
}
