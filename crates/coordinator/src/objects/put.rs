//! Stores an object: its segments, then its catalog entry, then its manifest on the nodes.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use regrow_catalog::rows::{Change, Manifest, Placement, Pool, Record, Segment, Subject, Summary};
use regrow_proto::{PutRequest, PutResponse};
use regrow_segment::{Codec, Fault, FaultKind, Holder, Purpose, RemoteSink, Writer};
use regrow_types::{ColumnId, Geometry, ObjectKey, RecordId, SegmentId};
use tonic::Streaming;

use super::incoming::Incoming;
use crate::context::{Context, unix_ms};

use crate::decide::placement::{Zones, rank, shuffle};
use crate::error::{Error, Result, some_of};
use crate::records::{self, Settler};

const FIRST_GENERATION: u32 = 1;

pub async fn put(context: Arc<Context>, stream: Streaming<PutRequest>) -> Result<PutResponse> {
    let (header, incoming) = Incoming::start(stream).await?;
    let key: ObjectKey = header.key.parse()?;
    let pool = context.pool(&header.pool).await?;
    let codec = context.codecs.get(&pool.code)?;
    let full = codec.full_geometry(context.config.segment_bytes);
    let mut upload = Upload {
        context: &context,
        pool,
        codec,
        full,
        version: RecordId::random(),
        incoming,
        last: None,
        columns_missing: 0,
    };
    upload.check_nodes().await?;

    let stored = async {
        for position in 0.. {
            if !upload.incoming.has_more().await? {
                break;
            }
            upload.write_segment(position).await?;
        }
        let (size, checksum) = upload.incoming.totals();
        let summary = Summary { size, checksum, stored_unix_ms: unix_ms() };
        let manifest = Manifest {
            summary,
            segment_bytes: full.data_bytes(),
            attributes: header.attributes.clone(),
        };
        let record = records::new_record(
            &context,
            &upload.pool,
            Subject::Object(upload.pool.id, key),
            Change::Manifest(manifest),
        )?;
        let commit = records::prepare(&context, Record { id: upload.version, ..record }).await?;
        Ok((
            context.catalog.commit_object(&upload.pool, &commit, upload.last.as_ref()).await?,
            summary,
        ))
    };
    let (entry, summary) = match stored.await {
        Ok(stored) => stored,
        Err(error) => {
            tokio::spawn(abandon(context.clone(), upload.version));
            return Err(error);
        }
    };
    records::make_durable(&context, entry).await?;
    Ok(PutResponse {
        object: Some(super::describe(header.key, summary, header.attributes)),
        columns_missing: upload.columns_missing,
    })
}

/// It lasts as long as the catalog is away: a session can outlive that, and would keep the upload.
async fn abandon(context: Arc<Context>, version: RecordId) {
    while context.catalog.abandon_upload(version).await.is_err() {
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
}

struct Upload<'a> {
    context: &'a Context,
    pool: Pool,
    codec: Arc<Codec>,
    full: Geometry,
    version: RecordId,
    incoming: Incoming,
    /// Synced on its nodes. The catalog hears of that with the next segment, or with the commit.
    last: Option<Segment>,
    columns_missing: u64,
}

impl Upload<'_> {
    /// Refuses at once what is bound to fail, and makes sure that the pool itself can be recovered.
    async fn check_nodes(&self) -> Result<()> {
        let context = self.context;
        let code = &self.codec.code;
        let members =
            context.members.view().roster.nodes().filter(|node| node.state.is_member()).count();
        if members < code.n() {
            return Err(Error::Precondition(format!(
                "too few nodes: pool {} uses {}, which needs {} nodes, and the cluster has {members}. Start {} more with `regrow node`, or use a pool with a smaller code",
                self.pool.name,
                code.spec(),
                code.n(),
                code.n() - members
            )));
        }
        self.check_enough(context.members.view().roster.open().count(), &[])?;
        let settler = Settler { context, catalog: &context.catalog, written_off: &BTreeSet::new() };
        let durable =
            context.catalog.record(self.pool.record).await?.is_some_and(|entry| entry.row.durable);
        if durable || settler.settle(self.pool.record).await? {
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
        if columns > code.k() {
            return Ok(());
        }
        let view = self.context.members.view();
        let away = view
            .roster
            .nodes()
            .filter(|node| node.state.is_member() && !node.state.is_up())
            .map(|node| view.absence(node));
        let causes = some_of(faults.iter().map(Fault::to_string).chain(away), "; ");
        Err(Error::Unavailable(format!(
            "too few nodes: a put with {} needs at least {} nodes up, and {columns} can be written to ({causes}). Bring nodes back or start new ones",
            code.spec(),
            code.k() + 1
        )))
    }

    async fn write_segment(&mut self, position: u32) -> Result<()> {
        let context = self.context;
        let id = SegmentId::new(self.version, position);
        let remaining = self.incoming.remaining_bytes();
        let geometry = remaining.map_or(self.full, |remaining| self.full.shortened_to(remaining));
        let purpose = if remaining.is_some() { Purpose::Put } else { Purpose::OpenEndedPut };
        // Taken anew for each segment, so that long uploads take turns.
        let mut reservation = context.memory.reserve(self.codec.stripe_bytes(geometry)).await?;

        let mut tries = 0..3;
        let (mut segment, sinks) = loop {
            let (segment, sinks) = self.open(id, geometry, purpose).await?;
            match context
                .catalog
                .begin_segment(context.standing().session, &segment, self.last.as_ref())
                .await
            {
                Err(regrow_catalog::Error::NodeClosed) if tries.next().is_some() => {
                    context.refresh().await?
                }
                outcome => break outcome.map(|()| (segment, sinks))?,
            }
        };

        let mut writer = Writer::new(self.codec.clone(), geometry, sinks);
        let mut next = reservation.wait_for_client(self.incoming.stripe(geometry, 0)).await?;
        for following in 1..=geometry.stripes() {
            if next.is_empty() {
                break;
            }
            // One stripe arrives while the one before is coded and sent. After the last is nothing.
            let arriving = reservation.wait_for_client(self.incoming.stripe(geometry, following));
            next = tokio::join!(writer.write_stripe(next), arriving).1?;
            self.check_enough(writer.sinks().len(), writer.faults())?;
        }
        let description = writer.seal().await;
        self.check_enough(writer.sinks().len(), writer.faults())?;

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

    /// Finds a node that accepts each column, trying others for those that refuse. A column that
    /// none takes is placed on a node that is away, as lost.
    async fn open(
        &self,
        id: SegmentId,
        geometry: Geometry,
        purpose: Purpose,
    ) -> Result<(Segment, Vec<RemoteSink>)> {
        let context = self.context;
        let code = &self.codec.code;
        let view = context.members.view();
        let fence = context.fence().await?;
        let mut ranked = rank(view.roster.open(), &id.0);
        let mut sinks = Vec::<RemoteSink>::new();
        let mut faults = Vec::new();
        let mut wanted = (0..code.n()).collect::<Vec<_>>();
        while !wanted.is_empty() && !ranked.is_empty() {
            let mut zones =
                Zones::of(&view.roster, sinks.iter().map(|sink| sink.holder.peer.disk), code.r());
            let mut chosen: Vec<_> = wanted.iter().map_while(|_| zones.take(&mut ranked)).collect();
            shuffle(&mut chosen, &id.0);
            let opens = wanted.iter().zip(chosen).map(|(&index, node)| {
                let holder = Holder {
                    peer: view.peers[&node.disk].clone(),
                    column: ColumnId {
                        segment: id,
                        index: index as u8,
                        generation: FIRST_GENERATION,
                    },
                };
                RemoteSink::open(&context.links, holder, fence, geometry, purpose)
            });
            for outcome in join_all(opens.collect::<Vec<_>>()).await {
                outcome.map_or_else(|fault| faults.push(fault), |sink| sinks.push(sink));
            }
            wanted.retain(|&index| sinks.iter().all(|sink| sink.holder.index() != index));
        }
        self.check_enough(sinks.len(), &faults)?;

        let disks = || sinks.iter().map(|sink| sink.holder.peer.disk);
        let mut zones = Zones::of(&view.roster, disks(), code.r());
        let mut absent = Vec::new();
        if !wanted.is_empty() {
            absent = rank(
                view.roster
                    .nodes()
                    .filter(|node| node.state.is_member() && disks().all(|disk| disk != node.disk)),
                &id.0,
            );
            absent.sort_by_key(|node| node.state.given_up);
        }
        let columns = (0..code.n()).map(|index| {
            let open = sinks
                .iter()
                .find(|sink| sink.holder.index() == index)
                .map(|sink| sink.holder.peer.disk);
            let disk =
                open.or_else(|| zones.take(&mut absent).map(|node| node.disk)).unwrap_or_default();
            Placement { disk, generation: FIRST_GENERATION, lost: open.is_none() }
        });
        let columns = columns.collect();
        let segment = Segment {
            id,
            pool: self.pool.id,
            geometry,
            checksums: Vec::new(),
            columns,
            generation: FIRST_GENERATION,
            crowded: zones.is_crowded(),
        };
        Ok((segment, sinks))
    }
}
