//! Walks the objects under a prefix.

use anyhow::Result;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use regrow_client::{Client, Object};

/// `prefix` as the start of the keys under it: empty, or ending in one slash.
pub fn folder(prefix: &str) -> String {
    if prefix.is_empty() || prefix.ends_with('/') {
        prefix.to_owned()
    } else {
        format!("{prefix}/")
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Objects,
    Lost,
    Versions,
}

/// All that is under `prefix`, a page at a time.
pub fn pages<'a>(
    client: &'a Client,
    prefix: &'a str,
    kind: Kind,
) -> impl Stream<Item = Result<Vec<Object>>> + 'a {
    stream::try_unfold(Some(None), move |position: Option<Option<Object>>| async move {
        let Some(last) = position else { return Ok(None) };
        let after = last.as_ref().map(|last| last.key.as_str());
        let page = match kind {
            Kind::Objects => client.list(prefix, after).await?,
            Kind::Lost => client.list_lost(prefix, after).await?,
            Kind::Versions => client.list_versions(prefix, last.as_ref()).await?,
        };
        let next = page.objects.last().filter(|_| page.more).map(|last| Some(last.clone()));
        Ok(Some((page.objects, next)))
    })
}

/// All objects under `prefix`, one at a time.
pub fn all_under<'a>(
    client: &'a Client,
    prefix: &'a str,
) -> impl Stream<Item = Result<Object>> + 'a {
    pages(client, prefix, Kind::Objects).map_ok(|page| stream::iter(page).map(Ok)).try_flatten()
}
