//! Long lists as streams, read a page at a time.

use std::collections::BTreeMap;

use futures::future::try_join_all;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use regrow_catalog::model::UploadName;
use regrow_catalog::rows::{Current, Held, Segment, Stray};
use regrow_catalog::{Catalog, File, PAGE, Stored};
use regrow_types::{DiskId, RecordId, SegmentId, VersionId};

use crate::error::{Error, Result};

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

pub fn segments(catalog: &Catalog) -> Listing<'_, Segment> {
    paged(move |after| catalog.segments(after), |segment| segment.id)
}

pub fn unused(catalog: &Catalog) -> Listing<'_, SegmentId> {
    paged(move |after| catalog.unused_segments(after), |id| *id)
}

/// The uploads in parts of all pools.
pub fn uploads(catalog: &Catalog) -> Listing<'_, (UploadName, Current)> {
    let fetch = move |after: Option<UploadName>| async move {
        let after = after.as_ref().map(|name| (name.pool, name.key.as_str(), name.id));
        catalog.list_uploads(None, after, PAGE).await
    };
    paged(fetch, |(name, _)| name.clone())
}

pub fn parts(catalog: &Catalog, upload: VersionId) -> Listing<'_, (u16, Current)> {
    paged(
        move |after: Option<u16>| catalog.list_parts(upload, after.unwrap_or(0), PAGE),
        |(number, _)| *number,
    )
}

/// Joins listings that are each in the order of their keys. Each key comes once, with all its values.
pub fn merged<'a, K, V>(listings: Vec<Listing<'a, (K, V)>>) -> Listing<'a, (K, Vec<V>)>
where
    K: Ord + Copy + Send + Sync + 'a,
    V: Send + 'a,
{
    /// The listings, by the key of their next item.
    type Heads<'a, K, V> = BTreeMap<K, Vec<Cursor<'a, (K, V)>>>;
    fn file<'a, K: Ord + Copy, V>(heads: &mut Heads<'a, K, V>, cursor: Cursor<'a, (K, V)>) {
        if let Some((key, _)) = cursor.next {
            heads.entry(key).or_default().push(cursor);
        }
    }
    let open = async move {
        let mut heads = Heads::new();
        for cursor in try_join_all(Vec::from_iter(listings.into_iter().map(Cursor::new))).await? {
            file(&mut heads, cursor);
        }
        Ok::<_, Error>(stream::try_unfold(heads, |mut heads| async move {
            let Some((key, cursors)) = heads.pop_first() else { return Ok(None) };
            let mut values = Vec::new();
            for mut cursor in cursors {
                while let Some((_, value)) = cursor.take_if(|(own, _)| *own == key).await? {
                    values.push(value);
                }
                file(&mut heads, cursor);
            }
            Ok(Some(((key, values), heads)))
        }))
    };
    stream::once(open).try_flatten().boxed()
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
