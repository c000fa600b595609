//! Writes the segments of a new blob to the nodes, and lists them in the catalog.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use futures::{Stream, TryStreamExt};
use regrow_catalog::model::Blob;
use regrow_catalog::rows::{Placement, Pool, Segment};
use regrow_catalog::{Catalog, Written};
use regrow_cluster::placement::{Zones, rank, rank_for_new, shuffle, zones_allow};
use regrow_cluster::{Cluster, Error, Result, View, some_of, to_completion};
use regrow_codec::CodeSpec;
use regrow_segment::{Codec, Fault, FaultKind, Holder, Nodes, Purpose, Target, Writer};
use regrow_types::{BlobId, ColumnId, Geometry, SegmentId};
use tokio::runtime::Handle;
use tokio::sync::Mutex;

use crate::records::{Committer, Replicator};

const FIRST_GENERATION: u32 = 1;
/// How often a segment is placed again because a chosen node was closed meanwhile.
const REPLACEMENTS: u32 = 3;
const ABANDON_PAUSE: Duration = Duration::from_secs(2);

/// One that is dropped before it is committed is abandoned, and its columns are deleted.
pub struct BlobWriter<'a> {
    cluster: &'a Cluster,
    catalog: &'a Catalog,
    nodes: &'a dyn Nodes,
    pub codec: Arc<Codec>,
    /// That of every segment but the last.
    pub full: Geometry,
    pool: &'a Pool,
    /// With the bytes that are synced so far.
    blob: Blob,
    /// Synced on its nodes. The catalog hears of that with the next segment, or with the commit.
    last: Option<Segment>,
    pub columns_missing: u64,
    /// Data that is already stored must not become less safe by being rewritten.
    pub needs_all_columns: bool,
    /// From this much data on, [`write_all`](Self::write_all) makes a segment wide.
    pub wide_from_bytes: Option<u64>,
    /// From when the catalog may list it until it is committed.
    listing: Option<Listing>,
}

struct Listing {
    runtime: Handle,
    /// Held while a segment is being listed. To abandon the blob before that has landed would
    /// find nothing, and leave the segment for good.
    turn: Arc<Mutex<()>>,
}

impl Drop for BlobWriter<'_> {
    /// It tries as long as the catalog is away: a session can outlive that, and would keep the blob.
    fn drop(&mut self) {
        let Some(Listing { runtime, turn }) = self.listing.take() else { return };
        let catalog = self.cluster.catalog.clone();
        let blob = self.blob.id;
        runtime.spawn(async move {
            let _turn = turn.lock().await;
            while catalog.abandon_blob(blob).await.is_err() {
                tokio::time::sleep(ABANDON_PAUSE).await;
            }
        });
    }
}

/// A segment that is listed in the catalog, and is being written.
pub struct OpenSegment {
    segment: Segment,
    pub writer: Writer,
}

impl<'a> BlobWriter<'a> {
    pub fn new(committer: &'a Committer, pool: &'a Pool, segment_bytes: u64) -> Result<Self> {
        let Committer { cluster, catalog, nodes, .. } = committer;
        let codec = cluster.codecs.get(&pool.code)?;
        let full = codec.full_geometry(segment_bytes);
        let blob = Blob {
            id: BlobId(cluster.new_id()),
            pool: pool.id,
            code: pool.code.clone(),
            bytes: 0,
            segment_bytes: full.data_bytes(),
        };
        Ok(Self {
            cluster,
            catalog,
            nodes: &**nodes,
            codec,
            full,
            pool,
            blob,
            last: None,
            columns_missing: 0,
            needs_all_columns: false,
            wide_from_bytes: None,
            listing: None,
        })
    }

    /// `None` if it has got no bytes.
    pub fn written(&self) -> Option<Written> {
        Some(Written { last: self.last.clone()?, blob: Arc::new(self.blob.clone()) })
    }

    /// Writes the whole blob from a source that never waits for a client, and has `length` bytes.
    pub async fn write_all(
        &mut self,
        data: impl Stream<Item = Result<Bytes>>,
        length: u64,
        purpose: Purpose,
    ) -> Result<()> {
        let mut data = std::pin::pin!(data);
        let mut rest = Bytes::new();
        while self.blob.bytes < length {
            let mut geometry = self.full.shortened_to(length - self.blob.bytes);
            if self.wide_from_bytes.is_some_and(|least| geometry.data_bytes() >= least) {
                geometry = geometry.widened();
            }
            let mut open = self.begin(geometry, purpose).await?;
            for stripe in 0..geometry.stripes() {
                let mut lacking = geometry.stripe_data_bytes(stripe);
                let mut pieces = Vec::new();
                while lacking > 0 {
                    if rest.is_empty() {
                        let short =
                            || Error::Corrupt("the data of a new blob has ended early".to_owned());
                        rest = data.try_next().await?.ok_or_else(short)?;
                    }
                    let piece = rest.split_to(lacking.min(rest.len()));
                    lacking -= piece.len();
                    pieces.push(piece);
                }
                open.writer.write_stripe(pieces).await;
                self.check_open(&open)?;
            }
            self.seal(open).await?;
        }
        Ok(())
    }

    pub fn note_committed(&mut self) {
        self.listing = None;
    }

    /// Refuses at once what is bound to fail, and makes sure that the pool itself can be recovered.
    pub async fn check_nodes(&self) -> Result<()> {
        let cluster = self.cluster;
        let code = &self.codec.code;
        check_width(cluster, code.spec(), || {
            format!("pool {} uses {}, which", self.pool.name, code.spec())
        })?;
        self.check_enough(cluster.view().roster.open().count(), &[])?;
        let record = self.pool.place.record;
        let is_durable =
            cluster.catalog.record_state(record).await?.is_some_and(|state| state.durable);
        let replicator = Replicator::new(cluster, self.catalog, self.nodes);
        if is_durable || replicator.replicate(record).await? {
            return Ok(());
        }
        Err(Error::Unavailable(format!(
            "pool {} could not be recorded on {} nodes; `regrow status` shows them",
            self.pool.name,
            code.r() + 1
        )))
    }

    /// A put needs k + 1 columns. It never goes without one for lack of space, which no wait would mend.
    fn check_enough(&self, columns: usize, faults: &[Fault]) -> Result<()> {
        let code = &self.codec.code;
        let full: Vec<&Fault> =
            faults.iter().filter(|fault| fault.kind == FaultKind::Full).collect();
        if columns < code.n() && !full.is_empty() {
            return Err(Error::Exhausted(format!(
                "out of space ({}). Remove objects or add a node",
                some_of(full, "; ")
            )));
        }
        let needed = if self.needs_all_columns { code.n() } else { code.k() + 1 };
        if columns >= needed {
            return Ok(());
        }
        let view = self.cluster.view();
        let away = view
            .roster
            .nodes()
            .filter(|node| node.state.is_member() && !node.state.is_up())
            .map(|node| view.absence(node));
        let causes = some_of(faults.iter().map(Fault::to_string).chain(away), "; ");
        Err(Error::Unavailable(format!(
            "too few nodes: {} with {} needs at least {needed} nodes up, and {columns} can be written to ({causes}). Bring nodes back or start new ones",
            if self.needs_all_columns { "a rewrite" } else { "a put" },
            code.spec()
        )))
    }

    /// Fails once too many of its columns have.
    pub fn check_open(&self, open: &OpenSegment) -> Result<()> {
        self.check_enough(open.writer.live_columns(), open.writer.faults())
    }

    pub async fn seal(&mut self, mut open: OpenSegment) -> Result<()> {
        let description = open.writer.seal().await;
        self.check_open(&open)?;
        let OpenSegment { mut segment, writer } = open;

        for fault in writer.faults() {
            tracing::warn!(node = %fault.holder.peer.name, column = %fault.holder.column, cause = %fault.detail, "a column could not be written");
            segment.columns[fault.holder.index()].lost = true;
        }
        self.columns_missing +=
            segment.columns.iter().filter(|placement| placement.lost).count() as u64;
        self.blob.bytes += description.geometry.data_bytes();
        self.last = Some(Segment {
            geometry: description.geometry,
            checksums: description.checksums,
            ..segment
        });
        Ok(())
    }

    /// Places a segment and lists it in the catalog, before any column of it can exist.
    pub async fn begin(&mut self, geometry: Geometry, purpose: Purpose) -> Result<OpenSegment> {
        let id = SegmentId::new(
            self.blob.id,
            self.last.as_ref().map_or(0, |last| last.id.position() + 1),
        );
        let cluster = self.cluster;
        let mut replacements = 0;
        loop {
            let (segment, targets) = self.open(id, geometry, purpose).await?;
            match self.list(segment.clone()).await {
                Ok(()) => {
                    let writer = Writer::new(self.codec.clone(), geometry, targets).await;
                    return Ok(OpenSegment { segment, writer });
                }
                Err(Error::Catalog(regrow_catalog::Error::NodeClosed))
                    if replacements < REPLACEMENTS =>
                {
                    replacements += 1;
                    cluster.refresh().await?;
                }
                Err(error) => return Err(error),
            }
        }
    }

    async fn list(&mut self, segment: Segment) -> Result<()> {
        let new = || Listing { runtime: Handle::current(), turn: Arc::default() };
        let turn = self.listing.get_or_insert_with(new).turn.clone().lock_owned().await;
        let catalog = self.catalog.clone();
        let session = self.cluster.metadata().session;
        let (blob, previous) = (self.blob.clone(), self.last.clone());
        to_completion(async move {
            let _turn = turn;
            Ok(catalog.begin_segment(session, &blob, &segment, previous.as_ref()).await?)
        })
        .await
    }

    /// Finds a node that accepts each column, trying others for those that refuse.
    async fn open(
        &self,
        id: SegmentId,
        geometry: Geometry,
        purpose: Purpose,
    ) -> Result<(Segment, Vec<Target>)> {
        let code = &self.codec.code;
        let view = self.cluster.view();
        let fence = self.cluster.fence().await?;
        let mut ranked = rank_for_new(&view.roster, &id.0, code.n(), code.r());
        let mut targets = Vec::<Target>::new();
        let mut faults = Vec::new();
        let mut wanted: Vec<usize> = (0..code.n()).collect();
        while !wanted.is_empty() && !ranked.is_empty() {
            let taken = targets.iter().map(|target| target.holder.peer.disk);
            let mut zones = Zones::of(&view.roster, taken, code.r());
            let mut chosen: Vec<_> = wanted.iter().map_while(|_| zones.take(&mut ranked)).collect();
            shuffle(&mut chosen, &id.0);
            let opens = wanted.iter().zip(chosen).map(|(&index, node)| {
                let column =
                    ColumnId { segment: id, index: index as u8, generation: FIRST_GENERATION };
                let holder = Holder { peer: view.peers[&node.disk].clone(), column };
                Target::open(self.nodes, holder, fence, geometry, purpose)
            });
            for outcome in join_all(opens.collect::<Vec<_>>()).await {
                match outcome {
                    Ok(target) => targets.push(target),
                    Err(fault) => faults.push(fault),
                }
            }
            wanted.retain(|&index| targets.iter().all(|target| target.holder.index() != index));
        }
        self.check_enough(targets.len(), &faults)?;
        let segment = self.place(id, geometry, &targets, &view);
        let members = view.roster.nodes().filter(|node| node.state.is_member());
        if self.needs_all_columns && segment.crowded && zones_allow(members, code.n(), code.r()) {
            let cause = "too few zones have nodes that can take a column, and a new segment would not survive the loss of one";
            return Err(Error::Unavailable(cause.to_owned()));
        }
        Ok((segment, targets))
    }

    /// The segment's row. A column that no node has taken is placed on one that is away, as lost.
    fn place(&self, id: SegmentId, geometry: Geometry, targets: &[Target], view: &View) -> Segment {
        let code = &self.codec.code;
        let taken: Vec<_> = targets.iter().map(|target| target.holder.peer.disk).collect();
        let mut zones = Zones::of(&view.roster, taken.iter().copied(), code.r());
        let mut absent = Vec::new();
        if targets.len() < code.n() {
            let members = view.roster.nodes().filter(|node| node.state.is_member());
            absent = rank(members.filter(|node| !taken.contains(&node.disk)), &id.0);
            absent.sort_by_key(|node| node.state.given_up);
        }
        let columns = (0..code.n()).map(|index| {
            let target = targets.iter().find(|target| target.holder.index() == index);
            let disk = match target {
                Some(target) => target.holder.peer.disk,
                None => zones.take(&mut absent).map(|node| node.disk).unwrap_or_default(),
            };
            Placement { disk, generation: FIRST_GENERATION, lost: target.is_none() }
        });
        Segment {
            id,
            pool: self.pool.id,
            geometry,
            checksums: Vec::new(),
            columns: columns.collect(),
            generation: FIRST_GENERATION,
            crowded: zones.is_crowded(),
        }
    }
}

/// A cluster of fewer than n nodes could never write all columns. `subject` starts the sentence that says so.
pub(crate) fn check_width(
    cluster: &Cluster,
    code: CodeSpec,
    subject: impl Fn() -> String,
) -> Result<()> {
    let members = cluster.view().roster.nodes().filter(|node| node.state.is_member()).count();
    if members < code.n() {
        return Err(Error::Precondition(format!(
            "too few nodes: {} needs {} nodes, and the cluster has {members}. Start {} more with `regrow node`, or use a pool with a smaller code",
            subject(),
            code.n(),
            code.n() - members
        )));
    }
    Ok(())
}
