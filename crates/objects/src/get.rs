//! Streams a range of one version of an object.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{BoxFuture, ready};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use regrow_catalog::model::{Extent, Version, slice};
use regrow_cluster::{Error, Result};
use regrow_types::{ObjectKey, PoolName};
use tokio::sync::mpsc;

use crate::delivery::Delivery;
use crate::objects::Objects;
use crate::open::OpenObject;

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
    pub version: Version,
    /// It ends with an error unless it has given the whole range.
    pub data: BoxStream<'static, Result<Bytes>>,
}

impl Objects {
    pub fn get(self: Arc<Self>, request: Get) -> BoxFuture<'static, Result<Download>> {
        self.start_download(request).boxed()
    }

    async fn start_download(self: Arc<Self>, request: Get) -> Result<Download> {
        let Get { pool, key, offset, length, avoid_node } = request;
        let object = self.open(&pool, key).await?;
        let size = object.version.summary.size;
        if offset > size {
            return Err(Error::OutOfRange(format!(
                "the offset {offset} is past the end of the object, which has {size} bytes"
            )));
        }
        let end = length.map_or(size, |length| offset.saturating_add(length).min(size));

        let data = self.stream(object.key, slice(&object.version.extents, offset..end), avoid_node);
        Ok(Download { version: object.version, data })
    }

    /// The bytes of `range`, which must be inside the object. They end with an error unless all have come.
    pub fn read(
        self: Arc<Self>,
        object: &OpenObject,
        range: Range<u64>,
    ) -> BoxStream<'static, Result<Bytes>> {
        self.stream(object.key.clone(), slice(&object.version.extents, range), None)
    }

    pub(crate) fn stream(
        self: Arc<Self>,
        key: ObjectKey,
        extents: Vec<Extent>,
        avoid_node: Option<String>,
    ) -> BoxStream<'static, Result<Bytes>> {
        let pin = self.pins.pin(&extents);
        let (pieces, mut receiver) = mpsc::channel(1);
        // A task of its own, so that it can give memory back while the client reads nothing.
        let sending = tokio::spawn(async move {
            let _pin = pin;
            let mut delivery = Delivery::new(self, avoid_node, pieces.clone());
            tokio::select! {
                biased;
                () = pieces.closed() => Ok(()),
                outcome = delivery.send(&key, &extents) => outcome,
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
