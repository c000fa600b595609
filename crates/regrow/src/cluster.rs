//! `status`, `forget` and `recover`.

use anyhow::{Result, ensure};
use regrow_client::{Client, NodeState, Recovery, Status};
use regrow_types::Printable;
use serde_json::json;

use crate::output::{self, bytes, counted};
use crate::report;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show whether the data is safe, and the nodes.
    Status,
    /// Remove a node that is drained, or gone and rebuilt.
    Forget { node: String },
    /// Rebuild the catalog from the nodes, after it was lost, damaged or rolled back.
    Recover,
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
        Command::Recover => {
            let recovery = client.recover().await?;
            output::show(json, &recovery, describe_recovery)?;
            ensure!(
                recovery.objects_lost == 0,
                "{} could not be restored. Start the missing nodes, and run `regrow recover` again",
                counted(recovery.objects_lost, "object")
            );
            Ok(())
        }
    }
}

fn describe(status: &Status) -> String {
    let mut lines = vec![
        format!("health    {}", status.health),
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
        (recovery.unexplained_columns, "column", "left alone, since no manifest explains them"),
        (recovery.objects_lost, "object", "not restored"),
    ] {
        lines.extend((count > 0).then(|| format!("{}: {remark}", counted(count, thing))));
    }
    lines.extend(recovery.lost_objects.iter().map(report::lost));
    lines.join("\n")
}
