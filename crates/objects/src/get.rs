//! Streams a range of one version of an object.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{BoxFuture, ready};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use regrow_catalog::rows::Segment;
use regrow_cluster::{Error, Result, View, some_of};
use regrow_segment::{Fault, Holder, Reader, Unreadable};
use regrow_types::{ObjectKey, PoolName};
use tokio::sync::mpsc;

use crate::objects::Objects;
use crate::version::{Object, Version};

/// Well under the 4 MiB that gRPC clients accept in a message by default.
const PIECE_BYTES: usize = 1 << 20;
/// How often a read that has run out of columns looks for where they are now.
const FOLLOWS: usize = 4;

pub struct Get {
    pub pool: PoolName,
    pub key: ObjectKey,
    pub offset: u64,
    /// A range that goes past the end of the object stops there.
    pub length: Option<u64>,
    /// This node's columns are read only if no others will do.
    pub avoid_node: Option<String>,
}

pub struct Download {
    pub object: Object,
    /// It ends with an error unless it has given the whole range.
    pub data: BoxStream<'static, Result<Bytes>>,
}

impl Objects {
    pub fn get(self: Arc<Self>, request: Get) -> BoxFuture<'static, Result<Download>> {
        self.start_download(request).boxed()
    }

    async fn start_download(self: Arc<Self>, request: Get) -> Result<Download> {
        let Get { pool, key, offset, length, avoid_node } = request;
        let version = Version::current(&self.cluster, &self.pins, &pool, key).await?;
        let object = version.describe();
        let size = object.summary.size;
        if offset > size {
            return Err(Error::OutOfRange(format!(
                "the offset {offset} is past the end of the object, which has {size} bytes"
            )));
        }
        let end = length.map_or(size, |length| offset.saturating_add(length).min(size));

        let (pieces, mut receiver) = mpsc::channel(2);
        let sender = Sender { objects: self, version, avoid_node, pieces };
        let sending = tokio::spawn(async move {
            tokio::select! {
                biased;
                () = sender.pieces.closed() => Ok(()),
                outcome = sender.send(offset..end) => outcome,
            }
        });
        // The error travels beside the data, so it never has to wait for a client that has stalled.
        let failure = sending.map(|ended| match ended {
            Ok(outcome) => outcome.err(),
            Err(_) => Some(Error::Panicked("the read was interrupted".to_owned())),
        });
        let failure = failure.into_stream().filter_map(ready).map(Err);
        let data = stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok);
        Ok(Download { object, data: data.chain(failure).boxed() })
    }
}

struct Sender {
    objects: Arc<Objects>,
    version: Version,
    avoid_node: Option<String>,
    pieces: mpsc::Sender<Bytes>,
}

impl Sender {
    async fn send(&self, mut range: Range<u64>) -> Result<()> {
        let segment_bytes = self.version.manifest.segment_bytes;
        while !range.is_empty() {
            let position = range.start / segment_bytes;
            let base = position * segment_bytes;
            let end = range.end.min((position + 1) * segment_bytes);
            self.send_segment(position as u32, range.start - base..end - base).await?;
            range.start = end;
        }
        Ok(())
    }

    async fn send_segment(&self, position: u32, mut range: Range<u64>) -> Result<()> {
        let cluster = &self.objects.cluster;
        let mut segment = self.version.segment(&cluster.catalog, position).await?;
        let layout = cluster.layout(&self.version.pool, &segment)?;
        if range.end > segment.geometry.data_bytes() {
            return Err(Error::Corrupt(format!(
                "segment {} is shorter than its manifest says",
                segment.id
            )));
        }
        let mut reservation =
            self.objects.memory.reserve(layout.codec.stripe_bytes(segment.geometry)).await?;
        let mut follows = 0..FOLLOWS;
        loop {
            let view = cluster.view();
            let holders =
                (0..segment.columns.len()).filter_map(|index| view.holder(&segment, index));
            let is_doubtful = |holder: &Holder| {
                let is_avoided = self.avoid_node.as_deref() == Some(holder.peer.name.as_str());
                is_avoided || !view.roster.is_readable(segment.columns[holder.index()])
            };
            let (doubtful, good) = holders.partition(is_doubtful);
            let nodes = self.objects.nodes.clone();
            let mut reader = Reader::new(nodes, layout.clone(), good, doubtful, range.clone());
            let (unreadable, faults) = loop {
                let outcome = reader.next().await;
                *self.objects.read_traffic.lock() += reader.take_traffic();
                let faults = reader.take_faults();
                for fault in &faults {
                    // The read does not depend on it, and the next one finds the fault again.
                    cluster.note_fault(fault).await.ok();
                }
                match outcome {
                    Ok(pieces) if pieces.is_empty() => return Ok(()),
                    Ok(pieces) => {
                        range.start += pieces.iter().map(|piece| piece.len() as u64).sum::<u64>();
                        reservation.wait_for_client(self.deliver(pieces)).await?;
                    }
                    Err(unreadable) => break (unreadable, faults),
                }
            };
            let current = self.version.segment(&cluster.catalog, position).await?;
            let moved = current
                .columns
                .iter()
                .zip(&segment.columns)
                .any(|(now, then)| now.generation != then.generation);
            let may_succeed_now = moved || cluster.view().generation != view.generation;
            if !may_succeed_now || follows.next().is_none() {
                return Err(self.explain(&segment, &view, &unreadable, &faults));
            }
            segment = current;
        }
    }

    async fn deliver(&self, pieces: Vec<Bytes>) -> Result<()> {
        for mut piece in pieces {
            while !piece.is_empty() {
                let data = piece.split_to(piece.len().min(PIECE_BYTES));
                let sent = self.pieces.send(data).await;
                sent.map_err(|_| Error::Client("the client has gone".into()))?;
            }
        }
        Ok(())
    }

    fn explain(
        &self,
        segment: &Segment,
        view: &View,
        unreadable: &Unreadable,
        faults: &[Fault],
    ) -> Error {
        let away = segment
            .columns
            .iter()
            .filter_map(|placement| view.roster.get(placement.disk))
            .filter(|node| !node.state.serves());
        let causes: Vec<String> = away
            .map(|node| view.absence(node))
            .chain(faults.iter().map(Fault::to_string))
            .collect();
        let message = format!(
            "cannot read segment {} of \"{}\": {unreadable} ({})",
            segment.id.position(),
            self.version.key,
            some_of(&causes, "; ")
        );
        if faults.iter().filter(|fault| fault.is_loss()).count() > segment.parity_columns() {
            return Error::Corrupt(format!("{message}. Too many of its files are damaged or gone"));
        }
        Error::Unavailable(format!(
            "{message}. Bring those nodes back, and the object returns with them"
        ))
    }
}
