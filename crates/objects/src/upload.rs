//! Writes the segments of a new version to the nodes, and lists them in the catalog.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use regrow_catalog::Catalog;
use regrow_catalog::rows::{Placement, Pool, Segment};
use regrow_cluster::placement::{Zones, rank, shuffle, zones_allow};
use regrow_cluster::{Cluster, Error, Result, View, some_of, to_completion};
use regrow_segment::{Codec, Fault, FaultKind, Holder, Nodes, Purpose, Target, Writer};
use regrow_types::{ColumnId, Geometry, RecordId, SegmentId};
use tokio::runtime::Handle;
use tokio::sync::Mutex;

use crate::records::Replicator;

const FIRST_GENERATION: u32 = 1;
/// How often a segment is placed again because a chosen node was closed meanwhile.
const REPLACEMENTS: u32 = 3;
const ABANDON_PAUSE: Duration = Duration::from_secs(2);

/// One that is dropped before it is committed is abandoned, and its columns are deleted.
pub struct Upload<'a> {
    cluster: &'a Cluster,
    catalog: &'a Catalog,
    nodes: &'a dyn Nodes,
    pub codec: Arc<Codec>,
    pub pool: &'a Pool,
    /// That of the object, or of the pack.
    pub version: RecordId,
    /// Synced on its nodes. The catalog hears of that with the next segment, or with the commit.
    pub last: Option<Segment>,
    pub columns_missing: u64,
    pub needs_all_columns: bool,
    /// From when the catalog may list it until it is committed.
    listing: Option<Listing>,
}

struct Listing {
    runtime: Handle,
    /// Held while a segment is being listed. To abandon the upload before that has landed would
    /// find nothing, and leave the segment for good.
    turn: Arc<Mutex<()>>,
}

impl Drop for Upload<'_> {
    /// It tries as long as the catalog is away: a session can outlive that, and would keep the upload.
    fn drop(&mut self) {
        let Some(Listing { runtime, turn }) = self.listing.take() else { return };
        let catalog = self.cluster.catalog.clone();
        let version = self.version;
        runtime.spawn(async move {
            let _turn = turn.lock().await;
            while catalog.abandon_upload(version).await.is_err() {
                tokio::time::sleep(ABANDON_PAUSE).await;
            }
        });
    }
}

/// A segment that is listed in the catalog, and is being written.
pub struct Draft {
    segment: Segment,
    pub writer: Writer,
}

impl<'a> Upload<'a> {
    pub fn new(
        cluster: &'a Cluster,
        catalog: &'a Catalog,
        nodes: &'a dyn Nodes,
        pool: &'a Pool,
    ) -> Result<Self> {
        let codec = cluster.codecs.get(&pool.code)?;
        let version = RecordId(cluster.new_id());
        Ok(Self {
            cluster,
            catalog,
            nodes,
            codec,
            pool,
            version,
            last: None,
            columns_missing: 0,
            needs_all_columns: false,
            listing: None,
        })
    }

    pub fn note_committed(&mut self) {
        self.listing = None;
    }

    /// Refuses at once what is bound to fail, and makes sure that the pool itself can be recovered.
    pub async fn check_nodes(&self) -> Result<()> {
        let cluster = self.cluster;
        let code = &self.codec.code;
        let members = cluster.view().roster.nodes().filter(|node| node.state.is_member()).count();
        if members < code.n() {
            return Err(Error::Precondition(format!(
                "too few nodes: pool {} uses {}, which needs {} nodes, and the cluster has {members}. Start {} more with `regrow node`, or use a pool with a smaller code",
                self.pool.name,
                code.spec(),
                code.n(),
                code.n() - members
            )));
        }
        self.check_enough(cluster.view().roster.open().count(), &[])?;
        let entry = cluster.catalog.record(self.pool.record).await?;
        let is_durable = entry.is_some_and(|entry| entry.row.durable);
        let replicator = Replicator::new(cluster, self.catalog, self.nodes);
        if is_durable || replicator.replicate(self.pool.record).await? {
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
            if self.needs_all_columns { "a compaction" } else { "a put" },
            code.spec()
        )))
    }

    /// Fails once too many of its columns have.
    pub fn check_draft(&self, draft: &Draft) -> Result<()> {
        self.check_enough(draft.writer.live_columns(), draft.writer.faults())
    }

    pub async fn seal(&mut self, mut draft: Draft) -> Result<()> {
        let description = draft.writer.seal().await;
        self.check_draft(&draft)?;
        let Draft { mut segment, writer } = draft;

        for fault in writer.faults() {
            tracing::warn!(node = %fault.holder.peer.name, column = %fault.holder.column, cause = %fault.detail, "a column could not be written");
            segment.columns[fault.holder.index()].lost = true;
        }
        self.columns_missing +=
            segment.columns.iter().filter(|placement| placement.lost).count() as u64;
        self.last = Some(Segment {
            geometry: description.geometry,
            checksums: description.checksums,
            ..segment
        });
        Ok(())
    }

    /// Places a segment and lists it in the catalog, before any column of it can exist.
    pub async fn begin(
        &mut self,
        position: u32,
        geometry: Geometry,
        purpose: Purpose,
    ) -> Result<Draft> {
        let id = SegmentId::new(self.version, position);
        let cluster = self.cluster;
        let mut replacements = 0;
        loop {
            let (segment, targets) = self.open(id, geometry, purpose).await?;
            match self.list(segment.clone()).await {
                Ok(()) => {
                    let writer = Writer::new(self.codec.clone(), geometry, targets);
                    return Ok(Draft { segment, writer });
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
        let previous = self.last.clone();
        to_completion(async move {
            let _turn = turn;
            Ok(catalog.begin_segment(session, &segment, previous.as_ref()).await?)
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
        let mut ranked = rank(view.roster.open(), &id.0);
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
            let cause = "too few zones have nodes that can take a column, and a new pack would not survive the loss of one";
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
