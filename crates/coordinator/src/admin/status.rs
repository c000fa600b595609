//! Whether the data is safe, what is waiting, and why.

use regrow_catalog::rows::Duty;
use regrow_proto::{self as wire, Health, NodeState};
use regrow_types::PoolName;

use crate::context::Context;
use crate::decide::liveness::Liveness;
use crate::decide::placement::zones_allow;
use crate::error::{Result, some_of};
use crate::members::View;
use crate::survey::{Obstacle, Summary};

pub async fn status(context: &Context) -> Result<wire::ClusterStatus> {
    context.warm_up().await;
    let (catalog, standing) = (&context.catalog, context.standing());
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

    let (summary, view) = (context.surveyor.summary(context).await?, context.members.view());
    // With nothing stored, the margin is that of what would be.
    let (mut least_parity, mut least_in_use) = (None::<i32>, None::<i32>);
    for (pool, codec) in &standing.pools {
        let (objects, parity) = (catalog.count_objects(pool.id).await?, codec.code.r() as i32);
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
    status.nodes = nodes(context, &view).await?;
    status.waiting = waiting(context, &summary).await?;
    status.warnings = warnings(context, &view).await?;
    Ok(status)
}

async fn nodes(context: &Context, view: &View) -> Result<Vec<wire::NodeStatus>> {
    let mut nodes = Vec::new();
    for node in view.roster.nodes().filter(|node| view.rows[&node.disk].is_current()) {
        let state = match (node.duty, node.liveness) {
            (Duty::Draining, _) if context.catalog.holds_nothing(node.disk).await? => {
                NodeState::Drained
            }
            (Duty::Draining, Liveness::Up) => NodeState::Draining,
            (_, Liveness::Up) => NodeState::Up,
            (_, Liveness::Suspect) => NodeState::Suspect,
            (_, Liveness::Dead) => NodeState::Dead,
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
                "a silent node may yet return; `regrow repair start` rebuilds without waiting"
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

async fn warnings(context: &Context, view: &View) -> Result<Vec<String>> {
    let (roster, mut warnings) = (&view.roster, Vec::new());
    if view.cut_off {
        warnings.push("most nodes are silent, which may be this coordinator's fault, so none is declared dead".to_owned());
    }
    let members = || roster.nodes().filter(|node| node.is_member());
    for (pool, codec) in &context.standing().pools {
        let (name, code) = (&pool.name, &codec.code);
        let (spec, count, up) = (code.spec(), members().count(), roster.open().count());
        if count < code.n() {
            warnings.push(format!(
                "pool {name} takes no puts: {spec} needs {} nodes, and the cluster has {count}",
                code.n()
            ));
        } else if up <= code.k().max(code.r()) {
            warnings.push(format!(
                "pool {name} takes no puts: {spec} needs {} nodes up, and {up} are",
                code.k().max(code.r()) + 1
            ));
        } else if !zones_allow(members(), code.n(), code.r()) {
            let (zones, each) = (code.n().div_ceil(code.r()), code.r());
            warnings.push(format!("pool {name} may not survive the loss of a zone: {spec} needs {} nodes in at least {zones} zones, counting at most {each} in each", code.n()));
        }
    }
    match context.catalog.count_crowded().await? {
        0 => {}
        crowded => warnings
            .push(format!("{crowded} segments have more columns in one zone than they can lose")),
    }
    let full: Vec<_> =
        roster.open().filter(|node| node.space.free_bytes == 0).map(|node| &node.name).collect();
    if !full.is_empty() {
        warnings.push(format!("full, and taking no puts: {}", some_of(full, ", ")));
    }
    let refused = context.members.visitors().into_iter().filter_map(|visitor| {
        Some(format!("node {} is refused: {}", visitor.heartbeat.name, visitor.refusal?))
    });
    warnings.extend(refused.take(10).chain(unused_code_flag(context)));
    warnings.extend(context.catalog.store_warnings());
    Ok(warnings)
}

/// Says so if `--code` differs from the code that the pool `default` already has.
pub fn unused_code_flag(context: &Context) -> Option<String> {
    let (standing, asked) = (context.standing(), context.config.code?);
    let actual =
        standing.pools.iter().find(|(pool, _)| pool.name == PoolName::default())?.1.code.spec();
    (actual != asked).then(|| format!("--code {asked} has no effect: pool default was made with {actual}. `regrow pool create` adds a pool with another code"))
}
