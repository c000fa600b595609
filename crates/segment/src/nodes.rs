//! The calls that a daemon makes to storage nodes, apart from how they travel.
//!
//! Unless a call says otherwise it may wait for ever, so callers bound it with [`Peer::wait`].

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use regrow_codec::Projection;
use regrow_transport::Url;
use regrow_transport::bulk::Pieces;
use regrow_types::{
    ColumnId, DiskId, Fence, Geometry, NodeName, RecordId, SegmentDescription, SessionId,
};

use crate::order::{Order, Outcome, Pace, Purpose};
use crate::peer::{Failure, Holder, Peer};
use crate::slice::{Proof, Slice};

/// Whom a set of connections serves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum User {
    Clients,
    /// What it reads does not push the clients' data out of the nodes' caches.
    Job,
}

/// Opens connections to nodes.
pub trait Network: Send + Sync {
    /// A new set of connections. A job has its own, so that every byte on them is the job's.
    fn connect(&self, user: User) -> Arc<dyn Nodes>;

    /// A connection that carries nothing else, so that no transfer can hold up its calls.
    fn prober(&self, url: &Url) -> Result<Box<dyn Prober>, Failure>;
}

#[async_trait]
pub trait Prober: Send {
    /// Asks who is there. With `try_disk`, the node reads and writes its disk before it answers.
    async fn identify(&mut self, try_disk: bool) -> Result<Identity, Failure>;
}

/// One set of connections to the nodes.
#[async_trait]
pub trait Nodes: Send + Sync {
    /// A page of a node's columns, in their order. It is empty only after the last.
    async fn list_columns(
        &self,
        peer: &Peer,
        after: Option<ColumnId>,
        with_contents: bool,
    ) -> Result<Vec<Listed<ColumnId, SegmentDescription>>, Failure>;

    /// A page of a node's records, in their order. It is empty only after the last.
    async fn list_records(
        &self,
        peer: &Peer,
        after: Option<RecordId>,
        with_contents: bool,
    ) -> Result<Vec<Listed<RecordId, Vec<u8>>>, Failure>;

    /// Has the node verify a column. Without `again`, one that it has found damaged before fails
    /// unread. `None` if the node is of a release that lacks the call.
    async fn check_column(
        &self,
        holder: &Holder,
        again: bool,
    ) -> Result<Option<SegmentDescription>, Failure>;

    /// `None` if the node is of a release that lacks the call.
    async fn read_record(&self, peer: &Peer, id: RecordId) -> Result<Option<Vec<u8>>, Failure>;

    /// A tombstone may use room that a full node keeps for deletes.
    async fn put_record(
        &self,
        peer: &Peer,
        fence: Fence,
        id: RecordId,
        body: Vec<u8>,
        is_tombstone: bool,
    ) -> Result<(), Failure>;

    /// Succeeds if the node has the column, and voids all earlier orders to delete it.
    async fn keep_column(&self, holder: &Holder, fence: Fence) -> Result<(), Failure>;

    async fn delete_files(
        &self,
        peer: &Peer,
        fence: Fence,
        columns: Vec<ColumnId>,
        records: Vec<RecordId>,
    ) -> Result<(), Failure>;

    /// Has the node verify all its files.
    async fn scrub(
        &self,
        peer: &Peer,
    ) -> Result<BoxStream<'static, Result<ScrubProgress, Failure>>, Failure>;

    /// Returns once the node has accepted the column.
    async fn write_column(
        &self,
        holder: &Holder,
        fence: Fence,
        geometry: Geometry,
        purpose: Purpose,
    ) -> Result<Box<dyn Sink>, Failure>;

    /// Nothing is sent until the first stripe is asked for.
    fn read_column(&self, holder: Holder, part: Part) -> Box<dyn Source>;

    /// Has the first target carry out `order`, and report its traffic to `count`. These connections
    /// carry only the order and the progress. It bounds its own waits.
    async fn rebuild_on_target(
        &self,
        order: &Order,
        job: u64,
        pace: &dyn Pace,
        count: &(dyn Fn(PeerTraffic) + Sync),
    ) -> Outcome;

    /// Whether columns and fragments are arriving about as fast as they can.
    fn is_saturated(&self) -> bool;

    /// What has passed since the last call, for each node with any traffic.
    fn take_traffic(&self) -> Vec<PeerTraffic>;
}

/// A column that is being written. Dropping it before the seal leaves nothing behind. Its
/// calls bound their own waits.
#[async_trait]
pub trait Sink: Send {
    async fn write(&mut self, stripe: Bytes) -> Result<(), Failure>;

    /// Returns once the last stripe takes no memory here any more.
    async fn flush(&mut self) -> Result<(), Failure> {
        Ok(())
    }

    /// Returns once the column matches its checksum in `description` and is synced.
    async fn seal(&mut self, description: &SegmentDescription) -> Result<(), Failure>;
}

/// What a node is to send of a column.
#[derive(Debug, Clone)]
pub enum Part {
    Whole,
    Fragments(Projection),
    /// It needs a node of [`Level::SLICES`](crate::Level::SLICES).
    Slice(Slice),
}

impl Part {
    pub(crate) fn sent_bytes(&self, geometry: Geometry, stripe: usize) -> usize {
        match self {
            Self::Whole => geometry.column_stripe_bytes(stripe),
            Self::Fragments(projection) => {
                projection.fragment_sub_chunks() * geometry.sub_chunk_bytes(stripe)
            }
            Self::Slice(slice) => slice.sent_bytes(),
        }
    }
}

/// A part of a column that is being read.
#[async_trait]
pub trait Source: Send {
    /// The first of `stripes`, which are all that are still wanted.
    async fn next(&mut self, stripes: Range<usize>) -> Result<Stripe, Failure>;

    /// Gives up its connection, and uses a new one for the next stripe.
    fn reconnect(&mut self);
}

#[derive(Default)]
pub struct Stripe {
    pub data: Pieces,
    /// The checksums of all sub-chunks. They come with the first stripe of a whole column.
    pub checksum_table: Vec<u8>,
    /// It comes with a slice.
    pub proof: Proof,
}

/// Who answered a call.
pub struct Identity {
    pub disk: DiskId,
    pub session: SessionId,
    /// Whether the node reports a problem with its disk.
    pub is_failing: bool,
}

/// A file that a node has.
#[derive(Debug, Clone)]
pub struct Listed<Id, Contents> {
    pub id: Id,
    pub damaged: bool,
    /// They are there if they were asked for and the file is intact.
    pub contents: Option<Contents>,
}

/// What a node has verified since its last report.
pub struct ScrubProgress {
    pub bytes: u64,
    pub damaged_files: u64,
}

/// Bytes between this daemon and one node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PeerTraffic {
    pub node: NodeName,
    pub same_zone: bool,
    pub payload_bytes: u64,
    pub wire_bytes: u64,
    pub disk_bytes: u64,
    pub metadata_bytes: u64,
    pub delivery_wire_bytes: u64,
    pub disk_requests: u64,
}
