//! Streams a range of one version of an object.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{BoxFuture, ready};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use regrow_cluster::{Error, Result};
use regrow_types::{ObjectKey, PoolName, SegmentId};
use tokio::sync::mpsc;

use crate::objects::Objects;
use crate::read::SegmentRead;
use crate::version::{Object, Version};

/// Well under the 4 MiB that gRPC clients accept in a message by default.
const PIECE_BYTES: usize = 1 << 20;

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

    /// The current version, which stays readable for as long as it is kept.
    pub fn open<'a>(
        &'a self,
        pool: &'a PoolName,
        key: ObjectKey,
    ) -> BoxFuture<'a, Result<Version>> {
        Version::current(&self.cluster, &self.pins, pool, key).boxed()
    }

    async fn start_download(self: Arc<Self>, request: Get) -> Result<Download> {
        let Get { pool, key, offset, length, avoid_node } = request;
        let version = self.open(&pool, key).await?;
        let object = version.describe();
        let size = object.summary.size;
        if offset > size {
            return Err(Error::OutOfRange(format!(
                "the offset {offset} is past the end of the object, which has {size} bytes"
            )));
        }
        let end = length.map_or(size, |length| offset.saturating_add(length).min(size));

        Ok(Download { object, data: self.stream(version, offset..end, avoid_node, true) })
    }

    /// The bytes of `range`, which must be inside the object. They end with an error unless all have come.
    pub fn read(
        self: Arc<Self>,
        version: Version,
        range: Range<u64>,
    ) -> BoxStream<'static, Result<Bytes>> {
        self.stream(version, range, None, true)
    }

    /// As [`read`](Self::read), but outside the memory budget, in which the put of the copy may wait.
    /// The caller limits how many run at once.
    pub fn read_for_copy(
        self: Arc<Self>,
        version: Version,
        range: Range<u64>,
    ) -> BoxStream<'static, Result<Bytes>> {
        self.stream(version, range, None, false)
    }

    fn stream(
        self: Arc<Self>,
        version: Version,
        range: Range<u64>,
        avoid_node: Option<String>,
        is_budgeted: bool,
    ) -> BoxStream<'static, Result<Bytes>> {
        let (pieces, mut receiver) = mpsc::channel(2);
        let sender = Sender { objects: self, version, avoid_node, is_budgeted, pieces };
        let sending = tokio::spawn(async move {
            tokio::select! {
                biased;
                () = sender.pieces.closed() => Ok(()),
                outcome = sender.send(range) => outcome,
            }
        });
        // The error travels beside the data, so it never has to wait for a client that has stalled.
        let failure = sending.map(|ended| match ended {
            Ok(outcome) => outcome.err(),
            Err(_) => Some(Error::Panicked("the read was interrupted".to_owned())),
        });
        let failure = failure.into_stream().filter_map(ready).map(Err);
        let data = stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok);
        data.chain(failure).boxed()
    }
}

struct Sender {
    objects: Arc<Objects>,
    version: Version,
    avoid_node: Option<String>,
    is_budgeted: bool,
    pieces: mpsc::Sender<Bytes>,
}

impl Sender {
    async fn send(&self, range: Range<u64>) -> Result<()> {
        let mut start = 0;
        for extent in &self.version.object.extents {
            let end = start + extent.length;
            let first = range.start.max(start);
            let last = range.end.min(end);
            if first < last {
                let part = extent.offset + (first - start)..extent.offset + (last - start);
                self.send_segment(self.version.segment(extent), part).await?;
            }
            start = end;
        }
        Ok(())
    }

    async fn send_segment(&self, id: SegmentId, range: Range<u64>) -> Result<()> {
        let Objects { cluster, nodes, memory, read_traffic, .. } = &*self.objects;
        let Version { pool, key, .. } = &self.version;
        let mut read = SegmentRead::open(cluster, nodes.clone(), pool, id, key, range).await?;
        read.avoid_node = self.avoid_node.as_deref();
        let mut reservation = None;
        if self.is_budgeted {
            reservation = Some(memory.reserve(read.buffer_bytes()).await?);
        }
        loop {
            let outcome = read.next().await;
            *read_traffic.lock() += read.take_traffic();
            let pieces = outcome?;
            if pieces.is_empty() {
                return Ok(());
            }
            match &mut reservation {
                Some(reservation) => reservation.wait_for_client(self.deliver(pieces)).await?,
                None => self.deliver(pieces).await?,
            }
        }
    }

    async fn deliver(&self, pieces: Vec<Bytes>) -> Result<()> {
        for mut piece in pieces {
            while !piece.is_empty() {
                let data = piece.split_to(piece.len().min(PIECE_BYTES));
                let sent = self.pieces.send(data).await;
                sent.map_err(|_| {
                    Error::Client(Arc::new(std::io::Error::other("the client has gone")))
                })?;
            }
        }
        Ok(())
    }
}
