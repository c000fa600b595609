//! The safeguards that a schedule can defeat, to show that the checks notice.
//!
//! The product has no switch for any of them. The store or the nodes betray it, or a task beside it
//! does what it must not.

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Flaw {
    /// A rebuilt column is deleted while its move can still be committed.
    PendingIsTrash,
    /// Nodes carry out the orders for a record as they arrive.
    UnorderedRecords,
    /// The trash of a node that is away is taken to be deleted.
    TrashDroppedUnseen,
    /// The moves of a job that was cut short are never given up.
    LooseMoves,
    /// All trash is deleted, whatever has become of the files in its place.
    NoGate,
    /// The gate is told that the column in place is intact, and nothing is read.
    PlacedIsIntact,
    /// A column that was once thought lost is never read again.
    LossIsFinal,
    /// What a heartbeat says of the disk is ignored.
    HeardIsHealthy,
    /// A node that is heard is taken to answer.
    HeardIsReachable,
}
