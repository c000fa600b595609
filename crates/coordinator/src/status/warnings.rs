//! What an operator should look into, in sentences.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use regrow_cluster::placement::zones_allow;
use regrow_cluster::{Cluster, Node, Result, Roster, Space, View, format, some_of};
use regrow_codec::CodeSpec;
use regrow_maintenance::Outlook;
use regrow_proto::NodeStatus;
use regrow_types::{NodeName, PoolName};

use super::order::natural_order;

const NAMED_NODES: usize = 10;

pub async fn warnings(
    cluster: &Cluster,
    view: &View,
    nodes: &[NodeStatus],
    data: &Path,
    code: Option<CodeSpec>,
) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    if view.cut_off {
        warnings.push("most nodes are silent or out of reach, which may be this coordinator's fault, so none is declared dead".to_owned());
    } else if view.mass_failure {
        warnings.push("most nodes are failing or silent, which may have one cause, so none is rebuilt unasked".to_owned());
    }
    let failing = view.roster.nodes().filter(|node| node.state.is_failing());
    warnings.extend(failing.take(NAMED_NODES).map(|node| view.absence(node)));
    warnings.extend(from_nodes(cluster));
    warnings.extend(about_pools(cluster, &view.roster));
    match cluster.catalog.count_crowded().await? {
        0 => {}
        crowded => warnings
            .push(format!("{crowded} segments have more columns in one zone than they can lose")),
    }
    warnings.extend(about_room(&view.roster));
    warnings.extend(about_own_disk(cluster, data).await);
    warnings.extend(about_strays(cluster, view, nodes).await?);
    let refused = cluster.tracker.applicants().into_iter().filter_map(|applicant| {
        Some(format!("node {} is refused: {}", applicant.heartbeat.name, applicant.refusal?))
    });
    warnings.extend(refused.take(NAMED_NODES));
    warnings.extend(cluster.catalog.store_warnings());
    warnings.extend(unused_code_flag(cluster, code));
    Ok(warnings)
}

/// Nodes are set up alike, so many may say the same.
fn from_nodes(cluster: &Cluster) -> Vec<String> {
    let attribute = |(warning, mut names): (String, Vec<NodeName>)| {
        names.sort_by_cached_key(|name| natural_order(name.as_str()));
        let noun = if names.len() == 1 { "node" } else { "nodes" };
        format!("{noun} {}: {warning}", some_of(names, ", "))
    };
    let mut all = cluster.tracker.warnings().into_iter();
    let mut shown: Vec<_> = all.by_ref().take(NAMED_NODES).map(attribute).collect();
    if all.len() > 0 {
        shown.push(format!("the nodes have {} more warnings; see their logs", all.len()));
    }
    shown
}

fn about_pools(cluster: &Cluster, roster: &Roster) -> Vec<String> {
    let mut warnings = Vec::new();
    let members = || roster.nodes().filter(|node| node.state.is_member());
    // Buckets all have one code, and may be thousands.
    let metadata = cluster.metadata();
    let mut by_code = BTreeMap::<_, Vec<_>>::new();
    for (pool, codec) in &metadata.pools {
        by_code.entry(&pool.code).or_default().push((&pool.name, &codec.code));
    }
    let mut groups: Vec<_> = by_code.into_values().collect();
    groups.sort_by_key(|pools| pools[0].0);
    for pools in groups {
        let (first, code) = pools[0];
        let name = match pools.len() - 1 {
            0 => first.to_string(),
            others => format!("{first}, like {others} more with its code,"),
        };
        let spec = code.spec();
        let count = members().count();
        let up = roster.open().count();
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
            let zones = code.n().div_ceil(code.r());
            let each = code.r();
            warnings.push(format!("pool {name} may not survive the loss of a zone: {spec} needs {} nodes in at least {zones} zones, counting at most {each} in each", code.n()));
        }
    }
    warnings
}

fn about_room(roster: &Roster) -> Vec<String> {
    let naming = |trouble: &str, has_it: fn(Space) -> bool| {
        let nodes = roster.open().filter(|node| has_it(node.space));
        let names: Vec<_> = nodes.map(|node| &node.name).collect();
        (!names.is_empty()).then(|| format!("{trouble}: {}", some_of(names, ", ")))
    };
    let warnings = [
        naming("full, and taking no puts", |space| space.free_bytes == 0),
        naming("nearly full", |space| space.free_bytes > 0 && space.is_low_on_bytes()),
        naming("running out of inodes", Space::is_low_on_inodes),
    ];
    warnings.into_iter().flatten().collect()
}

/// A catalog on a full disk takes no change, not even a delete.
async fn about_own_disk(cluster: &Cluster, data: &Path) -> Option<String> {
    if cluster.catalog.is_shared() {
        return None;
    }
    let directory = data.to_owned();
    let system =
        tokio::task::spawn_blocking(move || rustix::fs::statvfs(directory)).await.ok()?.ok()?;
    let space = Space {
        free_bytes: system.f_bavail * system.f_frsize,
        capacity_bytes: system.f_blocks * system.f_frsize,
        inodes: system.f_files,
        free_inodes: system.f_favail,
        ..Space::default()
    };
    (space.is_low_on_bytes() || space.is_low_on_inodes()).then(|| "the coordinator's own disk is nearly full, and nothing can be stored or deleted once it is".to_owned())
}

async fn about_strays(cluster: &Cluster, view: &View, nodes: &[NodeStatus]) -> Result<Vec<String>> {
    let names: HashSet<&str> =
        nodes.iter().filter(|node| node.stray_files > 0).map(|node| &node.name[..]).collect();
    let has_strays =
        |node: &&Node| view.rows[&node.disk].is_current() && names.contains(node.name.as_str());
    let mut unread = Vec::new();
    let mut others = Vec::new();
    for node in view.roster.nodes().filter(has_strays).collect::<Vec<_>>() {
        if cluster.catalog.is_unread(node.disk).await? {
            unread.push(&node.name);
        } else {
            others.push(&node.name);
        }
    }
    let mut warnings = Vec::new();
    if !unread.is_empty() {
        warnings.push(format!("these nodes have files from before a recovery that the catalog lacks: {}. Start every missing node and run `regrow recover`, or see `regrow strays`", some_of(unread, ", ")));
    }
    if !others.is_empty() {
        warnings.push(format!(
            "these nodes have files that the catalog cannot explain: {}. See `regrow strays`",
            some_of(others, ", ")
        ));
    }
    Ok(warnings)
}

pub async fn about_packs(cluster: &Cluster, outlook: Outlook) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    let laggards = format::laggards(cluster).await?;
    if !laggards.is_empty() {
        warnings.push(laggards.to_string());
    }
    if outlook.held_packs > 0 {
        warnings.push(format!(
            "{} packs are not compacted, since a recovery may have missed objects in them. Start every missing node and run `regrow recover`. If no more nodes will return, `regrow compact --force` gives those objects up",
            outlook.held_packs
        ));
    }
    Ok(warnings)
}

/// Says so if `--code` differs from the code that the pool `default` already has.
pub fn unused_code_flag(cluster: &Cluster, asked: Option<CodeSpec>) -> Option<String> {
    let metadata = cluster.metadata();
    let asked = asked?;
    let actual =
        metadata.pools.iter().find(|(pool, _)| pool.name == PoolName::default())?.1.code.spec();
    (actual != asked).then(|| format!("--code {asked} has no effect: pool default was made with {actual}. `regrow pool create` adds a pool with another code"))
}
