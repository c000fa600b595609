//! Streams a range of one version of an object.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{BoxFuture, ready};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use regrow_catalog::model::{Extent, Version, VersionName, slice};
use regrow_cluster::{Error, Result};
use regrow_types::{ObjectKey, PoolName};
use tokio::sync::mpsc;

use crate::delivery::Delivery;
use crate::encryption::Opener;
use crate::objects::Objects;
use crate::open::OpenObject;

pub struct Get {
    pub pool: PoolName,
    pub key: ObjectKey,
    /// Without it, the latest.
    pub version: Option<VersionName>,
    pub offset: u64,
    /// A range that goes past the end of the object stops there.
    pub length: Option<u64>,
    /// This node's columns are read only if no others will do.
    pub avoid_node: Option<String>,
}

pub struct Download {
    /// `None` in a pool without versions.
    pub name: Option<VersionName>,
    pub is_latest: bool,
    pub version: Version,
    /// It ends with an error unless it has given the whole range.
    pub data: BoxStream<'static, Result<Bytes>>,
}

impl Objects {
    pub fn get(self: Arc<Self>, request: Get) -> BoxFuture<'static, Result<Download>> {
        self.start_download(request).boxed()
    }

    async fn start_download(self: Arc<Self>, request: Get) -> Result<Download> {
        let Get { pool, key, version, offset, length, avoid_node } = request;
        let object = self.open(&pool, key, version).await?;
        let size = object.version.summary.size;
        if offset > size {
            return Err(Error::OutOfRange(format!(
                "the offset {offset} is past the end of the object, which has {size} bytes"
            )));
        }
        let end = length.map_or(size, |length| offset.saturating_add(length).min(size));

        let is_latest = version.is_none() || self.is_latest(&object).await?;
        let data = self.plain(&object, offset..end, avoid_node)?;
        Ok(Download { name: object.name(), is_latest, version: object.version, data })
    }

    /// The bytes of `range`, which must be inside the object. They end with an error unless all have come.
    pub fn read(
        self: Arc<Self>,
        object: &OpenObject,
        range: Range<u64>,
    ) -> BoxStream<'static, Result<Bytes>> {
        self.plain(object, range, None).unwrap_or_else(|error| stream::iter([Err(error)]).boxed())
    }

    fn plain(
        self: Arc<Self>,
        OpenObject { key, version, .. }: &OpenObject,
        range: Range<u64>,
        avoid_node: Option<String>,
    ) -> Result<BoxStream<'static, Result<Bytes>>> {
        let Some(cipher) = &version.cipher else {
            return Ok(self.stream(key.clone(), slice(&version.extents, range), avoid_node));
        };
        let (opener, range) = Opener::new(&self.keyring.unwrap(cipher)?, &cipher.runs, range);
        Ok(decrypted(self.stream(key.clone(), slice(&version.extents, range), avoid_node), opener))
    }

    /// The bytes as they are stored.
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

fn decrypted(
    stored: BoxStream<'static, Result<Bytes>>,
    opener: Opener,
) -> BoxStream<'static, Result<Bytes>> {
    let state = (stored, opener, Bytes::new());
    let plain = stream::try_unfold(state, |(mut stored, mut opener, mut rest)| async {
        loop {
            let plain = opener.open(&mut rest)?;
            if !plain.is_empty() {
                // An empty rest would keep its buffer alive while the client is waited for.
                let rest = if rest.is_empty() { Bytes::new() } else { rest };
                return Ok(Some((plain, (stored, opener, rest))));
            }
            rest = match stored.try_next().await? {
                Some(more) => more,
                None if opener.is_finished() => return Ok(None),
                None => return Err(Error::Corrupt("the stored data has ended early".to_owned())),
            };
        }
    });
    plain.boxed()
}
