//! `status`, `forget`, `recover` and `strays`.

use anyhow::{Result, ensure};
use regrow_client::{Client, Health, NodeState, Recovery, Status, Strays};
use regrow_types::Printable;
use serde_json::json;

use crate::output::{self, bytes, counted};
use crate::{pools, report};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show whether the data is safe, and the nodes.
    Status,
    /// Remove a node that is drained, or gone and rebuilt.
    Forget { node: String },
    /// Rebuild the catalog from the nodes, after it was lost, damaged or rolled back.
    Recover {
        /// Restore from the stray files too. Keys that were deleted can return.
        #[arg(long)]
        strays: bool,
    },
    /// Show the files on the nodes that the catalog cannot explain.
    Strays {
        #[command(subcommand)]
        action: Option<StrayAction>,
    },
}

#[derive(clap::Subcommand)]
pub enum StrayAction {
    /// Delete the stray files of a node for good.
    Rm {
        node: String,
        /// Even if they may be of live objects that a recovery has not found.
        #[arg(long)]
        force: bool,
    },
}

pub async fn run(command: Command, client: &Client, json: bool) -> Result<()> {
    match command {
        Command::Status => output::show(json, &client.status().await?, describe),
        Command::Forget { node } => {
            client.forget(&node).await?;
            output::show(json, &json!({ "node": node }), |_| {
                format!("forgot node {}", Printable(&node))
            })
        }
        Command::Strays { action: None } => {
            output::show(json, &client.strays().await?, |nodes| describe_strays(nodes))
        }
        Command::Strays { action: Some(StrayAction::Rm { node, force }) } => {
            let files = client.remove_strays(&node, force).await?;
            output::show(json, &json!({ "node": node, "files": files }), |_| {
                format!("deleting {} on node {}", counted(files, "stray file"), Printable(&node))
            })
        }
        Command::Recover { strays } => {
            let recovery =
                if strays { client.recover_strays().await? } else { client.recover().await? };
            output::show(json, &recovery, describe_recovery)?;
            ensure!(
                recovery.objects_lost == 0,
                "{} could not be restored. Start the missing nodes, and run `regrow recover` again",
                counted(recovery.objects_lost, "object")
            );
            ensure!(
                recovery.problems.is_empty(),
                "{} could not be read. Mend that, and run `regrow recover` again",
                counted(recovery.problems.len() as u64, "node")
            );
            Ok(())
        }
    }
}

fn describe(status: &Status) -> String {
    let puts_fail = status.writes.as_ref().is_some_and(|writes| writes.failures_survivable < 0);
    let health = match status.health {
        Health::Healthy if puts_fail => "puts fail; the stored data is whole".to_owned(),
        health if puts_fail => format!("{health}, and puts fail"),
        health => health.to_string(),
    };
    let mut lines = vec![
        format!("health    {health}"),
        format!(
            "objects   {} in {}, {} degraded",
            status.objects,
            counted(status.segments, "segment"),
            status.degraded_segments
        ),
    ];
    if status.unavailable_segments > 0 {
        lines.push(format!(
            "safety    {} cannot be read",
            counted(status.unavailable_segments, "segment")
        ));
    } else if !status.nodes.is_empty() {
        lines.push(format!(
            "safety    the worst segment survives {}",
            counted(status.failures_survivable.max(0) as u64, "more failure")
        ));
    }
    if let Some(share) = status.fatal_failure_share.filter(|&share| share > 0.0)
        && status.health == Health::Healthy
    {
        let percent = match 100.0 * share {
            ..0.01 => "under 0.01".to_owned(),
            percent @ ..10.0 => format!("about {percent:.2}"),
            percent => format!("about {percent:.0}"),
        };
        let nodes = status.failures_survivable + 1;
        lines.push(format!(
            "risk      {percent}% of the failures of {nodes} nodes at once would lose data"
        ));
    }
    if let Some(writes) = &status.writes {
        lines.push(format!("writes    {}", pools::describe_writes(writes)));
        lines.push(format!("usable    {} more fit in pool default", bytes(status.usable_bytes)));
    }
    if status.rebalance_gain_bytes > 0 {
        lines.push(format!(
            "space     `regrow rebalance` would make room for about {} more",
            bytes(status.rebalance_gain_bytes)
        ));
    }
    if status.reclaimable_bytes > 0 {
        lines.push(format!(
            "space     `regrow compact` would free about {}",
            bytes(status.reclaimable_bytes)
        ));
    }
    if status.unfinished_uploads > 0 {
        let uploads = counted(status.unfinished_uploads, "unfinished multipart upload");
        let expiry = humantime::format_duration(std::time::Duration::from_secs(
            status.upload_expiry_seconds,
        ));
        lines.push(format!("uploads   {uploads}; each is deleted {expiry} after its last part"));
    }
    if status.coordinators > 1 {
        let who = if status.leader { "the one that answered" } else { "another" };
        lines.push(format!("control   {} coordinators, and {who} leads", status.coordinators));
    }
    if status.steering.paused || status.steering.limit_bytes_per_second > 0 {
        lines.push(format!("repair    {}", report::steering(&status.steering)));
    }
    lines.extend(status.waiting.iter().map(|waiting| {
        format!(
            "waiting   {}: {}",
            counted(waiting.segments, "segment"),
            Printable(&waiting.reason)
        )
    }));
    lines.extend(status.warnings.iter().map(|warning| format!("warning   {}", Printable(warning))));

    if status.health != Health::Healthy || !status.warnings.is_empty() {
        lines.push("help      look this up in Regrow's manual, in docs/runbooks.md".to_owned());
    }
    let mut table = output::table(&["NODE", "STATE", "ZONE", "COLUMNS", "USED", "FREE", "ADDRESS"]);
    for node in &status.nodes {
        let state = if node.state == NodeState::Drained {
            "drained, safe to remove".to_owned()
        } else {
            node.state.to_string()
        };
        let space = |count| if node.capacity_bytes == 0 { "-".to_owned() } else { bytes(count) };
        let [name, zone, url] = [&node.name, &node.zone, &node.url]
            .map(|text| if text.is_empty() { "-".to_owned() } else { Printable(text).to_string() });
        table.add_row([
            name,
            state,
            zone,
            node.columns.to_string(),
            space(node.used_bytes),
            space(node.free_bytes),
            url,
        ]);
    }
    if !status.nodes.is_empty() {
        lines.push(format!("\n{table}"));
    }
    lines.join("\n")
}

fn describe_recovery(recovery: &Recovery) -> String {
    let nodes = counted(recovery.nodes.len() as u64, "node");
    let mut lines = vec![format!(
        "restored {} and {} from {nodes}",
        counted(recovery.pools, "pool"),
        counted(recovery.objects, "object")
    )];
    for (count, thing, remark) in [
        (
            recovery.degraded_segments,
            "segment",
            "restored with columns missing, which repair fills in",
        ),
        (recovery.damaged_files, "file", "damaged"),
        (
            recovery.unexplained_columns,
            "column",
            "left alone, since no record explains them; see `regrow strays`",
        ),
        (recovery.unexplained_records, "record", "left alone; see `regrow strays`"),
        (recovery.objects_lost, "object", "not restored"),
    ] {
        lines.extend((count > 0).then(|| format!("{}: {remark}", counted(count, thing))));
    }
    lines.extend(recovery.lost_objects.iter().map(report::lost));
    lines.extend(
        recovery
            .notes
            .iter()
            .chain(&recovery.problems)
            .map(|sentence| Printable(sentence).to_string()),
    );
    lines.join("\n")
}

fn describe_strays(nodes: &[Strays]) -> String {
    let mut lines = Vec::new();
    for strays in nodes {
        let node = Printable(&strays.node);
        lines.push(format!(
            "node {node}: {} and {}",
            counted(strays.columns, "column"),
            counted(strays.records, "record")
        ));
        lines.extend(strays.objects.iter().map(|object| match &object.pool[..] {
            "" => format!("  {} in an unknown pool", Printable(&object.key)),
            pool => format!("  {} in pool {}", Printable(&object.key), Printable(pool)),
        }));
    }
    lines.push(match nodes {
[] => "no stray files",
_ if nodes.iter().any(|strays| strays.awaits_recovery) => "Some are from before a recovery, and may be of live objects. Start every missing node and run `regrow recover`. If they remain after that, or the nodes will not return, `regrow strays rm NODE --force` gives them up.",
_ => "Most strays are left from deleted objects, but check the names. `regrow recover --strays` restores those that can be read, and `regrow strays rm NODE` deletes them for good.",
}.to_owned());
    lines.join("\n")
}
