//! Shows and removes the files that the catalog cannot explain.

use futures::TryStreamExt;
use regrow_catalog::{File, PAGE};
use regrow_proto::{ListStraysResponse, NodeStrays, ObjectName, RemoveStraysResponse};

use super::nodes;
use super::status::natural_order;
use crate::context::Context;
use crate::error::Result;
use crate::listing;

const NAMED_OBJECTS: usize = 100;
/// For the names of all nodes together, so that the answer fits one message.
const NAME_BYTES: usize = 1 << 20;

pub async fn list(context: &Context) -> Result<ListStraysResponse> {
    context.ready().await?;
    let view = context.members.view();
    let pools = context.catalog.pools().await?;
    let mut nodes = Vec::new();
    let mut name_bytes = 0;
    for row in view.rows.values().filter(|row| row.is_current()).collect::<Vec<_>>() {
        let mut node = NodeStrays { node: (&row.name).into(), ..Default::default() };
        let mut strays = listing::strays(&context.catalog, row.disk);
        while let Some((file, stray)) = strays.try_next().await? {
            match file {
                File::Column(_) => node.columns += 1,
                File::Record(_) => node.records += 1,
            }
            let has_room = node.objects.len() < NAMED_OBJECTS && name_bytes < NAME_BYTES;
            if let Some((pool, key)) = stray.object.filter(|_| has_room) {
                let pool =
                    pools.iter().find(|known| known.id == pool).map(|known| (&known.name).into());
                name_bytes += key.as_str().len() + 100;
                node.objects
                    .push(ObjectName { pool: pool.unwrap_or_default(), key: (&key).into() });
            }
        }
        if node.columns + node.records > 0 {
            node.objects
                .sort_by(|one, other| (&one.pool, &one.key).cmp(&(&other.pool, &other.key)));
            node.awaits_recovery = context.catalog.is_unread(row.disk).await?;
            nodes.push(node);
        }
    }
    nodes.sort_by_cached_key(|node| natural_order(&node.node));
    Ok(ListStraysResponse { nodes })
}

/// Puts a node's strays in the trash. The gate still keeps any that has been explained since.
pub async fn remove(context: &Context, name: &str, force: bool) -> Result<RemoveStraysResponse> {
    let name = nodes::known(context, name).await?;
    let catalog = &context.catalog;
    let view = context.members.view();
    let mut files = 0;
    for row in
        view.rows.values().filter(|row| row.name == name && row.is_current()).collect::<Vec<_>>()
    {
        if !force {
            nodes::check_explained(context, &name).await?;
        }
        let mut pages =
            listing::strays(catalog, row.disk).map_ok(|(file, _)| file).try_chunks(PAGE);
        while let Some(page) = pages.try_next().await.map_err(|error| error.1)? {
            catalog.discard(&page, row.disk).await?;
            files += page.len() as u64;
        }
        if force {
            catalog.set_unread(row.disk, false).await?;
        }
    }
    Ok(RemoveStraysResponse { files })
}
