//! Taking nodes out of the cluster.

use std::collections::BTreeSet;

use regrow_catalog::rows::{Duty, Task};
use regrow_types::{NodeName, tidy};

use crate::context::{Context, unix_ms};
use crate::decide::disk::Intent;
use crate::error::{Error, Result, some_of};
use crate::files::gate::Gate;
use crate::files::remote::Remote;

/// Checks that the cluster has a node of this name.
pub async fn known(context: &Context, name: &str) -> Result<NodeName> {
    context.ready().await?;
    context.refresh().await?;
    let roster = &context.members.view().roster;
    let exact = name.parse::<NodeName>();
    let listed = roster.nodes().filter(|node| node.state.intent != Intent::Forgotten);
    let names: BTreeSet<_> = listed.map(|node| &node.name).collect();
    let mut alike = names.iter().filter(|known| tidy(known.as_str()) == tidy(name));
    match (exact.as_ref(), alike.next(), alike.next()) {
        (Ok(exact), ..) if names.contains(exact) => return Ok(exact.clone()),
        (_, Some(&only), None) => return Ok(only.clone()),
        _ => {}
    }
    let name = exact?;

    let hint = if names.is_empty() {
        "none has joined yet".to_owned()
    } else {
        format!("`regrow status` shows {}", some_of(names, ", "))
    };
    Err(Error::NotFound(format!("there is no node {name}; {hint}")))
}

/// Refuses to give up files that may be of live objects which a recovery has not found.
pub async fn check_explained(context: &Context, name: &NodeName) -> Result<()> {
    let view = context.members.view();
    for node in view.roster.named(name) {
        let has_strays = node.state.serves() || context.catalog.count_strays(node.disk).await? > 0;
        let is_current = view.rows[&node.disk].is_current();
        if is_current && has_strays && context.catalog.is_unread(node.disk).await? {
            return Err(Error::Precondition(format!(
                "node {name} has files from before a recovery, which may be of objects that the catalog lacks. Start every missing node and run `regrow recover`. If none will return, `regrow strays rm {name} --force` gives those files up"
            )));
        }
    }
    Ok(())
}

/// Closes a node and queues its drain. Returns the job's id.
pub async fn drain(context: &Context, name: &str) -> Result<u64> {
    let name = known(context, name).await?;
    check_explained(context, &name).await?;
    let view = context.members.view();
    let standing = context.standing();
    let others =
        view.roster.nodes().filter(|node| node.name != name && node.state.keeps_records()).count();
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
    check_explained(context, &name).await?;
    if disks.iter().any(|node| node.state.is_open()) {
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
        let epoch = context.standing().term.epoch;
        let gate = Gate {
            catalog: &context.catalog,
            nodes: &Remote { context, epoch },
            epoch,
            disk: node.disk,
        };
        let wanted = gate.count_wanted().await?;
        if wanted > 0 {
            return Err(Error::Precondition(format!(
                "node {name} may still have {wanted} columns that are not safe on any other node now. Try again once `regrow status` says healthy"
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
