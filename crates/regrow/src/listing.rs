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

/// All objects under `prefix`, a page at a time.
pub fn pages<'a>(
    client: &'a Client,
    prefix: &'a str,
    only_lost: bool,
) -> impl Stream<Item = Result<Vec<Object>>> + 'a {
    stream::try_unfold(Some(None), move |position: Option<Option<String>>| async move {
        let Some(after) = position else { return Ok(None) };
        let page = match only_lost {
            true => client.list_lost(prefix, after.as_deref()).await?,
            false => client.list(prefix, after.as_deref()).await?,
        };
        let next = match page.objects.last() {
            Some(last) if page.more => Some(Some(last.key.clone())),
            _ => None,
        };
        Ok(Some((page.objects, next)))
    })
}

/// All objects under `prefix`, one at a time.
pub fn all_under<'a>(
    client: &'a Client,
    prefix: &'a str,
) -> impl Stream<Item = Result<Object>> + 'a {
    pages(client, prefix, false).map_ok(|page| stream::iter(page).map(Ok)).try_flatten()
}
