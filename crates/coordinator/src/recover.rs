//! Rebuilds the catalog from the records and column files on the nodes.
//!
//! It only ever adds to the catalog, so it can be run again when more nodes are there. A catalog
//! that cannot be trusted is emptied first.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use regrow_catalog::Catalog;
use regrow_catalog::rows::{self, Change, Placement, Record, RecordEntry, Segment, Subject};
use regrow_proto::{ObjectName, RecoverResponse};
use regrow_segment::Peer;
use regrow_types::{
    ClusterId, ColumnId, DiskId, PoolId, PoolName, RecordId, SegmentDescription, SegmentId,
};

use crate::context::Context;
use crate::decide::placement::Zones;
use crate::error::{Error, Result};
use crate::listing::{self, Cursor, Found};

/// The nodes count as gathered once none has arrived for this long.
const GATHERING_TIME: Duration = Duration::from_millis(1500);
/// Added to the highest epoch and revision that the nodes have seen, in case an absent one saw more.
const EPOCH_MARGIN: u64 = 1 << 30;
const REVISION_MARGIN: u64 = 1 << 20;
const NAMED_OBJECTS: usize = 100;
const AT_ONCE: usize = 64;

pub async fn recover(context: &Context) -> Result<RecoverResponse> {
    context.warm_up().await;
    context.refresh().await?;
    let afresh = context.recovery_reason().is_some();
    let (catalog, peers) = if afresh {
        start_afresh(context).await?
    } else {
        (context.catalog.clone(), context.members.view().peers.values().cloned().collect())
    };
    if peers.is_empty() {
        return Err(no_nodes());
    }
    let mut recovery = Recovery {
        context,
        catalog: &catalog,
        report: RecoverResponse::default(),
        records: BTreeMap::new(),
        found: HashMap::new(),
    };
    recovery.report.nodes = peers.iter().map(|peer| (&peer.name).into()).collect();
    recovery.report.nodes.sort();
    recovery.read_records(&peers).await?;
    recovery.restore_segments(&peers).await?;
    recovery.restore_records().await?;
    if afresh {
        catalog.finish_recovery().await?;
        context.refresh().await?;
        context.members.clear_visitors();
        // The nodes are admitted at their next heartbeat, and the operator's next command needs them.
        for _ in 0..100 {
            if context.members.view().roster.nodes().all(|node| node.is_up() || node.replaced) {
                break;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
    tracing::info!(
        pools = recovery.report.pools,
        objects = recovery.report.objects,
        lost = recovery.report.objects_lost,
        "recovered"
    );
    Ok(recovery.report)
}

fn no_nodes() -> Error {
    Error::Unavailable("no node is in touch with this coordinator. Start the nodes, and run `regrow recover` again".to_owned())
}

/// Adopts the cluster that most waiting nodes belong to, and empties the catalog.
async fn start_afresh(context: &Context) -> Result<(Catalog, Vec<Arc<Peer>>)> {
    for _ in 0..10 {
        tokio::time::sleep(GATHERING_TIME).await;
        if context
            .members
            .visitors()
            .iter()
            .all(|visitor| visitor.since.elapsed() >= GATHERING_TIME)
        {
            break;
        }
    }
    let mut clusters: BTreeMap<ClusterId, Vec<_>> = BTreeMap::new();
    for visitor in
        context.members.visitors().into_iter().filter(|visitor| visitor.refusal.is_none())
    {
        if let Some(seen) = visitor.heartbeat.seen {
            clusters.entry(seen.cluster).or_default().push((seen, visitor.heartbeat));
        }
    }
    let (id, nodes) =
        clusters.into_iter().max_by_key(|(_, nodes)| nodes.len()).ok_or_else(no_nodes)?;
    let (epoch, revision) = nodes.iter().fold((0, 0), |(epoch, revision), (seen, _)| {
        (seen.epoch.max(epoch), seen.revision.max(revision))
    });
    let (epoch, revision) =
        (epoch.saturating_add(EPOCH_MARGIN), revision.saturating_add(REVISION_MARGIN));
    let catalog = context.catalog.reset(context.standing().session, id, epoch, revision).await?;
    *context.baseline.lock() = None;
    // With no rows for a moment, every node has to be admitted anew.
    context.refresh().await?;
    for (_, heartbeat) in &nodes {
        catalog.admit_node(&heartbeat.row()).await?;
    }
    context.refresh().await?;
    Ok((catalog, nodes.iter().map(|(_, heartbeat)| heartbeat.peer()).collect()))
}

/// What was found of one version's segments.
#[derive(Default)]
struct Finds {
    described: u32,
    readable: u32,
    degraded: u64,
}

struct Recovery<'a> {
    context: &'a Context,
    catalog: &'a Catalog,
    report: RecoverResponse,
    records: BTreeMap<RecordId, RecordEntry>,
    found: HashMap<RecordId, Finds>,
}

impl Recovery<'_> {
    async fn read_records(&mut self, peers: &[Arc<Peer>]) -> Result<()> {
        for peer in peers {
            let mut records = listing::records_on(self.context.links.clone(), peer.clone(), true);
            while let Some(found) = records.try_next().await? {
                let record = match found.contents.map(|body| rows::decode::<Record>(&body)) {
                    Some(Ok(record)) if record.id == found.id => record,
                    Some(Err(newer @ regrow_catalog::Error::Newer(_))) => return Err(newer.into()),
                    _ => {
                        self.report.damaged_files += 1;
                        continue;
                    }
                };
                let entry = self.records.entry(found.id).or_insert(RecordEntry {
                    record,
                    holders: BTreeMap::new(),
                    durable: false,
                });
                entry.holders.insert(peer.disk, true);
                entry.durable = entry.holders.len() >= entry.record.copies.into();
            }
        }
        Ok(())
    }

    /// Merges the nodes' listings, which are in the order of the segments' ids, so that only one
    /// batch of segments is in memory at a time.
    async fn restore_segments(&mut self, peers: &[Arc<Peer>]) -> Result<()> {
        let (mut cursors, mut batch) = (Vec::new(), Vec::new());
        for peer in peers {
            cursors.push((
                peer.disk,
                Cursor::new(listing::columns_on(self.context.links.clone(), peer.clone(), true))
                    .await?,
            ));
        }
        loop {
            let next = cursors
                .iter()
                .filter_map(|(_, cursor)| cursor.peek())
                .map(|found| found.id.segment)
                .min();
            if next.is_none() || batch.len() == AT_ONCE {
                futures::future::try_join_all(
                    batch
                        .iter()
                        .map(|segment| self.catalog.restore_segment(segment))
                        .collect::<Vec<_>>(),
                )
                .await?;
                batch.clear();
            }
            let Some(id) = next else { return Ok(()) };
            let mut columns = Vec::new();
            for (disk, cursor) in &mut cursors {
                while let Some(found) = cursor.take_if(|found| found.id.segment == id).await? {
                    self.report.damaged_files += u64::from(found.damaged);
                    columns.push((*disk, found));
                }
            }
            batch.extend(self.assemble(id, columns));
        }
    }

    fn assemble(
        &mut self,
        id: SegmentId,
        mut found: Vec<(DiskId, Found<ColumnId, SegmentDescription>)>,
    ) -> Option<Segment> {
        let Some(Subject::Object(pool, _)) =
            self.records.get(&id.version()).map(|entry| &entry.record.subject)
        else {
            self.report.unexplained_columns += found.len() as u64;
            return None;
        };
        let description = found.iter().find_map(|(_, column)| column.contents.clone())?;
        let data_columns = description.geometry.data_columns();
        let mut columns = vec![
            Placement { disk: DiskId::default(), generation: 0, lost: true };
            description.checksums.len()
        ];
        // Of two copies of a column the later counts. The inventory then discards the other.
        found.sort_by_key(|(_, column)| (column.damaged, std::cmp::Reverse(column.id.generation)));
        for (disk, column) in &found {
            let index = usize::from(column.id.index);
            if columns.get(index).is_some_and(|slot| slot.disk == DiskId::default())
                && columns.iter().all(|other| other.disk != *disk)
            {
                columns[index] = Placement {
                    disk: *disk,
                    generation: column.id.generation,
                    lost: column.damaged,
                };
            }
        }
        let (intact, parity_columns) = (
            columns.iter().filter(|placement| !placement.lost).count(),
            columns.len().checked_sub(data_columns)?,
        );
        let finds = self.found.entry(id.version()).or_default();
        finds.described += 1;
        finds.readable += u32::from(intact >= data_columns);
        finds.degraded += u64::from(intact < columns.len());
        let crowded = Zones::of(
            &self.context.members.view().roster,
            columns.iter().map(|placement| placement.disk),
            parity_columns,
        )
        .is_crowded();
        let generation = found.iter().map(|(_, column)| column.id.generation).max()?;
        Some(Segment {
            id,
            pool: *pool,
            geometry: description.geometry,
            checksums: description.checksums,
            columns,
            generation,
            crowded,
        })
    }

    async fn restore_records(&mut self) -> Result<()> {
        let mut subjects: HashMap<Subject, Vec<RecordEntry>> = HashMap::new();
        for entry in std::mem::take(&mut self.records).into_values() {
            subjects.entry(entry.record.subject.clone()).or_default().push(entry);
        }
        subjects.values_mut().for_each(|history| {
            history.sort_by_key(|entry| std::cmp::Reverse(entry.record.revision))
        });
        let (mut pools, mut superseded_pools) =
            (HashMap::<PoolId, PoolName>::new(), HashSet::new());
        for (position, entry) in subjects.values().flat_map(|history| history.iter().enumerate()) {
            if let (Subject::Pool(name), Change::Pool { id, .. }) =
                (&entry.record.subject, &entry.record.change)
            {
                if position == 0 {
                    pools.insert(*id, name.clone()).is_none()
                } else {
                    superseded_pools.insert(*id)
                };
            }
        }
        self.report.pools = pools.len() as u64;

        // An object whose latest version cannot be restored stays absent. An older one must not
        // take its place, and is left on the nodes as it is.
        subjects.retain(|subject, history| match (subject, &history[0].record) {
            (Subject::Object(pool, key), Record { id, change: Change::Manifest(manifest), .. }) => {
                let (finds, wanted, name) = (
                    self.found.remove(id).unwrap_or_default(),
                    manifest.segment_count(),
                    pools.get(pool),
                );
                if name.is_some() && finds.readable == wanted {
                    self.report.objects += 1;
                    self.report.degraded_segments += finds.degraded;
                } else if !superseded_pools.contains(pool) {
                    self.report.objects_lost += 1;
                    if self.report.lost_objects.len() < NAMED_OBJECTS {
                        self.report.lost_objects.push(ObjectName {
                            pool: name.map(Into::into).unwrap_or_default(),
                            key: key.into(),
                        });
                    }
                }
                name.is_some() && finds.described == wanted
            }
            _ => true,
        });
        let catalog = self.catalog;
        let restore = |history: Vec<RecordEntry>| async move {
            for entry in &history {
                catalog.restore_record(entry).await?;
            }
            Ok(())
        };
        stream::iter(subjects.into_values()).map(Ok).try_for_each_concurrent(AT_ONCE, restore).await
    }
}
