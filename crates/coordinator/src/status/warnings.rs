//! What an operator should look into, in sentences.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use regrow_catalog::model::{Entry, Value};
use regrow_catalog::rows::{Shape, Task, Usage};
use regrow_cluster::{Cluster, Node, Result, Roster, Space, View, some_of};
use regrow_codec::CodeSpec;
use regrow_maintenance::describe_awaited;
use regrow_proto::NodeStatus;
use regrow_segment::Level;
use regrow_types::{NodeName, PoolId, PoolName};

use super::order::natural_order;

const NAMED_NODES: usize = 10;
/// Fewer take too little room to be worth a warning.
const MANY_TOMBSTONES: u64 = 10_000;

pub fn about_nodes(cluster: &Cluster, view: &View) -> Vec<String> {
    let mut warnings = Vec::new();
    if view.cut_off {
        warnings.push("most nodes are silent or out of reach, which may be this coordinator's fault, so none is declared dead".to_owned());
    } else if view.mass_failure {
        warnings.push("most nodes are failing or silent, which may have one cause, so none is rebuilt unasked".to_owned());
    }
    let failing = view.roster.nodes().filter(|node| node.state.is_failing());
    warnings.extend(failing.take(NAMED_NODES).map(|node| view.absence(node)));
    let old = view.peers.values().filter(|peer| peer.level < Level::WIDE);
    let mut old = Vec::from_iter(old.map(|peer| &peer.name));
    old.sort_by_cached_key(|name| natural_order(name.as_str()));
    if !old.is_empty() {
        warnings.push(format!("these nodes run an earlier release: {}. They cannot take wide columns, so no data settles. Upgrade them", some_of(old, ", ")));
    }
    warnings.extend(from_nodes(cluster));
    warnings
}

pub async fn about_storage(
    cluster: &Cluster,
    view: &View,
    nodes: &[NodeStatus],
    data: &Path,
    code: Option<CodeSpec>,
) -> Result<Vec<String>> {
    let mut warnings = about_room(&view.roster);
    warnings.extend(about_own_disk(cluster, data).await);
    warnings.extend(about_strays(cluster, view, nodes).await?);
    let refused = cluster.tracker.applicants().into_iter().filter_map(|applicant| {
        Some(format!("node {} is refused: {}", applicant.heartbeat.name, applicant.refusal?))
    });
    warnings.extend(refused.take(NAMED_NODES));
    warnings.extend(cluster.catalog.store_warnings());
    warnings.extend(unused_code_flag(cluster, code).await?);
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

/// The catalog keeps a reserve of bytes, and warns of those itself. It has none of inodes.
async fn about_own_disk(cluster: &Cluster, data: &Path) -> Option<String> {
    if cluster.catalog.is_shared() {
        return None;
    }
    let directory = data.to_owned();
    let system =
        tokio::task::spawn_blocking(move || rustix::fs::statvfs(directory)).await.ok()?.ok()?;
    let space = Space { inodes: system.f_files, free_inodes: system.f_favail, ..Space::default() };
    space.is_low_on_inodes().then(|| "the coordinator's own disk is running out of inodes, and the coordinator may stop once it has none".to_owned())
}

async fn about_strays(cluster: &Cluster, view: &View, nodes: &[NodeStatus]) -> Result<Vec<String>> {
    let names: HashSet<&str> =
        nodes.iter().filter(|node| node.stray_files > 0).map(|node| &node.name[..]).collect();
    let has_strays =
        |node: &&Node| view.rows[&node.disk].is_current() && names.contains(node.name.as_str());
    let mut unread = Vec::new();
    let mut others = Vec::new();
    for node in view.roster.nodes().filter(has_strays).collect::<Vec<_>>() {
        if cluster.catalog.is_unexplained(node.disk).await? {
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

pub async fn about_recovery(cluster: &Cluster) -> Result<Vec<String>> {
    let catalog = &cluster.catalog;
    let mut warnings = Vec::new();
    if let Some(disks) = catalog.unheard().await? {
        let view = cluster.view();
        let rows = disks.iter().filter_map(|disk| view.rows.get(disk));
        let unheard = rows.filter(|row| row.is_current() && !view.peers.contains_key(&row.disk));
        let names = Vec::from_iter(unheard.map(|row| &row.name));
        warnings.extend((!names.is_empty()).then(|| format!("the catalog's database has restarted or failed over, and only these nodes can show whether it has lost changes: {}. No file is deleted until more of them are heard. Start them, or drain and forget those that are gone for good", some_of(names, ", "))));
    }
    let kept = catalog.count_kept().await?;
    if kept > 0 {
        warnings.push(format!("{kept} blobs are neither freed nor compacted, since a recovery may have missed objects in them. Start every missing node and run `regrow recover`. If no more nodes will return, `regrow compact --force` gives those objects up"));
    }
    if catalog.count_tombstones().await? >= MANY_TOMBSTONES {
        warnings.extend(describe_awaited(&catalog.awaited().await?));
    }
    Ok(warnings)
}

/// Names the pools that have segments of another shape than their code's, and no job for that.
pub async fn about_codes(
    cluster: &Cluster,
    usage: &BTreeMap<PoolId, Usage>,
) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    for (pool, codec) in &cluster.metadata().pools {
        let (name, code) = (&pool.name, codec.code.spec());
        let mut shapes =
            usage.get(&pool.id).into_iter().flat_map(|usage| usage.stored_bytes.keys());
        let own =
            Shape { data_columns: code.k(), parity_columns: code.r(), sub_chunks: codec.code.l() };
        let Some(Shape { data_columns, parity_columns, .. }) = shapes.find(|&&shape| shape != own)
        else {
            continue;
        };
        if cluster
            .catalog
            .queue()
            .await?
            .iter()
            .all(|(job, _)| job.task != Task::Recode { pool: pool.id })
        {
            warnings.push(format!("pool {name} still has data in an earlier code of {data_columns}+{parity_columns}. `regrow pool set {name} --code {code}` rewrites it"));
        }
    }
    warnings.truncate(NAMED_NODES);
    Ok(warnings)
}

/// Says so if `--code` is neither the code of the pool `default`, nor the one that it was made with.
pub async fn unused_code_flag(
    cluster: &Cluster,
    asked: Option<CodeSpec>,
) -> Result<Option<String>> {
    let metadata = cluster.metadata();
    let default = metadata.pools.iter().find(|(pool, _)| pool.name == PoolName::default());
    let Some(((pool, codec), asked)) = default.zip(asked) else { return Ok(None) };
    let actual = codec.code.spec();
    if actual != asked
        && let Some(Entry { value: Value::Pool(settings), .. }) =
            cluster.catalog.entry_at(pool.place).await?
        && cluster.codecs.get(&settings.first_code)?.code.spec() != asked
    {
        return Ok(Some(format!(
            "--code {asked} has no effect: pool default has {actual}. Remove the flag, or change the code with `regrow pool set`"
        )));
    }
    Ok(None)
}
