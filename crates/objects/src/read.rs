//! Reads a range of one segment from wherever its columns are now.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use regrow_catalog::Catalog;
use regrow_catalog::rows::Segment;
use regrow_cluster::{Cluster, Error, Result, View, some_of};
use regrow_segment::{Fault, Holder, Layout, Level, Nodes, ReadTraffic, Reader, Unreadable};
use regrow_types::{Geometry, ObjectKey, SegmentId};

/// How often in a row a read that has run out of columns looks for where they are now.
const FOLLOWS: usize = 4;

pub struct SegmentRead<'a> {
    /// This node's columns are read only if no others will do.
    pub avoid_node: Option<&'a str>,
    cluster: &'a Cluster,
    nodes: Arc<dyn Nodes>,
    /// The object that errors name.
    key: Option<&'a ObjectKey>,
    segment: Segment,
    layout: Layout,
    /// What has yet to be read.
    range: Range<u64>,
    /// With the view that it was made from.
    reader: Option<(Reader, Arc<View>)>,
    follows: usize,
    expected_bytes: u64,
    traffic: ReadTraffic,
}

impl<'a> SegmentRead<'a> {
    pub async fn open(
        cluster: &'a Cluster,
        nodes: Arc<dyn Nodes>,
        code: &[u8],
        id: SegmentId,
        key: Option<&'a ObjectKey>,
        range: Range<u64>,
    ) -> Result<Self> {
        let segment = look_up(&cluster.catalog, id).await?;
        let layout = cluster.layout(code, &segment)?;
        if range.end > segment.geometry.data_bytes() {
            return Err(Error::Corrupt(format!("segment {id} is shorter than its blob says")));
        }
        let traffic = ReadTraffic::default();
        Ok(Self {
            avoid_node: None,
            cluster,
            nodes,
            key,
            segment,
            layout,
            range,
            reader: None,
            follows: 0,
            expected_bytes: 0,
            traffic,
        })
    }

    pub fn geometry(&self) -> Geometry {
        self.segment.geometry
    }

    /// Makes `range` what has yet to be read, and drops whatever has been fetched ahead.
    pub fn seek(&mut self, range: Range<u64>) {
        // A slow read outlasts restarts of nodes, and should use those that have returned.
        self.reader.take_if(|(_, view)| view.generation != self.cluster.view().generation);
        if let Some((reader, _)) = &mut self.reader {
            reader.seek(range.clone());
        }
        self.range = range;
    }

    /// As [`Reader::expect`].
    pub fn expect(&mut self, bytes: u64) {
        self.expected_bytes = bytes;
        if let Some((reader, _)) = &mut self.reader {
            reader.expect(bytes);
        }
    }

    pub fn is_finished(&self) -> bool {
        self.range.is_empty()
    }

    /// About the most that the nodes send for one step.
    pub fn buffer_bytes(&self) -> usize {
        let geometry = self.segment.geometry;
        let stripe_bytes = self.layout.codec.stripe_bytes(geometry);
        let length = (self.range.end - self.range.start) as usize;
        let (good, _) = self.holders(&self.cluster.view());
        let bytes = if good.iter().any(|holder| holder.peer.level < Level::SLICES) {
            stripe_bytes
        } else if good.len() == self.segment.columns.len() {
            2 * length
        } else {
            length * self.segment.columns.len() * geometry.sub_chunks()
        };
        bytes.min(stripe_bytes)
    }

    /// What it has moved since the last call.
    pub fn take_traffic(&mut self) -> ReadTraffic {
        std::mem::take(&mut self.traffic)
    }

    /// The next stripe's part of the range, in pieces. Empty at the end.
    pub async fn next(&mut self) -> Result<Vec<Bytes>> {
        loop {
            let (mut reader, view) = self.reader.take().unwrap_or_else(|| self.new_reader());
            let outcome = reader.next().await;
            self.traffic += reader.take_traffic();
            let faults = reader.take_faults();
            for fault in &faults {
                // The read does not depend on it, and the next one finds the fault again.
                self.cluster.note_fault(fault).await.ok();
            }
            let unreadable = match outcome {
                Ok(pieces) => {
                    self.range.start += pieces.iter().map(|piece| piece.len() as u64).sum::<u64>();
                    self.reader = Some((reader, view));
                    self.follows = 0;
                    return Ok(pieces);
                }
                Err(unreadable) => unreadable,
            };
            let current = look_up(&self.cluster.catalog, self.segment.id).await?;
            let mut columns = current.columns.iter().zip(&self.segment.columns);
            let has_moved = columns.any(|(now, then)| now.generation != then.generation);
            let may_succeed_now = has_moved || self.cluster.view().generation != view.generation;
            if !may_succeed_now || self.follows == FOLLOWS {
                return Err(self.explain(&view, &unreadable, &faults));
            }
            self.follows += 1;
            self.segment = current;
        }
    }

    /// The good columns, and the doubtful ones.
    fn holders(&self, view: &View) -> (Vec<Holder>, Vec<Holder>) {
        let segment = &self.segment;
        let holders = (0..segment.columns.len()).filter_map(|index| view.holder(segment, index));
        holders.partition(|holder| {
            let is_avoided = self.avoid_node == Some(holder.peer.name.as_str());
            !is_avoided && view.roster.is_readable(segment.columns[holder.index()])
        })
    }

    fn new_reader(&self) -> (Reader, Arc<View>) {
        let view = self.cluster.view();
        let (good, doubtful) = self.holders(&view);
        let layout = self.layout.clone();
        let mut reader =
            Reader::new(self.nodes.clone(), layout, good, doubtful, self.range.clone());
        reader.expect(self.expected_bytes);
        (reader, view)
    }

    fn explain(&self, view: &View, unreadable: &Unreadable, faults: &[Fault]) -> Error {
        let segment = &self.segment;
        let nodes = segment.columns.iter().filter_map(|placement| view.roster.get(placement.disk));
        let away = nodes.filter(|node| !node.state.serves()).map(|node| view.absence(node));
        let causes = some_of(away.chain(faults.iter().map(Fault::to_string)), "; ");
        let name = match self.key {
            Some(key) => format!("{} of \"{key}\"", segment.id.position()),
            None => segment.id.to_string(),
        };
        let message = format!("cannot read segment {name}: {unreadable} ({causes})");
        if faults.iter().filter(|fault| fault.is_loss()).count() > segment.parity_columns() {
            return Error::Corrupt(format!("{message}. Too many of its files are damaged or gone"));
        }
        Error::Unavailable(format!(
            "{message}. Bring those nodes back, and the object returns with them"
        ))
    }
}

pub(crate) async fn look_up(catalog: &Catalog, id: SegmentId) -> Result<Segment> {
    let gone = || {
        Error::Unavailable(
            "the object was replaced or deleted while it was being read; try again".to_owned(),
        )
    };
    catalog.segment(id).await?.ok_or_else(gone)
}
