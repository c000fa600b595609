//! Taking nodes out of the cluster.

use std::collections::BTreeSet;

use regrow_catalog::rows::{Duty, Task};
use regrow_types::NodeName;

use crate::context::{Context, unix_ms};
use crate::error::{Error, Result, some_of};

/// Checks that the cluster has a node of this name.
pub async fn known(context: &Context, name: &str) -> Result<NodeName> {
    let name: NodeName = name.parse()?;
    context.ready().await?;
    context.refresh().await?;
    let roster = &context.members.view().roster;
    if roster.named(&name).next().is_some() {
        return Ok(name);
    }
    let names: BTreeSet<_> =
        roster.nodes().filter(|node| node.duty != Duty::Forgotten).map(|node| &node.name).collect();
    let hint = if names.is_empty() {
        "none has joined yet".to_owned()
    } else {
        format!("`regrow status` shows {}", some_of(names, ", "))
    };
    Err(Error::NotFound(format!("there is no node {name}; {hint}")))
}

/// Closes a node and queues its drain. Returns the job's id.
pub async fn drain(context: &Context, name: &str) -> Result<u64> {
    let name = known(context, name).await?;
    let (view, standing) = (context.members.view(), context.standing());
    let others = view
        .roster
        .nodes()
        .filter(|node| {
            node.is_member() && node.name != name && view.roster.keeps_records(node.disk)
        })
        .count();
    for (pool, codec) in &standing.pools {
        if others < codec.code.n()
            && (context.catalog.count_objects(pool.id).await? > 0 || others + 1 == codec.code.n())
        {
            return Err(Error::Precondition(format!(
                "pool {} uses {}, which needs {} nodes, and only {others} would be left. Add a node first",
                pool.name,
                codec.code.spec(),
                codec.code.n()
            )));
        }
    }
    let disks: Vec<_> = view.roster.named(&name).map(|node| node.disk).collect();
    let job = context.catalog.queue_drain(&disks, &Task::Drain(name), unix_ms()).await?;
    context.refresh().await?;
    context.queue_changed.notify_one();
    Ok(job.id)
}

pub async fn forget(context: &Context, name: &str) -> Result<()> {
    let name = known(context, name).await?;
    let view = context.members.view();
    let disks: Vec<_> = view.roster.named(&name).collect();
    if disks.iter().any(|node| node.is_open()) {
        return Err(Error::Precondition(format!(
            "node {name} is up and in use. Run `regrow drain {name} --wait` first"
        )));
    }
    for node in &disks {
        if !context.catalog.holds_nothing(node.disk).await? {
            let columns = context.catalog.count_columns(node.disk).await?;
            return Err(Error::Precondition(format!(
                "the cluster still counts on node {name} for records and {columns} columns. Run `regrow drain {name} --wait` first, which also works if it is gone"
            )));
        }
    }
    for node in disks {
        context
            .catalog
            .set_duty(node.disk, &[Duty::Active, Duty::Draining, Duty::Released], Duty::Forgotten)
            .await?;
    }
    context.refresh().await
}
