//! Long lists as streams, read a page at a time: the catalog's, and a node's own.

use std::time::Duration;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use regrow_catalog::rows::{Held, Retired, Segment, Stray};
use regrow_catalog::{Catalog, File, Stored};
use regrow_proto::{ListColumnsRequest, ListRecordsRequest};
use regrow_segment::{Failure, Links, Peer};
use regrow_types::{ColumnId, DiskId, Invalid, RecordId, SegmentDescription, SegmentId};

use crate::error::{Error, Result};

const PAGE_TIMEOUT: Duration = Duration::from_secs(60);

pub type Listing<'a, T> = BoxStream<'a, Result<T>>;

/// Calls `fetch` with the `key` of the last item so far, until a page is empty.
pub fn paged<'a, T, K, F, E>(
    fetch: impl Fn(Option<K>) -> F + Send + 'a,
    key: fn(&T) -> K,
) -> Listing<'a, T>
where
    F: Future<Output = std::result::Result<Vec<T>, E>> + Send + 'a,
    T: Send + 'a,
    K: Send + 'a,
    Error: From<E>,
{
    let pages = stream::try_unfold(None, move |after| {
        let page = fetch(after);
        async move {
            let page = page.await?;
            Ok::<_, Error>(
                page.last()
                    .map(key)
                    .map(|last| (stream::iter(page.into_iter().map(Ok)), Some(last))),
            )
        }
    });
    pages.try_flatten().boxed()
}

pub fn held(catalog: &Catalog, disk: DiskId) -> Listing<'_, (SegmentId, Stored<Held>)> {
    paged(move |after| catalog.held(disk, after), |(segment, _)| *segment)
}

pub fn copies(catalog: &Catalog, disk: DiskId) -> Listing<'_, (RecordId, Stored<bool>)> {
    paged(move |after| catalog.copies(disk, after), |(id, _)| *id)
}

pub fn strays(catalog: &Catalog, disk: DiskId) -> Listing<'_, (File, Stray)> {
    paged(move |after| catalog.strays(disk, after), |(file, _)| *file)
}

pub fn retired(catalog: &Catalog) -> Listing<'_, (RecordId, Stored<Retired>)> {
    paged(move |after| catalog.retired(after), |(id, _)| *id)
}

pub fn segments(catalog: &Catalog) -> Listing<'_, Segment> {
    paged(move |after| catalog.segments(after), |segment| segment.id)
}

/// A file that a node has. `contents` is there if it was asked for and the file is intact.
#[derive(Debug, Clone)]
pub struct Found<I, C> {
    pub id: I,
    pub damaged: bool,
    pub contents: Option<C>,
}

pub fn node_failed(peer: &Peer, failure: Failure) -> Error {
    Error::Unavailable(format!("node {}: {failure}", peer.name))
}

pub async fn column_page(
    links: &Links,
    peer: &Peer,
    after: Option<ColumnId>,
    describe: bool,
) -> Result<Vec<Found<ColumnId, SegmentDescription>>> {
    let request = ListColumnsRequest {
        disk: peer.disk.0.to_vec(),
        start_after: after.map(Into::into),
        describe,
    };
    let call = async { links.client(peer)?.list_columns(request).await };
    let page = peer.wait(PAGE_TIMEOUT, call).await.map_err(|failure| node_failed(peer, failure))?;
    let columns = page.into_inner().columns.into_iter().map(|column| {
        let id = column.id.ok_or_else(|| Invalid("a listed column has no id".to_owned()))?;
        Ok(Found {
            id: id.try_into()?,
            damaged: column.damaged,
            contents: column.description.map(TryInto::try_into).transpose()?,
        })
    });
    columns.collect()
}

pub async fn record_page(
    links: &Links,
    peer: &Peer,
    after: Option<RecordId>,
    bodies: bool,
) -> Result<Vec<Found<RecordId, Vec<u8>>>> {
    let request = ListRecordsRequest {
        disk: peer.disk.0.to_vec(),
        start_after: after.map(|id| id.0.to_vec()).unwrap_or_default(),
        bodies,
    };
    let call = async { links.client(peer)?.list_records(request).await };
    let page = peer.wait(PAGE_TIMEOUT, call).await.map_err(|failure| node_failed(peer, failure))?;
    let records = page.into_inner().records.into_iter().map(|record| {
        Ok(Found {
            id: RecordId::from_slice(&record.id)?,
            damaged: record.damaged,
            contents: (bodies && !record.damaged).then_some(record.body),
        })
    });
    records.collect()
}

/// A listing whose next item can be looked at before it is taken.
pub struct Cursor<'a, T> {
    listing: Listing<'a, T>,
    next: Option<T>,
}

impl<'a, T> Cursor<'a, T> {
    pub async fn new(mut listing: Listing<'a, T>) -> Result<Self> {
        Ok(Self { next: listing.try_next().await?, listing })
    }

    pub async fn take_if(&mut self, wanted: impl FnOnce(&T) -> bool) -> Result<Option<T>> {
        let taken = self.next.take_if(|next| wanted(next));
        if taken.is_some() {
            self.next = self.listing.try_next().await?;
        }
        Ok(taken)
    }
}
