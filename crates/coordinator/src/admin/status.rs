//! Whether the data is safe, what is waiting, and why.

use regrow_proto::{self as wire, Health, NodeState};

use super::warnings::warnings;
use crate::context::Context;
use crate::decide::Node;
use crate::decide::disk::Intent;
use crate::error::{Result, some_of};
use crate::members::View;
use crate::survey::{Obstacle, Summary};

pub async fn status(context: &Context) -> Result<wire::ClusterStatus> {
    context.warm_up().await;
    let catalog = &context.catalog;
    let standing = context.standing();
    let mut status = wire::ClusterStatus {
        cluster_id: standing.cluster.id.to_string(),
        leader: standing.leading().is_some(),
        coordinators: catalog.count_sessions().await? as u32,
        steering: Some(super::report::steering(standing.steering)),
        ..Default::default()
    };
    if let Some(reason) = context.recovery_reason() {
        let waiting = context
            .members
            .visitors()
            .into_iter()
            .map(|visitor| visitor.heartbeat.name)
            .collect::<Vec<_>>();
        status.warnings = vec![
            reason,
            format!("{} nodes wait for the recovery: {}", waiting.len(), some_of(&waiting, ", ")),
        ];
        status.set_health(Health::Unavailable);
        return Ok(status);
    }

    let summary = context.surveyor.summary(context).await?;
    let view = context.members.view();
    // With nothing stored, the margin is that of what would be.
    let mut least_parity = None::<i32>;
    let mut least_in_use = None::<i32>;
    for (pool, codec) in &standing.pools {
        let objects = catalog.count_objects(pool.id).await?;
        let parity = codec.code.r() as i32;
        status.objects += objects;
        least_parity = least_parity.into_iter().chain([parity]).min();
        least_in_use = least_in_use.into_iter().chain((objects > 0).then_some(parity)).min();
    }
    status.failures_survivable =
        summary.worst_margin.into_iter().chain(least_in_use.or(least_parity)).min().unwrap_or(0);
    status.segments = catalog.count_segments().await?;
    status.degraded_segments = summary.degraded;
    status.unavailable_segments =
        summary.waiting.get(&Obstacle::BeyondRepair).copied().unwrap_or(0);
    status.set_health(match (status.unavailable_segments, summary.degraded) {
        (0, 0) => Health::Healthy,
        (0, _) => Health::Degraded,
        _ => Health::Unavailable,
    });
    status.nodes = nodes(context, &view, &summary).await?;
    status.waiting = waiting(context, &summary).await?;
    status.warnings = warnings(context, &view, &status.nodes).await?;
    Ok(status)
}

/// Whether the node is safe to remove. While segments lack columns, its trash may yet be needed.
async fn is_drained(context: &Context, node: &Node, summary: &Summary) -> Result<bool> {
    let catalog = &context.catalog;
    Ok(node.state.intent == Intent::Drain
        && catalog.holds_nothing(node.disk).await?
        && (summary.degraded == 0 || catalog.count_trash(node.disk).await? == 0))
}

async fn nodes(context: &Context, view: &View, summary: &Summary) -> Result<Vec<wire::NodeStatus>> {
    let mut nodes = Vec::new();
    for node in view.roster.nodes().filter(|node| view.rows[&node.disk].is_current()) {
        let state = match node.state {
            _ if is_drained(context, node, summary).await? => NodeState::Drained,
            state if state.is_failing() => NodeState::Failing,
            state if state.is_up() && state.intent == Intent::Drain => NodeState::Draining,
            state if state.is_up() => NodeState::Up,
            state if state.given_up => NodeState::Dead,
            _ => NodeState::Suspect,
        };
        nodes.push(wire::NodeStatus {
            name: (&node.name).into(),
            state: state.into(),
            columns: context.catalog.count_columns(node.disk).await?,
            zone: (&node.zone).into(),
            url: view.rows[&node.disk].url.clone(),
            used_bytes: node.space.used_bytes,
            free_bytes: node.space.free_bytes,
            capacity_bytes: node.space.capacity_bytes,
            problem: view.problems.get(&node.disk).cloned().unwrap_or_default(),
            stray_files: context.catalog.count_strays(node.disk).await?,
        });
    }
    nodes.sort_by_cached_key(|node| natural_order(&node.name));
    Ok(nodes)
}

/// A key to sort names by, so that node10 follows node9.
pub fn natural_order(name: &str) -> (String, usize, String) {
    let stem = name.trim_end_matches(|last: char| last.is_ascii_digit());
    (stem.to_owned(), name.len(), name.to_owned())
}

async fn waiting(context: &Context, summary: &Summary) -> Result<Vec<wire::Waiting>> {
    let explain = |(obstacle, &segments): (&Obstacle, &u64)| {
        let reason = match obstacle {
            Obstacle::BeyondRepair => {
                "too few columns can be read; needs lost nodes to return".to_owned()
            }
            Obstacle::NoNode(1) => "needs one more node".to_owned(),
            Obstacle::NoNode(count) => format!("needs {count} more nodes"),
            Obstacle::NoSpace => {
                "needs space; the nodes that could take the columns are full".to_owned()
            }
            Obstacle::Grace => {
                "a silent or failing node may yet return; `regrow repair start` rebuilds without waiting"
                    .to_owned()
            }
        };
        wire::Waiting { segments, reason }
    };
    let mut waiting: Vec<_> = summary.waiting.iter().map(explain).collect();
    if summary.repairable > 0 {
        let reason = match context.standing().steering.paused {
            true => Some("repair is paused; run `regrow repair resume`"),
            false
                if !context.config.automatic_repair
                    && context.catalog.queue().await?.is_empty() =>
            {
                Some("repair is manual; run `regrow repair start`")
            }
            false => None,
        };
        waiting.extend(reason.map(|reason| wire::Waiting {
            segments: summary.repairable,
            reason: reason.to_owned(),
        }));
    }
    Ok(waiting)
}
